"""Importing this loads what every worker needs.

Workers are forked from a process that has, so it is done once.
"""

import gc
import os
import sys
from importlib import import_module
from typing import Any

from sensorgraph_flows import garbage_collection

LIBRARIES = (
    "distributed",
    "prefect.task_engine",
    "prefect_dask",
    "great_expectations",
    "mlflow.pyfunc",
)

garbage_collection.relax()
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # training raises it to `train.threads`
# Polars starts threads, which a fork would lose. MLflow imports it only if it can, and needs it for
# nothing of ours.
hide = "polars" not in sys.modules
if hide:
    sys.modules["polars"] = None  # type: ignore[assignment]
for library in LIBRARIES:
    import_module(library)
if hide:
    del sys.modules["polars"]
gc.freeze()


def dask_setup(worker: Any) -> None:
    """Give a worker its number, by which it chooses its GPU. Dask calls this."""
    os.environ["LOCAL_RANK"] = str(worker.name)
