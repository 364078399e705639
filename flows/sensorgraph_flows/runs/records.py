"""Record how a run ended, and send word of its failures."""

from dataclasses import dataclass, field
from pathlib import Path

from sensorgraph.workspace.health import LastRun
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.notifications import digest, incident_messages, outbox
from sensorgraph_flows.notifications.channels import channels


@dataclass
class RunResult:
    """A run's failures and undelivered messages, which the flow fills in."""

    failures: dict[str, str | None] = field(default_factory=dict)  # by asset; None for a good run
    undelivered: list[str] = field(default_factory=list)


def begin_record(record: LastRun, now: float, flow_run: str | None) -> None:
    if record.overdue and record.overdue < now:  # the schedule has been given up for runs by hand
        record.overdue = None
    record.started, record.ended, record.flow_run = now, None, flow_run


def end_record(root: Path, kind: str, whole: LastRun, result: RunResult) -> None:
    """Record a run's end.

    A failure is told once, and not again with each run until it has changed.
    """
    digest.post_if_due(root, channels())
    for asset, failure in ({WHOLE_WORKSPACE: None} | result.failures).items():
        paths = AssetPaths(root, asset)
        record = whole if asset == WHOLE_WORKSPACE else LastRun.load(paths, kind)
        if failure and failure != record.failure:
            outbox.post_failure(paths, kind, failure)
        before, record.started = record.failure, whole.started
        record.end(failure)
        record.save(paths, kind)
        if before and not failure:
            outbox.post_recovery(paths, kind, before)
        problems = outbox.deliver_all(
            paths, channels(), outbox.PAUSES
        ) + incident_messages.repeat_alerts(paths)
        result.undelivered += [problem for problem in problems if problem not in result.undelivered]
