"""A model as an MLflow pyfunc. MLflow finds this module by name, so nothing is pickled; do not move it."""

import warnings
from pathlib import Path
from typing import Any

from sensorgraph.scoring.model import Model
from sensorgraph.version import __version__

OUTPUTS = {"score": "double", "threshold": "double", "alarm": "boolean", "status": "string", "top_sensors": "string"}


class Predictor:
    def __init__(self, model: Model) -> None:
        self.model = model

    def predict(self, rows: Any, params: dict[str, Any] | None = None) -> Any:
        return self.model.run(self.model.read(rows))[0].to_text_frame().to_pandas()


def _load_pyfunc(path: str) -> Predictor:
    return Predictor(Model.load(path))


def package(folder: Path, columns: list[str], timed: bool, target: Path) -> None:
    import mlflow
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, Schema
    from mlflow.types.schema import AnyType

    # Raw rows may hold whole numbers, status words, or nothing for a dead sensor.
    inputs = Schema([ColSpec(AnyType(), name, required=False) for name in dict.fromkeys(["timestamp", *columns])])
    outputs = {"timestamp": "string" if timed else "long"} | OUTPUTS
    signature = ModelSignature(inputs, Schema([ColSpec(kind, name, required=False) for name, kind in outputs.items()]))
    warnings.filterwarnings("ignore", "(?s).*An input example was not provided")  # it would publish plant data
    mlflow.pyfunc.save_model(
        str(target),
        loader_module=__name__,
        data_path=str(folder),
        signature=signature,
        pip_requirements=["--no-index", f"sensorgraph=={__version__}"],  # never a namesake from a public index
    )
