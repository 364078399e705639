"""Commands that list incidents, answer them, and show what a history would have raised."""

import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.workspace.paths import AssetPaths, require_root
from sensorgraph_flows.cli.terminal import AsJson, Asset, say, show_json, show_table

if TYPE_CHECKING:
    from sensorgraph.params import Params


def incidents(
    asset: Annotated[str | None, Option(help="Only this asset's.")] = None,
    every: Annotated[
        bool, Option("--all", help="Also those that have a verdict, or are silenced.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """List the incidents that wait for a verdict, the most urgent first."""
    from sensorgraph.incidents.answers import open_ledger
    from sensorgraph.incidents.wording import for_user
    from sensorgraph.params import Params

    root = require_root()
    params = Params.load(root / "params.yaml")
    assets = [params.only_asset(asset)] if asset else list(params.assets)
    ledger = open_ledger(root, assets)
    listed = [one for name in assets for one in ledger.incidents(name) if every or one.needs_answer]
    found = [for_user(one) for one in sorted(listed, key=lambda one: -one.rank)]
    if as_json:
        return show_json(found)
    if not found:
        return say("There are no incidents." if every else "No incident is waiting for a verdict.")
    _show(
        found,
        [
            "id",
            "asset",
            "priority",
            "kind",
            "start",
            "end",
            "summary",
            *["verdict", "note"] * every,
        ],
    )
    say("Answer with `sensorgraph mark ID fault|normal|dismiss`.")


def _show(found: list[dict[str, Any]], columns: list[str]) -> None:
    def cell(incident: dict[str, Any], name: str) -> object:
        if name == "start" and incident["recording"]:
            return f"{incident['start']} of {incident['recording']}"
        if name == "verdict" and incident["silenced_by"]:
            return f"silenced by {incident['silenced_by']}"
        return "open" if name == "end" and incident["end"] is None else incident[name]

    show_table(columns, ([cell(incident, name) for name in columns] for incident in found))


def mark(
    incident: Annotated[str, Argument(metavar="ID")],
    verdict: Annotated[str, Argument(metavar="fault|normal|dismiss")],
    note: Annotated[str | None, Option(metavar="TEXT", help="Kept with the verdict.")] = None,
) -> None:
    """Answer an incident: a fault, a change that is the new normal, or harmless.

    You can answer again.
    """
    from sensorgraph.incidents.answers import answer, open_ledger
    from sensorgraph.incidents.seen import Seen
    from sensorgraph.incidents.wording import consequence, summary
    from sensorgraph.params import Params

    root = require_root()
    [marked] = answer(
        open_ledger(root, Params.load(root / "params.yaml").assets),
        root,
        [Seen(incident)],
        verdict,
        note,
    )
    say(f"{marked.id} is marked {verdict}: {summary(marked)}.")
    if follows := consequence(marked, verdict):
        say(follows)


def backtest(
    asset: Asset = None,
    every: Annotated[str, Option(metavar="DURATION", help="The time between retrainings.")] = "7d",
    first: Annotated[
        str | None,
        Option(
            metavar="DURATION", help="The first model's history.  [default: 14d, or half of it all]"
        ),
    ] = None,
    detector: Annotated[
        str | None, Option(help="[default: fusion if it is listed, else the first]")
    ] = None,
    faults: Annotated[
        Path | None, Option(metavar="LOG", help="A table of failures, with `start` and `end`.")
    ] = None,
    warning: Annotated[
        str | None,
        Option(
            metavar="DURATION",
            help="How long before a failure an incident counts as a warning of it.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Replay the history as if it had run live, and show what you would have been told, and
    when.
    """
    from sensorgraph.params import Params

    root = require_root()
    params = Params.load(root / "params.yaml")
    if warning and not faults:
        raise SensorgraphError("--warning needs a log of failures. Give it with --faults.")
    options = _Options(every, first, detector, faults, warning)
    if asset is None and len(params.assets) > 1 and not as_json and not faults:
        for name in params.assets:
            _show_backtest(_replay(AssetPaths(root, name), params, options))
        return
    result = _replay(AssetPaths(root, params.only_asset(asset)), params, options)
    (show_json if as_json else _show_backtest)(result)


class _Once(logging.Filter):
    """Lets each message through once."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.getMessage() not in self.seen
        self.seen.add(record.getMessage())
        return is_new


class _Options(NamedTuple):
    every: str
    first: str | None
    detector: str | None
    faults: Path | None
    warning: str | None


def _replay(paths: AssetPaths, params: "Params", options: _Options) -> dict[str, Any]:
    from sensorgraph.core.time import microseconds
    from sensorgraph.detectors.settings import check_name
    from sensorgraph.reading.label_files import read_fault_log
    from sensorgraph.reading.raw import read_raw
    from sensorgraph.stages.configure import seed
    from sensorgraph_flows.backtest import Backtest, as_one_history

    every, first, detector, log, warning = options
    for option, duration in (("--every", every), ("--first", first), ("--warning", warning)):
        try:
            microseconds("1d" if duration is None else duration)
        except ValueError as error:
            raise SensorgraphError(f"{option}: {error}.") from None
    settings = params.assets[paths.asset]
    detector = check_name(
        detector or ("fusion" if "fusion" in settings.detectors else settings.detectors[0])
    )
    seed(paths, settings)
    parts = read_raw(paths.raw, settings.read)
    replay = Backtest(
        paths.asset, as_one_history(parts["train"], parts.get("test")), settings, detector
    )
    faults = read_fault_log(replay.whole, log, settings.read) if log else None
    log_of_turns, once = logging.getLogger("sensorgraph"), _Once()
    log_of_turns.addFilter(once)  # each turn would warn of the same thing again
    try:
        for run in replay.replay(every, first):
            if sys.stderr.isatty():
                print(f"  {run['time']}: {run['decision']}", file=sys.stderr)
    finally:
        log_of_turns.removeFilter(once)
    return replay.result(faults, warning)


def _show_backtest(result: dict[str, Any]) -> None:
    found, metrics = result["incidents"], result["metrics"]
    promoted = sum(run["decision"] == "promoted" for run in result["runs"])
    say(f"{result['asset']}, with {result['detector']}, from {result['start']} to {result['end']}")
    say(
        f"Runs: {len(result['runs'])}. New champions: {promoted}. Incidents: {len(found)}. "
        "Nobody answered them."
    )
    if found:
        rows = [one | {"labels say": "false" * one.get("false", False)} for one in found]
        _show(rows, ["raised", "kind", "start", "end", "summary", *["labels say"] * bool(metrics)])
    if failed := [run for run in result["runs"] if run["decision"] == "failed"]:
        say(
            f"Runs that failed, and left the champion in place: {len(failed)}. The first: "
            f"{failed[0]['reason']}"
        )
    if "faults" in result:
        _show_faults(result["faults"], result["told_by_chance"])
    if metrics and metrics["faults_found"] is not None:
        say(f"Faults found: {metrics['faults_found']:.0%}.")
    if metrics and metrics["incident_delay_rows"] is not None:
        seconds = metrics["incident_delay_seconds"]
        say(
            f"Mean delay: {metrics['incident_delay_rows']:.1f} rows"
            + (f" ({seconds / 60:.3g} min)." if seconds else ".")
        )
    if metrics and metrics["false_incidents"] is not None:
        say(
            f"False incidents: {metrics['false_incidents']}, or "
            f"{metrics['false_incidents_per_month']:.2g} a month."
        )


def _show_faults(faults: list[dict[str, Any]], chance: float) -> None:
    def told(fault: dict[str, Any]) -> str:
        if not fault["told"]:
            return "no" if fault["watched"] else "not watched"
        lead, unit = (
            (fault["lead_rows"], "rows")
            if "lead_rows" in fault
            else (fault["lead_seconds"] / 3600, "hours")
        )
        lead, unit = (lead / 24, "days") if unit == "hours" and abs(lead) >= 48 else (lead, unit)
        return f"{abs(lead):.3g} {unit} {'before' if lead > 0 else 'after its start'}"

    show_table(
        ["failure", "what", "told", "sensors"],
        ([one["start"], one["what"], told(one), ", ".join(one["sensors"])] for one in faults),
    )
    count, watched = sum(one["told"] for one in faults), sum(one["watched"] for one in faults)
    say(
        f"Failures told: {count} of {watched}. "
        f"One at a random time would count as told in {chance:.0%} of cases."
    )
