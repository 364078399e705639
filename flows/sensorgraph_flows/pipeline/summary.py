"""Put a run's result in words: for the terminal, for Prefect and for a pull request."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from sensorgraph.core.errors import counted, listed
from sensorgraph.core.text.markdown import literal, table
from sensorgraph.core.types import Json
from sensorgraph.evaluation.metrics import HEADLINE, figure
from sensorgraph.workspace.git import ask_git, is_dirty

SHOWN = 5  # of a list
HEADS = ["detector", *HEADLINE.values()]
WOULD = {
    "promoted": "would be promoted",
    "waiting": "would wait as the challenger",
    "refused": "would be refused",
    "kept": "would stay the champion",
}


def cells(row: Json) -> list[str]:
    return [value if name == "detector" else figure(name, value) for name, value in row.items()]


def basis(summary: Json) -> str:
    """Say what an asset's figures were measured on."""
    faults = (
        "self-test on injected faults" if summary["labels"] == "injected" else "on labelled faults"
    )
    return f"{' (simulated)' * summary['simulated']}, {faults}"


def preview_sentences(preview: Json) -> list[str]:
    champion = (
        f"The champion is {preview['champion']}."
        if preview["champion"]
        else "There is no champion yet."
    )
    return [
        champion,
        *(
            f"{one['detector']} {WOULD[one['outcome']]}: {one['reason']}."
            for one in preview["decisions"]
        ),
    ]


def asset_report(
    asset: str, summary: Json | None, preview: Json | None, failures: Sequence[str]
) -> str:
    """Write an asset's part of a run as Markdown, from its summary, or from its preview if the run
    was held back.
    """
    result = summary or preview
    said = sentences(summary) if summary else preview_sentences(preview) if preview else []
    said = [*(f"Failed: {failure}" for failure in failures), *said] or [
        "It has too little history to train on."
    ]
    parts = [f"## {literal(asset + (basis(result) if result else ''))}", *map(literal, said)]
    return "\n\n".join(
        [*parts, *([table(HEADS, map(cells, result["detectors"]))] if result else [])]
    )


def decision_report(root: Path, held_back: str, assets: Iterable[str]) -> str:
    """Write what the gate would decide as Markdown, from the `assets`' parts."""
    commit = ask_git(root, "rev-parse", "--short", "HEAD")
    source = (
        f" This is commit {commit}{', with changes that are not committed' * is_dirty(root)}."
        if commit
        else ""
    )
    why = literal(f"Nothing was registered or promoted, as {held_back}.{source}")
    return "\n\n".join(["# What the gate would decide", why, *assets]) + "\n"


def sentences(summary: Json) -> list[str]:
    champion, challenger = (
        "version {version} ({detector})".format(**summary[role]) for role in ("champion", "entrant")
    )
    said = [f"Champion: {champion}; {summary['why']}."]
    if challenger != champion:
        said.append(f"Challenger: {challenger}, {summary['decision']}; {summary['reason']}.")
    if (name := summary["model_name"]) != summary["asset"]:
        said.append(
            f"Another workspace has registered {summary['asset']!r}, so this one's model is "
            f"{name!r}."
        )
    said += _of_incidents(summary["incidents"])
    said += summary["coverage"]
    if summary["budget_doubt"]:
        said.append(summary["budget_doubt"])
    if kinds := [f"{sensor!r} is {kind}" for sensor, kind in summary["kinds"].items()]:
        said.append(f"Kinds of signal: {_some(kinds)}. `prepare.kinds` overrides them.")
    if summary["habits"]:
        said.append(f"Habits: {_some(summary['habits'])}.")
    if summary["set_aside"]:
        said.append(summary["set_aside"])
    if summary["is_first"]:
        said += [f"Advice: {text}" for text in summary["advice"]]
    if summary["drift"]:
        said.append(f"Drifted since the previous training: {listed(summary['drift'])}.")
    if periods := summary["alarm_periods"]:
        said.append(
            f"Kept out of training for being under alarm: {counted(periods, 'period')} "
            f"(data/review/{summary['asset']}.json). "
            "If one was normal, add it to `prepare.accept`."
        )
    warnings = summary["warnings"]
    return (
        said
        + [f"Warning: {text}" for text in warnings[:3]]
        + [f"The report has {counted(len(warnings) - 3, 'more warning')}."] * (len(warnings) > 3)
    )


def _some(items: list[str]) -> str:
    return "; ".join(items[:SHOWN]) + f"; and {len(items) - SHOWN} more" * (len(items) > SHOWN)


def _of_incidents(state: Json) -> list[str]:
    said = []
    if count := state["unanswered"]:
        said.append(
            f"Incidents without a verdict: {count}, of which {state['open']} open. "
            "List them with `sensorgraph incidents`, and answer with `sensorgraph mark`."
        )
        said += [
            f"- {one['id']}, {one['kind']}, {one['priority']}, "
            f"from {one['start']}: {one['summary']}."
            for one in state["newest"]
        ]
    if state["not_yet_learned"]:
        said.append(
            f"The champion has not yet learned the change {listed(state['not_yet_learned'])}. "
            "That takes 100 rows of the new behaviour in the history, outside any other "
            "incident, and a promotion."
        )
    return said
