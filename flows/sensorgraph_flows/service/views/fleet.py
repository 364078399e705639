"""Each asset's state, with the one that needs a person most first."""

import time
from collections.abc import Sequence

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import natural_order
from sensorgraph.core.text.local_time import when
from sensorgraph.core.time import SECOND, tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.journal import CollectionState
from sensorgraph.history.progress import progress_of
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.wording import in_brief, summary
from sensorgraph.signals.learned_verdicts import HARMLESS
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.monitoring.silence import step_and_patience
from sensorgraph_flows.service.served_assets import ServedAssets
from sensorgraph_flows.service.views.incidents import origin_of
from sensorgraph_flows.status import newest_row, problems_of

# worst first
STATES = ["incident", "failing", "unanswered", "answered", "alarm", "collecting", "idle", "quiet"]
BRIEF = ["id", "kind", "priority", "start", "severity", "summary", "verdict", "silenced_by"]
FEED_IS_DOWN = ("silent", "frozen")

Urgency = tuple[int, bool, int, bool, int, str]


def fleet(served: ServedAssets, only: str | None = None) -> Json:
    """List the assets' states, worst first. It shows what it can while the ledger is down."""
    served.follow_params()
    assets = [served.stream(only).paths.asset] if only else served.assets
    whole = AssetPaths(served.root, WHOLE_WORKSPACE)
    problems = problems_of(whole, served.journal.state(WHOLE_WORKSPACE))
    going_on = []
    unanswered = {}
    try:
        going_on = served.ledger.open_incidents(only)
        unanswered = served.ledger.unanswered(only)
    except SensorgraphError as error:
        problems.append(str(error))
    ranked = [
        _row(
            served,
            asset,
            [one for one in going_on if one.asset == asset],
            *unanswered.get(asset, (0, None)),
        )
        for asset in assets
    ]
    return {
        "problems": problems,
        "assets": [row for _, row in sorted(ranked, key=lambda entry: entry[0])],
    }


def _row(
    served: ServedAssets,
    asset: str,
    unended: Sequence[Incident],
    unanswered: int,
    newest: Incident | None,
) -> tuple[Urgency, Json]:
    stream = served.stream(asset)
    state, live, zone = stream.store.state, stream.live, served.zone(asset)
    going_on = sorted(
        (one for one in unended if not origin_of(one, stream.paths, state)), key=_pressing_first
    )
    progress = None if live else progress_of(stream.store, served.settings[asset].source.collect)
    problems = problems_of(stream.paths, state)
    problems += [
        f"{summary(one)} since {when(one.start, zone)}."
        for one in going_on
        if one.problem in FEED_IS_DOWN
    ]
    if asset in served.problems and not progress:
        problems.append(served.problems[asset])
    _, score, threshold, alarm, status, _ = state.latest or [None] * 6
    is_idle = not state.latest or _has_fallen_silent(served, asset, state)
    applies = {
        "incident": any(one.needs_answer for one in going_on),
        "failing": problems,
        "unanswered": unanswered,
        "answered": going_on,
        "alarm": alarm and not is_idle,
        "collecting": progress,
        "idle": is_idle,
    }

    def line(incident: Incident) -> Json:
        return in_brief(incident, BRIEF) | {"origin": origin_of(incident, stream.paths, state)}

    row = {
        "asset": asset,
        "state": (name := next(name for name in STATES if applies.get(name, True))),
        "open_incidents": list(map(line, going_on)),
        "unanswered_incidents": unanswered,
        "newest_unanswered": newest and line(newest),
        "latest": state.latest
        and {"score": score, "threshold": threshold, "alarm": alarm, "status": status},
        "newest_row": state.newest or newest_row(stream.paths, state)[0],
        "seconds_since_rows": state.newest and state.heard and round(time.time() - state.heard),
        "zone": zone,
        "champion": live
        and {"version": live.version, "detector": live.model.detector.settings.name},
        "collecting": progress and str(progress),
        "problems": problems,
    }
    troubles = [one for one in going_on if one.verdict not in HARMLESS and not one.silenced_by]
    is_acute = bool(applies["alarm"]) and any(one.kind == "sudden" for one in troubles)
    raised = max(
        (tick_of(one.raised) for one in [*going_on[:1], *([newest] if newest else [])]), default=0
    )
    return (
        -max((one.rank for one in troubles), default=-1),
        not is_acute,
        STATES.index(name),
        not applies["alarm"],
        -raised,
        natural_order(asset),
    ), row


def _pressing_first(incident: Incident) -> tuple[bool, int, bool, int]:
    return (
        not incident.needs_answer,
        -incident.rank,
        incident.kind != "sudden",
        -tick_of(incident.raised),
    )


def _has_fallen_silent(served: ServedAssets, asset: str, state: CollectionState) -> bool:
    """Return whether rows are overdue. Only a monitor with a source makes an incident of that."""
    patience = step_and_patience(
        served.stream(asset).live, served.settings[asset].source.silent_after
    )[1]
    return state.heard is not None and (time.time() - state.heard) * SECOND > patience
