"""The formats of `model.json` and `preparation.json`, which have the same content.

1   Sensors, timing and a scaler.
2   Adds kinds of signal, limits for a frozen feed, and a Gaussian reference.
3   Replaces the Gaussian with a regression. Adds habits and the `sensors` section.
4   Replaces the regressions with the relation network. Drops the flags that made a model repeat
    the behaviour of its release. A sensor rests in ranges, and no longer at single values.
"""

import numpy as np

from sensorgraph.core.types import Json
from sensorgraph.migrations.formats import JsonFormat
from sensorgraph.migrations.gaussians import gaussian_of_scaler, reference_of_gaussian
from sensorgraph.migrations.regressions import expectation_of_regression, reference_of_regression

STUCK_ROWS = 20  # format 2 stored only whether a column can stick, and this limit applied to all
BEYOND = 1e38


def _add_kinds_of_signal(model: Json) -> Json:
    return model | {
        "kinds": {},
        "holds": {},
        "error_codes": {},
        "read": {"state_columns": []} | model["read"],
        "stillness": {"patience": None, "rests": [], "lively": []},
        "pauses": {},
        "obeyed": [],
        "reference": None,
    }


def _replace_gaussian(model: Json) -> Json:
    stillness = dict(model["stillness"])
    can_stick = stillness.pop("lively")
    gaussian = model["reference"]
    return model | {
        "stillness": stillness,
        "stuck": {
            "rows": [STUCK_ROWS if flag else 0 for flag in can_stick],
            "rests": [[0] for _ in can_stick],
        },
        "reference": reference_of_gaussian(gaussian) if gaussian else None,
        "expectation": None,  # it is the reference's
        "from_inputs": None,
        "habits": {"routines": [], "switches": [], "shapes": [], "responding": []},
        "sensor_settings": {},
        "is_borrowed": False,
        "months": None,
        "ranges": None,
    }


def _drop_behaviour_flags(model: Json) -> Json:
    """Drop the flags, and fill in what is empty in a model that began in an earlier format."""
    scaler = model["scaler"]
    model = {key: value for key, value in model.items() if key != "masks_garbled"}
    model["kinds"] = {
        sensor: {key: value for key, value in kind.items() if key != "skips_zero"}
        for sensor, kind in model["kinds"].items()
    }
    if model.get("ranges") is None:
        model["ranges"] = [[low, low + span] for low, span in zip(scaler["low"], scaler["span"])]
    if not model["stuck"]["rows"]:
        model["stuck"] = {"rows": [0 for _ in scaler["low"]], "rests": [[] for _ in scaler["low"]]}
    if model["reference"] is None:
        # It stands for no days of history, so the next training does not inherit it.
        model["reference"] = reference_of_gaussian(gaussian_of_scaler(model["sensors"], scaler))
        model["expectation"] = None
    return model


def _replace_regressions(model: Json) -> Json:
    model = _drop_behaviour_flags(model)
    reference = reference_of_regression(model.pop("reference"))
    if own := model.pop("expectation"):
        expectation = expectation_of_regression(own)
    else:
        expectation = reference["expectation"]
        reference["expectation"] = {"network": None, "scales": None}
    from_inputs = model.pop("from_inputs")

    rests = [
        [[-BEYOND, low], *([value, value] for value in values), [low + span, BEYOND]]
        for values, low, span in zip(
            model["stuck"]["rests"], model["scaler"]["low"], model["scaler"]["span"]
        )
    ]
    scaler = dict(model["scaler"])
    scaler["std"] = np.sqrt(np.diagonal(scaler.pop("covariance"))).tolist()
    return model | {
        "scaler": scaler,
        "has_outages": False,
        "stuck": model["stuck"] | {"rests": rests},
        "dismissals": [],
        "final_levels": [],
        "habits": model["habits"] | {"candidates": []},
        "relations": {
            "expectation": expectation,
            "from_inputs": from_inputs and expectation_of_regression(from_inputs),
            "reference": reference,
            "processes": ["1" for _ in model["sensors"]],
            "habits": list(range(len(expectation["network"]["habit_sources"]))),
        },
    }


MODEL = JsonFormat([_add_kinds_of_signal, _replace_gaussian, _replace_regressions])
