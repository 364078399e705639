"""The formats of an asset's review, `data/review/<asset>.json`, and of its references.

Review
1   The history's digest, its drift, and the periods that were under alarm.
2   Adds the incidents with their verdicts.
3   Adds maintenance windows and silences.
4   Adds each incident's priorities and occurrences.

References, `data/reference/<asset>.json`
1   A Gaussian for each.
2   A regression for each.
3   A relation network for each.
"""

from sensorgraph.core.types import Json
from sensorgraph.migrations.formats import JsonFormat
from sensorgraph.migrations.gaussians import reference_of_gaussian
from sensorgraph.migrations.priorities import first_priority
from sensorgraph.migrations.regressions import reference_of_regression


def _add_incidents(review: Json) -> Json:
    return review | {"reviewed": None, "rows": 0, "trained_to": None, "incidents": []}


def _add_silences(review: Json) -> Json:
    incidents = [incident | {"silenced_by": None} for incident in review["incidents"]]
    return review | {"incidents": incidents, "maintenance": []}


def _add_priorities(review: Json) -> Json:
    incidents = [
        incident | {"priorities": first_priority(incident), "occurrences": 1}
        for incident in review["incidents"]
    ]
    return review | {"incidents": incidents}


def _replace_gaussians(stored: Json) -> Json:
    return {"references": [reference_of_gaussian(gaussian) for gaussian in stored["references"]]}


def _replace_regressions(stored: Json) -> Json:
    return {"references": [reference_of_regression(old) for old in stored["references"]]}


REVIEW = JsonFormat([_add_incidents, _add_silences, _add_priorities])
REFERENCES = JsonFormat([_replace_gaussians, _replace_regressions])
