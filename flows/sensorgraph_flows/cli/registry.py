"""Commands that show and move the registry's aliases."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from sensorgraph.workspace.paths import require_root
from sensorgraph_flows.cli.terminal import AsJson, Asset, say, show_json, show_table

if TYPE_CHECKING:
    from sensorgraph.params import Params
    from sensorgraph.registry.store import Registry

Reason = Annotated[str, Option(help="Kept with the version.")]
SHOWN_EDGES = 10


def _open() -> tuple["Registry", "Params"]:
    from sensorgraph.params import Params
    from sensorgraph.registry.store import Registry

    root = require_root()
    return Registry(root), Params.load(root / "params.yaml")


def models(
    asset: Asset = None,
    diff: Annotated[
        tuple[int, int] | None,
        Option(metavar="OLD NEW", help="Show how the graph changed between two versions."),
    ] = None,
    as_json: AsJson = False,
    with_dropped: Annotated[
        bool, Option("--all", help="Also those that retention has dropped.")
    ] = False,
) -> None:
    """List the registered versions, with their aliases and the last decision on each."""
    registry, params = _open()
    if diff:
        return _show_diff(registry, params.only_asset(asset), diff, as_json)
    assets = [params.only_asset(asset)] if asset else params.assets
    rows = [row for name in assets for row in registry.listing(name, with_dropped)]
    if as_json:
        return show_json(rows)
    if not rows:
        return say("No model is registered yet. Run `sensorgraph run`.")
    heads = ["asset", "version", "detector", "alias", "decision", "reason"]
    show_table(heads, (_cells(row) for row in rows))


def _cells(row: dict[str, Any]) -> list[object]:
    last = row["records"][-1] if row["records"] else {}
    return [
        row["asset"],
        row["version"],
        row["detector"],
        "(dropped)" if row["dropped"] else ", ".join(row["aliases"]),
        last.get("decision"),
        last.get("reason"),
    ]


def _show_diff(registry: "Registry", asset: str, numbers: tuple[int, int], as_json: bool) -> None:
    old, new = (registry.load(registry.version(asset, number)).graph for number in numbers)
    changes = new.changes_since(old)
    if as_json:
        return show_json(changes)
    say(
        "Edges: "
        + ", ".join(f"{len(edges)} {kind}" for kind, edges in changes.items())
        + ". The largest of each:"
    )
    rows = (
        [kind, *edge.values()] for kind, edges in changes.items() for edge in edges[:SHOWN_EDGES]
    )
    show_table(["change", "source", "target", "before", "after"], rows)


def promote(
    version: Annotated[int | None, Argument(help="[default: the challenger]")] = None,
    asset: Asset = None,
    reason: Reason = "it was promoted by hand",
) -> None:
    """Make a version the champion, whatever the gate said."""
    from sensorgraph.registry import promotion

    registry, params = _open()
    say(
        f"The champion is {promotion.promote(registry, params.only_asset(asset), version, reason)}."
    )


def rollback(asset: Asset = None, reason: Reason = "by hand") -> None:
    """Go back to the champion before this one."""
    from sensorgraph.registry import promotion

    registry, params = _open()
    say(f"The champion is {promotion.rollback(registry, params.only_asset(asset), reason)} again.")
