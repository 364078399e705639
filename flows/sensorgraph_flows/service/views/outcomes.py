"""Say what came of a person's answer to an incident."""

from datetime import datetime

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.feedback import NOTHING_TO_LEARN, is_change
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.review import Review
from sensorgraph.incidents.silences import dismissals_among
from sensorgraph.migrations.workspace_state import read_decision
from sensorgraph.scoring.live import LiveScorer
from sensorgraph.workspace.health import RETRAINING, LastRun
from sensorgraph.workspace.locks import is_running
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph.workspace.production import why_held_back
from sensorgraph_flows.service.served_assets import ServedAssets

# `learned`, `in_force`, `retraining`, `waiting` or `not_in_force`, and a sentence
Outcome = tuple[str, str]


def outcome_of(served: ServedAssets, incident: Incident) -> Json | None:
    """Return the `state` of an incident's answer, with a `text` that explains it.

    None if it has no answer.
    """
    if not incident.verdicts or incident.verdicts[-1].answer is None:
        return None
    state, text = _in_training(served, incident)
    if dismissals_among([incident]):  # that needs no training
        state = "in_force" if state in ("waiting", "not_in_force") else state
        text = f"Later incidents like it are silenced. {text}"
    return {"state": state, "text": text}


def _in_training(served: ServedAssets, incident: Incident) -> Outcome:
    stream = served.stream(str(incident.asset))
    if incident.verdict is None:
        return "not_in_force", "The incident has grown beyond what was answered. Answer it again."
    if incident.recording:
        return "not_in_force", f"No model learns it, as its rows are those of {incident.recording}."
    if incident.problem in NOTHING_TO_LEARN:
        return "in_force", "It is on record. A model has nothing to learn from it."
    if stream.live and (settled := _in_the_champion(incident, stream.live)):
        return settled
    try:
        review = Review.load(stream.paths) if stream.paths.review.exists() else Review()
    except SensorgraphError as error:
        return "not_in_force", f"No run can learn it until this is mended: {error}"
    if is_running(served.root, RETRAINING):
        return "retraining", "A run is retraining now."
    whole = LastRun.load(AssetPaths(served.root, WHOLE_WORKSPACE), RETRAINING)
    if (whole.started or 0) > datetime.fromisoformat(incident.verdicts[-1].time).timestamp():
        return _after_a_run(served, incident, review, whole)
    unscheduled = (
        "" if whole.overdue or served.demo else " None is scheduled, so run `sensorgraph run`."
    )
    return "waiting", f"The next run learns it.{unscheduled}"


def _in_the_champion(incident: Incident, live: LiveScorer) -> Outcome | None:
    preparation = live.model.preparation
    learned = preparation.learned_verdicts
    if learned.get(incident.id) == incident.verdict:
        return "learned", f"It is learned by version {live.version}, the champion."
    was_withheld = incident.id in learned and learned[incident.id] is None
    if incident.verdict == "fault" and (
        was_withheld or tick_of(incident.start) > tick_of(preparation.period[1])
    ):
        return (
            "in_force",
            f"Version {live.version} was not trained on these readings, and no later model "
            "will be.",
        )
    return None


def _after_a_run(
    served: ServedAssets, incident: Incident, review: Review, whole: LastRun
) -> Outcome:
    """Say why a run since the answer has left a champion that has not learned it."""
    stream = served.stream(str(incident.asset))
    paths, serving = stream.paths, stream.live and stream.live.version
    if failure := LastRun.load(paths, RETRAINING).failure or (
        None if whole.ended else "it was interrupted."
    ):
        return "not_in_force", f"The last run failed: {failure}"
    if reason := why_held_back(paths.root, served.settings[paths.asset].promotion.branch):
        return "not_in_force", f"No run promotes, as {reason}."
    summary = read_decision(paths).get("summary")
    if whole.failure and not summary:
        return "not_in_force", f"The last run failed: {whole.failure}"
    if summary and summary["decision"] in ("refused", "waiting"):
        entrant, outcome = summary["entrant"]["version"], summary["decision"]
        return (
            "not_in_force",
            f"Version {entrant} was trained since, and is {outcome}: {summary['reason']}.",
        )
    if summary and serving and summary["champion"]["version"] != serving:
        crowned = summary["champion"]["version"]
        return (
            "not_in_force",
            f"The last run crowned version {crowned}, but version {serving} is in use.",
        )
    if review.reviewed is None or tick_of(incident.start) > tick_of(review.reviewed):
        return "waiting", "A run learns it once its rows have joined the history."
    if incident.verdict == "normal" and is_change(incident):
        return (
            "waiting",
            "The last run had too few rows of the new behaviour. A later one learns it.",
        )
    return "waiting", "The last run promoted no model with it. The next may."
