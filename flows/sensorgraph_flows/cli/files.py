"""Commands that work on one file."""

import webbrowser
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from sensorgraph.core.errors import SensorgraphError, counted
from sensorgraph.workspace.paths import AssetPaths, find_root, require_root
from sensorgraph_flows.cli.terminal import (
    AsJson,
    Asset,
    Reading,
    read_options,
    say,
    show_json,
    show_table,
)

if TYPE_CHECKING:
    from sensorgraph.scoring.model import Model

File = Annotated[Path, Argument(metavar="FILE")]
ModelSource = Annotated[
    str | None, Option("--model", metavar="URI_OR_DIR", help="[default: the champion]")
]
SHOWN_EVENTS = 5
SHOWN_FINDINGS = 20
NOT_GUESSES = (
    "statuses",
    "left_out",
    "other_columns",
    "files",
    "passed_over",
    "lost",
    "repeated_times",
)


def inspect(file: File, as_json: AsJson = False, read: Reading = None) -> None:
    """Show how a file is read, grade each sensor, and say what training would set aside."""
    import yaml

    from sensorgraph.reading.read import read as read_file
    from sensorgraph.reading.settings import ReadSettings
    from sensorgraph.validation import grades

    found = grades.inspect_history(
        read_file(file, ReadSettings.parse(read_options(read), "--read"))
    )
    if as_json:
        return show_json(found)
    say(f"{file}: {found['rows']:,} rows of {len(found['sensors'])} sensors")
    if found["interval_seconds"]:
        say(
            f"From {found['start']} to {found['end']}, usually every "
            f"{found['interval_seconds']:g} s."
        )
        order = "" if found["in_order"] else " The rows are out of order, and will be sorted."
        say(
            f"{counted(found['gaps'], 'long gap')} and "
            f"{counted(found['repeated_times'], 'repeated time')}.{order}"
        )
        for outage in found["outages"][:SHOWN_FINDINGS]:
            say(f"From {outage['start']} to {outage['end']}: {outage['what']}.")
    elif not found["start"]:
        say("There is no time column, so the rows are taken as evenly spaced.")
    if found["anomalous_rows"] is not None:
        say(
            f"{found['anomalous_rows']:,} rows are labelled anomalous, and "
            f"{found['unknown_label_rows']:,} unknown."
        )
    notes = found["read"]
    guesses = {
        name: value
        for name, value in notes.items()
        if name not in NOT_GUESSES and value not in (None, {}, [])
    }
    say("Read with " + ", ".join(f"{name}={value!r}" for name, value in guesses.items()) + ".")
    for name, why in notes["left_out"].items():
        say(f"Left out {name!r}: {why}.")
    for omission in notes["passed_over"][:SHOWN_FINDINGS]:
        say(f"Left out {omission}.")
    say()
    rows = (
        [name, found["grade"][name], *_figures(found, name), "; ".join(found["remarks"][name])]
        for name in found["sensors"]
    )
    show_table(["sensor", "grade", "min", "mean", "max", ""], rows)
    if inputs := found["likely_inputs"]:
        say(
            "\n"
            "By their names, these are the weather, demand or a set point. "
            "To have them never blamed, add:"
        )
        section = {"sensors": {name: {"role": "input"} for name in inputs}}
        say(
            yaml.safe_dump(
                section, default_flow_style=None, allow_unicode=True, sort_keys=False
            ).rstrip()
        )
    for advice in found["advice"]:
        if advice["sensors"] != inputs:
            say(f"\n{advice['text']}")
    _show_set_aside(found["set_aside"])


def _figures(found: dict[str, Any], sensor: str) -> list[str | None]:
    digits = 12 if found["kind"][sensor] == "offset" else 5
    values = (found[figure][sensor] for figure in ("min", "mean", "max"))
    return [None if value is None else f"{value:.{digits}g}" for value in values]


def _show_set_aside(findings: list[dict[str, Any]]) -> None:
    from sensorgraph.training_data.screening.findings import OVERRIDE

    if not findings:
        return
    largest = sorted(findings, key=lambda finding: -finding["rows"])[:SHOWN_FINDINGS]
    more = (
        f" ({SHOWN_FINDINGS} of {len(findings):,}; --json has all)"
        if len(findings) > SHOWN_FINDINGS
        else ""
    )
    say(f"\nTraining would set aside{more}:")
    show_table(
        ["from", "to", ""],
        ([finding["start"], finding["end"], finding["what"]] for finding in largest),
    )
    say(OVERRIDE)


def _model(source: str | None, asset: str | None) -> "Model":
    from sensorgraph.api import load
    from sensorgraph.params import Params
    from sensorgraph.registry.store import Registry

    if source:
        return load(source)
    if (root := find_root()) is None:
        raise SensorgraphError(
            "there is no champion outside a workspace. Change into one, or pass --model."
        )
    return Registry(root).champion(Params.load(root / "params.yaml").only_asset(asset))[1]


def _refuse_overwrite(file: Path, *outputs: Path | None) -> None:
    if any(output and output.resolve() == file.resolve() for output in outputs):
        raise SensorgraphError(
            f"{file}: the output would overwrite the input. Choose another name."
        )


