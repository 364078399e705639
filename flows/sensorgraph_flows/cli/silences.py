"""Commands for what nobody is told of: maintenance windows and dismissals."""

from typing import Annotated

from typer import Argument, Option

from sensorgraph.workspace.paths import AssetPaths, require_root
from sensorgraph_flows.cli.terminal import AsJson, Asset, say, show_json, show_table


def maintenance(
    start: Annotated[str, Argument(help="Such as '2024-05-01 08:00'.")],
    end: Annotated[str, Argument(help="A date includes its whole day.")],
    asset: Asset = None,
    note: Annotated[str | None, Option(metavar="TEXT", help="Kept with the window.")] = None,
) -> None:
    """Declare a period, in advance or afterwards, that is neither told nor learned."""
    from sensorgraph.core.text.local_time import when
    from sensorgraph.history.journal import Journal
    from sensorgraph.history.row_store import RowStore
    from sensorgraph.incidents.answers import open_ledger
    from sensorgraph.params import Params
    from sensorgraph_flows.maintenance import declare

    root = require_root()
    params = Params.load(root / "params.yaml")
    name = params.only_asset(asset)
    read = params.assets[name].read
    store = RowStore(AssetPaths(root, name), read, Journal(root))
    window = declare(open_ledger(root, [name]), store, read.timezone, start, end, note)
    say(f"{name} is under maintenance from {when(window.start)} to {when(window.end)}.")
    say(f"Take that back with `sensorgraph withdraw {window.id}`.")


def silences(
    asset: Annotated[str | None, Option(help="Only this asset's.")] = None, as_json: AsJson = False
) -> None:
    """List the dismissals and the maintenance windows, and count the incidents that each has
    silenced.
    """
    from sensorgraph.incidents.answers import open_ledger
    from sensorgraph.incidents.wording import silences_for_user
    from sensorgraph.params import Params

    root = require_root()
    params = Params.load(root / "params.yaml")
    assets = [params.only_asset(asset)] if asset else list(params.assets)
    ledger = open_ledger(root, assets)
    found = [
        one
        for name in assets
        for one in silences_for_user(ledger.incidents(name), ledger.windows(name))
    ]
    if as_json:
        return show_json(found)
    if not found:
        return say("Nothing is dismissed, and there is no maintenance window.")
    columns = ["id", "asset", "kind", "start", "end", "summary", "note"]
    show_table(
        [*columns, "silenced"],
        ([*(one[name] for name in columns), len(one["silenced"])] for one in found),
    )
    say("Take one back with `sensorgraph withdraw ID`.")


def withdraw(
    name: Annotated[str, Argument(metavar="ID")],
    note: Annotated[
        str | None, Option(metavar="TEXT", help="Kept with the incident's verdicts.")
    ] = None,
) -> None:
    """Take back a verdict or a maintenance window.

    What it has silenced then waits for an answer.
    """
    from sensorgraph.incidents import answers
    from sensorgraph.incidents.incident import Incident
    from sensorgraph.params import Params

    root = require_root()
    ledger = answers.open_ledger(root, Params.load(root / "params.yaml").assets)
    if isinstance(answers.withdraw(ledger, root, name, note), Incident):
        say(f"{name} has no verdict now. The next run unlearns what it taught.")
    else:
        say(f"The maintenance window {name} is withdrawn.")
