"""Find out whether a workspace is doing its job, for `status` and for the service's metrics."""

import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.time import DAY, SECOND, Moment, tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.intake import OUTCOMES
from sensorgraph.history.journal import CollectionState, Journal
from sensorgraph.history.parquet_store import REMEDY
from sensorgraph.history.progress import why_untrained
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.answers import open_ledger
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.review import Review
from sensorgraph.migrations.workspace_state import read_decision
from sensorgraph.params import AssetSettings
from sensorgraph.registry.store import CHAMPION, Registry
from sensorgraph.workspace.health import MONITOR, RETRAINING, SCORING, LastRun
from sensorgraph.workspace.locks import is_running
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph.workspace.production import why_held_back

STALE_DAYS = 42  # of rows that a champion has not learned from
LOSS_SECONDS, NOTICE_SECONDS = 86400, 7 * 86400
GRACE_SECONDS = 120  # for a scheduled run to start


def newest_row(paths: AssetPaths, state: CollectionState) -> tuple[str | None, float | None]:
    """Return the newest row's time, wherever it arrived, and its age in seconds.

    A time without a zone counts as UTC.
    """
    reviewed = Review.load(paths).reviewed if paths.review.exists() else None
    newest = max(
        (moment for moment in (state.newest, reviewed) if isinstance(moment, str)),
        key=tick_of,
        default=None,
    )
    return newest, None if newest is None else time.time() - tick_of(newest) / SECOND


def training_age(paths: AssetPaths, state: CollectionState) -> tuple[Moment | None, float | None]:
    """Return the newest row that the champion has learned from, and for how many seconds rows have
    come since.
    """
    trained, newest = Registry(paths.root).trained_until(paths.asset), newest_row(paths, state)[0]
    if not isinstance(trained, str) or newest is None:
        return trained, None
    return trained, max(tick_of(newest) - tick_of(trained), 0) / SECOND


def why_not_renewed(paths: AssetPaths, state: CollectionState, settings: AssetSettings) -> str:
    """Say why the champion has not learned from the newest rows."""
    review, newest = Review.load(paths), newest_row(paths, state)[0]
    if reason := why_held_back(paths.root, settings.promotion.branch):
        return f"No run promotes, as {reason}."
    if (
        review.reviewed is None
        or tick_of(newest or 0) - tick_of(review.reviewed) > STALE_DAYS * DAY / 2
    ):
        return "No run has seen the newer rows. Run `sensorgraph run`, or `sensorgraph schedule`."
    if settings.retraining.waits(review.drift):
        return "The newer rows have not drifted, and `retraining.when` is `drift`."
    summary = read_decision(paths).get("summary")
    if summary and summary["decision"] in ("refused", "waiting"):
        return (
            f"Version {summary['entrant']['version']} is {summary['decision']}: "
            f"{summary['reason']}."
        )
    return "The newer rows are kept out of training, by incidents or by the `prepare` settings."


def run_problems(paths: AssetPaths) -> list[str]:
    """List what is wrong with the runs of an asset, or of the whole workspace."""
    problems = []
    for kind in (RETRAINING, SCORING):
        last = LastRun.load(paths, kind)
        running = (
            paths.asset == WHOLE_WORKSPACE
            and last.started
            and not last.ended
            and is_running(paths.root, kind)
        )
        if last.started and not last.ended and not running:
            problems.append(f"The last {kind} was interrupted.")
        elif last.failure:
            problems.append(f"The last {kind} failed: {last.failure}")
        # A long run makes the next ones skip, so the wait counts from its end.
        took = last.ended - last.started if last.ended and last.started else 0
        if last.overdue and not running and time.time() > last.overdue + took + GRACE_SECONDS:
            problems.append(
                f"The scheduled {kind} is overdue since {_moment(last.overdue)}. "
                "Is the scheduler up?"
            )
    return problems


def message_problems(paths: AssetPaths) -> list[str]:
    stuck, rejected = [], []
    for file in paths.private("outbox").rglob("*.json"):
        with suppress(FileNotFoundError):  # it has just been sent
            if file.parent.name == "rejected":
                rejected.append(file)
            elif time.time() - file.stat().st_mtime > GRACE_SECONDS:
                stuck.append(file)
    found = {"wait to be sent": stuck, "were refused": rejected}
    return [
        f"Messages that {what}: {len(files)}, in {files[0].parent}."
        for what, files in found.items()
        if files
    ]


def monitor_problems(paths: AssetPaths, state: CollectionState) -> list[str]:
    if state.due and not is_running(paths.root, MONITOR):
        return [
            "The monitor has stopped. Start it, or run `sensorgraph monitor --once` if it is no "
            "longer wanted."
        ]
    if state.due and time.time() > state.due + GRACE_SECONDS:
        return [f"The monitor has not looked at it since {_moment(state.due)}. Is it up?"]
    return [state.trouble] if state.trouble else []


