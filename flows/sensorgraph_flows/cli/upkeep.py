"""Commands for a workspace that runs unattended."""

from dataclasses import asdict
from typing import Annotated

import typer
from typer import Option

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.workspace.paths import require_root
from sensorgraph_flows.cli.terminal import AsJson, say, show_json, show_table


def status(
    max_age: Annotated[
        str | None,
        Option(metavar="DURATION", help="Fail if an asset's newest row is older than this."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show each asset's champion, newest row, last run and incidents.

    Exits with 1 if anything has stopped working.
    """
    from sensorgraph.core.time import SECOND, microseconds
    from sensorgraph.params import Params
    from sensorgraph_flows.status import status_of

    root = require_root()
    try:
        seconds = None if max_age is None else microseconds(max_age) / SECOND
    except ValueError as error:
        raise SensorgraphError(f"--max-age: {error}.") from None
    found = status_of(root, Params.load(root / "params.yaml").assets, seconds)
    if as_json:
        show_json(found)
    else:
        columns = [
            "trained_until",
            "newest_row",
            "last_run",
            "last_good_run",
            "open_incidents",
            "unanswered_incidents",
        ]
        rows = (
            [
                row["asset"],
                row["champion"] and "version {version} ({detector})".format(**row["champion"]),
                *map(row.get, columns),
            ]
            for row in found["assets"]
        )
        show_table(["asset", "champion", *(name.replace("_", " ") for name in columns)], rows)
        for row in filter(lambda row: row["collecting"], found["assets"]):
            say(f"{row['asset']}: {row['collecting']}")
        for row in found["assets"]:
            if unusual := [
                f"{count:,} {name}"
                for name, count in row["rows"].items()
                if count and name != "new"
            ]:
                say(
                    f"{row['asset']}: beside {row['rows']['new']:,} new rows, there were "
                    f"{', '.join(unusual)}."
                )
            for text in row["notices"]:
                say(f"{row['asset']}: {text}")
        problems = [
            f"{row['asset']}: {text}" for row in found["assets"] for text in row["problems"]
        ]
        say("\n".join([*found["problems"], *problems]) or "All is working.")
    raise typer.Exit(0 if found["ok"] else 1)


def prune(
    dry_run: Annotated[bool, Option("--dry-run", help="Only show what would go.")] = False,
    as_json: AsJson = False,
) -> None:
    """Drop old versions, files and cached data, by `retention`.

    What a champion or a rollback needs stays.
    """
    from sensorgraph.params import Params
    from sensorgraph.workspace.health import RETRAINING
    from sensorgraph.workspace.locks import run_lock
    from sensorgraph_flows.pipeline.dag import open_repo
    from sensorgraph_flows.retention.prune import prune as apply_retention

    root = require_root()
    params = Params.load(root / "params.yaml")
    with run_lock(root, RETRAINING), open_repo(root) as repo:
        pruned = apply_retention(repo, root, params, dry_run=dry_run)
    if as_json:
        return show_json(asdict(pruned))
    say("This would go:" if dry_run else "Dropped:")
    for asset, numbers in pruned.versions.items():
        say(f"  versions of {asset}: {', '.join(map(str, numbers))}")
    say(f"  MLflow runs that lose their files: {pruned.runs}")
    say(f"  files in DVC's cache: {pruned.cached_files} ({pruned.cached_bytes / 1e6:,.1f} MB)")
    say(f"  files of scores: {pruned.scored_files}")