def score(
    file: File,
    out: Annotated[Path, Option(help="The CSV file to write.")],
    model: ModelSource = None,
    asset: Asset = None,
    events: Annotated[
        Path | None, Option(help="Also write each alarm event's causes, as JSON.")
    ] = None,
    read: Reading = None,
) -> None:
    """Score a file: timestamp, score, threshold, alarm, status and top_sensors for each row."""
    from collections import Counter

    from sensorgraph.core.storage import write_json
    from sensorgraph.incidents.wording import summary

    _refuse_overwrite(file, out, events)
    scorer = _model(model, asset)
    detections = scorer.detect(scorer.read(file, read_options(read)))
    scores, found = detections.scores, detections.events
    scores.write_csv(out)
    if events:
        write_json(events, {"events": found})
    statuses = ", ".join(
        f"{count:,} {status}" for status, count in Counter(scores.status.tolist()).most_common(6)
    )
    in_events = counted(len(found), "event")
    say(
        f"{out}: {len(scores):,} rows ({statuses}); "
        f"{scores.alarm.sum():,} under alarm, in {in_events}."
    )
    if found:
        worst = sorted(found, key=lambda event: -(event["severity"] or 0))[:SHOWN_EVENTS]
        show_table(
            [
                "start",
                "end",
                "severity",
                "main sensor",
                "expected",
                "observed",
                "first",
                "broken relation",
            ],
            map(_event_cells, worst),
        )
    if incidents := detections.incidents:
        say(
            f"\nIncidents: {len(incidents):,}"
            + f", of which the newest {SHOWN_EVENTS}" * (len(incidents) > SHOWN_EVENTS)
        )
        rows = (
            [one.kind, one.start, "open" if one.is_open else one.end, summary(one)]
            for one in incidents[-SHOWN_EVENTS:]
        )
        show_table(["kind", "start", "end", "summary"], rows)


def _event_cells(event: dict[str, Any]) -> list[object]:
    main = event["sensors"][0] if event["sensors"] else {}
    relation = (
        "{source} -> {target}".format(**event["relations"][0]) if event["relations"] else None
    )
    severity = event["severity"] and f"{event['severity']:.1f}x"
    return [
        event["start"],
        event["end"],
        severity,
        *map(main.get, ("sensor", "expected", "observed")),
        event["first_sensor"],
        relation,
    ]


def metrics(
    file: File,
    as_json: AsJson = False,
    vus_window: Annotated[int, Option(help="The widest buffer around an event, in rows.")] = 100,
    read: Reading = None,
) -> None:
    """Judge any tool's scores: a table of label, score and optional alarm."""
    from sensorgraph.evaluation.scored_table import metrics_of_table
    from sensorgraph.evaluation.settings import EvaluationSettings
    from sensorgraph.reading.settings import ReadSettings

    settings = EvaluationSettings.parse({"vus_window": vus_window}, "--vus-window")
    found = metrics_of_table(file, settings, ReadSettings.parse(read_options(read), "--read"))
    if as_json:
        return show_json(found)

    def figure(name: str) -> str:
        value = found.get(name, "")
        return (
            "n/a" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
        )

    names = [
        name for name in found if not name.startswith("random_") and not name.endswith("_reason")
    ]
    show_table(
        ["metric", "value", "random", ""],
        ([n, figure(n), figure(f"random_{n}"), found.get(f"{n}_reason")] for n in names),
    )


def report(
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="Scores, or raw data to score first.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="The page to write for FILE.  [default: FILE.html]")
    ] = None,
    model: ModelSource = None,
    asset: Asset = None,
    open_page: Annotated[bool, Option("--open/--no-open", help="Open it in a browser.")] = True,
    read: Reading = None,
) -> None:
    """Open the last run's report, or make one for a file."""
    if file is None:
        page = _last_report(asset)
    else:
        page = out or file.with_name(f"{file.name}.html")
        _refuse_overwrite(file, page)
        _report_file(file, page, model, asset, read_options(read))
    say(str(page))
    if open_page:
        webbrowser.open(page.resolve().as_uri())


def _last_report(asset: str | None) -> Path:
    from sensorgraph.params import Params

    root = require_root()
    params = Params.load(root / "params.yaml")
    fleet = asset is None and len(params.assets) > 1
    page = (
        root / "reports/index.html" if fleet else AssetPaths(root, params.only_asset(asset)).report
    )
    if not page.exists():
        raise SensorgraphError(f"{page}: there is no report yet. Run `sensorgraph run`.")
    return page


def _report_file(
    file: Path, page: Path, model: str | None, asset: str | None, options: dict[str, Any]
) -> None:
    from sensorgraph.evaluation.scored_table import NoScores, ScoredTable
    from sensorgraph.history.asset_rows import written_zone
    from sensorgraph.reading.settings import ReadSettings
    from sensorgraph.report.incidents import file_incidents
    from sensorgraph.report.page import write_page
    from sensorgraph.report.scored import report_scored
    from sensorgraph.validation.grades import inspect as grade

    try:
        if file.is_file():
            return report_scored(
                ScoredTable.read(file, ReadSettings.parse(options, "--read")), file.name, page
            )
    except NoScores:
        pass
    scorer = _model(model, asset)
    readings = scorer.read(file, options)
    detections, quality = scorer.detect(readings), grade(readings, scorer.preparation.signals)
    write_page(
        page,
        file.name,
        detections.scores,
        detections.events,
        file_incidents(scorer, readings, detections.incidents),
        zone=scorer.preparation.read.timezone or written_zone(readings.notes),
        scored=(scorer, readings),
        quality=quality,
        incidents_in_all=len(detections.incidents),
    )