def notices_of(state: CollectionState) -> tuple[list[str], list[str]]:
    """Sort what has lately been lost or left out into problems, and mere notices.

    A loss of stored data is a problem for a day. A refused row is one until a good one has come
    after it.
    """
    problems, notices = [], []
    for topic, notice in state.notices.items():
        age, text = time.time() - notice["time"], f"{notice['text']} ({_moment(notice['time'])})"
        is_unheard = topic == "refused" and notice["time"] > (state.heard or 0) + 1
        if age < LOSS_SECONDS and (topic.startswith("lost") or is_unheard):
            problems.append(text)
        elif age < NOTICE_SECONDS:
            notices.append(text)
    return problems, notices


def problems_of(paths: AssetPaths, state: CollectionState) -> list[str]:
    """List what is wrong with an asset, or with the whole workspace."""
    return (
        monitor_problems(paths, state)
        + notices_of(state)[0]
        + run_problems(paths)
        + message_problems(paths)
    )


def status_of(root: Path, assets: dict[str, AssetSettings], max_age: float | None) -> Json:
    """Report on every asset. `max_age` is in seconds, for each asset's newest row."""
    whole, registry = AssetPaths(root, WHOLE_WORKSPACE), Registry(root)
    journal, problems = Journal(root), []
    try:  # first, as it notices what the ledger has lost
        ledger = open_ledger(root, list(assets))
    except SensorgraphError as error:
        ledger, problems = None, [str(error)]
    rows = [
        _of_asset(RowStore(AssetPaths(root, name), own.read, journal), own, max_age)
        for name, own in assets.items()
    ]
    problems += problems_of(whole, journal.state(WHOLE_WORKSPACE))
    for look_up in (
        partial(_champion, registry),
        *([partial(_incidents, ledger)] if ledger else []),
    ):
        try:
            for row in rows:
                look_up(row)
        except SensorgraphError as error:  # once, for all assets
            problems.append(str(error))
    return {
        "ok": not problems and not any(row["problems"] for row in rows),
        "problems": problems,
        "assets": rows,
    }


def _of_asset(store: RowStore, settings: AssetSettings, max_age: float | None) -> Json:
    paths = store.paths
    state = store.state
    losses = [f"{loss} {REMEDY}" for loss in store.inventory.losses()]
    is_collecting = not losses and Registry(paths.root).last_known(paths.asset) is None
    waits_for = (
        why_untrained(store, settings.source.collect)
        if is_collecting and not settings.like
        else None
    )
    last, (newest, age) = LastRun.load(paths, RETRAINING), newest_row(paths, state)
    problems = problems_of(paths, state) + losses
    if max_age is not None and (age is None or age > max_age):
        problems.append(
            f"The newest row is from {newest}." if newest else "No row with a time has arrived."
        )
    trained, behind = training_age(paths, state)
    why_old = (
        why_not_renewed(paths, state, settings)
        if behind and behind * SECOND > STALE_DAYS * DAY
        else None
    )
    if why_old and behind and not settings.retraining.waits(Review.load(paths).drift):
        problems.append(
            f"Its champion has learned nothing of the last {behind * SECOND / DAY:,.0f} days. "
            f"{why_old}"
        )
    return {
        "asset": paths.asset,
        "champion": None,
        "trained_until": trained,
        "training_age_seconds": behind and round(behind),
        "why_old": why_old,
        "collecting": waits_for,
        "newest_row": newest,
        "newest_row_age_seconds": age and round(age),
        "last_run": _moment(last.ended),
        "last_good_run": _moment(last.succeeded),
        "open_incidents": None,
        "unanswered_incidents": None,
        "rows": dict.fromkeys(OUTCOMES, 0) | state.counts | {"early": state.early},
        "notices": notices_of(state)[1],
        "problems": problems,
    }


def _champion(registry: Registry, row: Json) -> None:
    if (
        champion := registry.with_timeout(lambda: registry.aliased(row["asset"], CHAMPION))
    ) is None:
        row["problems"] += ["It has no champion. Run `sensorgraph run`."] * (not row["collecting"])
        return
    row["collecting"] = None
    row["champion"] = {
        "version": champion.number,
        "detector": champion.detector,
        "model": champion.name,
    }
    if not champion.digest:
        row["problems"].append(
            f"Its champion, version {champion.number}, was not registered by sensorgraph."
        )
    elif not registry.has_files(champion):
        row["problems"].append(
            "Its champion's run was deleted from the registry. Run `sensorgraph run`."
        )


def _incidents(ledger: Ledger, row: Json) -> None:
    row["open_incidents"] = len(ledger.open_incidents(row["asset"]))
    row["unanswered_incidents"] = ledger.unanswered(row["asset"]).get(row["asset"], [0])[0]


def _moment(seconds: float | None) -> str | None:
    return None if seconds is None else f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
