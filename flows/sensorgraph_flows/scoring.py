"""The flow that scores new files with the champion, and posts their alarm events to a webhook.

Deployments name this module, so the flow stays here.
"""

from pathlib import Path

from prefect import flow, get_run_logger

from sensorgraph.errors import SensorgraphError
from sensorgraph.params import Params
from sensorgraph.workspace.locks import exclusively
from sensorgraph.workspace.paths import Place, require_root
from sensorgraph_flows.monitoring import outbox
from sensorgraph_flows.monitoring.incoming import new_files, score_file


@flow(name="sensorgraph-score", persist_result=False)
def score_incoming(workspace: str = ".") -> int:
    """data/incoming/<asset>/ -> data/scored/<asset>/. Returns how many files were scored."""
    root, scored, failures = require_root(Path(workspace)), 0, []
    with exclusively(root, "scoring run"):
        for place in (Place(root, asset) for asset in Params.load(root / "params.yaml").assets):
            for file in new_files(place):
                try:
                    score_file(place, file)
                    scored += 1
                except SensorgraphError as error:
                    failures.append(str(error))
            try:
                for message in outbox.waiting(place):
                    outbox.deliver(message)
            except SensorgraphError as error:
                failures.append(str(error))
    get_run_logger().info("Scored %d files.", scored)
    if failures:
        raise SensorgraphError("\n".join(failures))
    return scored
