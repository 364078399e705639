"""Write a model's card: what it is, what it learned from, how it did, and where it may fail."""

from sensorgraph.core.errors import listed
from sensorgraph.core.text.markdown import literal, table
from sensorgraph.core.types import Json
from sensorgraph.evaluation.metrics import HEADLINE, figure
from sensorgraph.scoring.model import Model


def model_card(asset: str, model: Model, metrics: Json) -> str:
    (start, end), calibration = model.preparation.period, model.calibration
    about = (
        f"{model.detector.settings.name} for {asset}{' (simulated)' * metrics['simulated']}. "
        f"It learned from {start} to {end}, and watches {len(model.sensors)} sensors: "
        f"{listed(model.sensors)}. Its budget is {calibration.budget:.2%} of normal rows under "
        f"alarm, and false incidents at {calibration.false_incidents:g} a month."
    )
    judged = (
        f"On {metrics['rows']:,} rows that it had not seen, with {metrics['events']} "
        f"{metrics['labels']} faults:"
    )
    rows = [
        [who, *(figure(name, metrics[prefix + name]) for name in HEADLINE)]
        for who, prefix in (("model", ""), ("chance", "random_"))
    ]
    limits = [*model.coverage, *filter(None, [calibration.budget_warning()])]
    return (
        "\n\n".join(
            [literal(about), judged, table(["", *HEADLINE.values()], rows), *map(literal, limits)]
        )
        + "\n"
    )
