"""Package a model as an MLflow pyfunc.

MLflow finds this module by name, so nothing is pickled; do not move it.
"""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from sensorgraph.registry.wheel import wheel_name, write_wheel
from sensorgraph.scoring.model import Model

WHEELS = "wheels"
OUTPUTS = {
    "score": "double",
    "threshold": "double",
    "alarm": "boolean",
    "status": "string",
    "top_sensors": "string",
}


class Predictions(pd.DataFrame):
    """A frame of scores that MLflow can serve.

    MLflow's server writes `to_dict` as JSON, which has null and no NaN. Python callers keep their
    floats.
    """

    def to_dict(self, *arguments: Any, **options: Any) -> Any:
        return (
            pd.DataFrame(self)
            .astype(object)
            .where(self.notna(), None)
            .to_dict(*arguments, **options)
        )


class Predictor:
    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, rows: Any, params: dict[str, Any] | None = None) -> Any:
        scores = self.model.run(self.model.read(rows))[0].to_text_frame()
        # `to_pandas` needs PyArrow
        return Predictions({column.name: column.to_numpy() for column in scores})


def _load_pyfunc(path: str) -> Predictor:
    return Predictor(Model.load(path))


def package(folder: Path, model: Model, spellings: list[str], target: Path) -> None:
    """Package the `model` that is in a folder.

    `spellings` are other names under which its sensors may come.
    """
    import mlflow
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, Schema
    from mlflow.types.schema import AnyType

    # Raw rows may hold whole numbers, status words, or nothing for a dead sensor.
    columns = dict.fromkeys(["timestamp", *model.sensors, *spellings])
    inputs = Schema([ColSpec(AnyType(), name, required=False) for name in columns])
    outputs = {
        "timestamp": "long" if model.preparation.timing.interval is None else "string"
    } | OUTPUTS
    signature = ModelSignature(
        inputs, Schema([ColSpec(kind, name, required=False) for name, kind in outputs.items()])
    )
    # it would publish plant data
    warnings.filterwarnings("ignore", "(?s).*An input example was not provided")
    mlflow.pyfunc.save_model(
        str(target),
        loader_module=__name__,
        data_path=str(folder),
        signature=signature,
        # The wheel is never a namesake from a public index. Unless it is named, MLflow asks for all
        # of itself.
        pip_requirements=[f"mlflow-skinny=={mlflow.__version__}", f"{WHEELS}/{wheel_name()}"],
    )
    write_wheel(target / WHEELS, model.detector.needs)
