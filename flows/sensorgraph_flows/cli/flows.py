"""What the commands that run a Prefect flow share: their options, the server, the progress and
Ctrl-C.
"""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Option

Workers = Annotated[int | None, Option(min=1, help="Run tasks on this many local Dask workers.")]
Assets = Annotated[list[str] | None, Option("--asset", help="Only this asset. Repeatable.")]
Cluster = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run tasks on a Dask cluster that shares this folder."),
]


@contextmanager
def running_a_flow(
    root: Path, workers: int | None, cluster: str | None
) -> Iterator[Callable[[], None]]:
    """Enter this before importing the flow.

    It yields a function that waits until Prefect's server answers.
    """
    from sensorgraph_flows.cli.progress import display
    from sensorgraph_flows.scheduling.prefect_server import prefect_api
    from sensorgraph_flows.workers.local import begin_loading

    # Failures are reported once, by the command, in place of Prefect's tracebacks.
    os.environ.setdefault(
        "PREFECT_LOGGING_SETTINGS_PATH", str(Path(__file__).with_name("logging.yaml"))
    )
    with prefect_api(root) as wait:
        if workers and not cluster:
            begin_loading()
        from sensorgraph_flows.runs.stopping import end_soon_after_ctrl_c

        end_soon_after_ctrl_c()
        try:
            with display():
                yield wait
        finally:
            logging.shutdown()  # sends the last log lines while the server is still up
