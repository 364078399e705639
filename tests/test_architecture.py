import re
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[1]


@pytest.mark.parametrize("root", ["components/sensorgraph", "flows/sensorgraph_flows"])
def test_the_architecture_page_names_what_the_tree_holds(root):
    page = (REPOSITORY / "docs/architecture.md").read_text()
    lines = re.search(rf"^{root}/ .*\n((?:  .*\n)+)", page, re.MULTILINE)[1].splitlines()
    named = {word for line in lines for word in line[:29].split()}
    packages = {f"{file.parent.name}/" for file in (REPOSITORY / root).glob("*/__init__.py")}
    assert named == packages | {file.name for file in (REPOSITORY / root).glob("[!_]*.py")}


def test_no_folder_holds_more_than_fifteen_modules():
    folders = [
        file.parent
        for root in ("components", "flows")
        for file in (REPOSITORY / root).rglob("__init__.py")
    ]
    assert [folder.name for folder in folders if len(list(folder.glob("[!_]*.py"))) > 15] == []


def test_only_the_migrations_speak_of_earlier_releases():
    earlier = re.compile(r"\b0\.[1-3]\.0\b|\b[Ff]ormats? \d|(first|earlier|older) release")
    speaking = [
        file.relative_to(REPOSITORY).as_posix()
        for root in ("components", "flows")
        for file in (REPOSITORY / root).rglob("*.py")
        if "migrations" not in file.parts and earlier.search(" ".join(file.read_text().split()))
    ]
    assert speaking == ["flows/sensorgraph_flows/scaffolding/upgrade.py"]
