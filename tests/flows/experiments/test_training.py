"""A training can be watched, stopped and resumed."""

import signal
import subprocess
import time

from tests.workspaces import shared_prefect, wait_for


def test_a_training_shows_its_losses_and_survives_a_kill_and_ctrl_c_to_the_same_bytes(workspace):
    workspace.set(
        detectors=["gdn"], models={"gdn": {"epochs": 40, "patience": 40, "epoch_windows": 1024}}
    )
    workspace.env = shared_prefect()

    def runs(condition="tags.detector = 'gdn'"):
        with workspace.registry.client() as client:
            return workspace.registry.runs(client, "plant", condition)

    def epochs(run):
        with workspace.registry.client() as client:
            return [
                one.step for one in client.get_metric_history(run.info.run_id, "validation_loss")
            ]

    def with_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a test run in the background ignores it

    for number, (stop, epoch) in enumerate([(signal.SIGKILL, 2), (signal.SIGINT, 12)], 1):
        with workspace.started(
            "sensorgraph", "run", stderr=subprocess.PIPE, preexec_fn=with_ctrl_c
        ) as process:
            wait_for(
                lambda: len(found := runs()) == number and len(epochs(found[0])) >= epoch,  # noqa: B023
                every=0.05,
            )
            assert runs()[0].info.status == "RUNNING"
            process.send_signal(stop)
            start = time.monotonic()
            assert process.wait() != 0 and time.monotonic() - start < 10
            assert stop == signal.SIGKILL or b"Traceback" not in process.stderr.read()
    assert [run.info.status for run in runs("")[:4]] == ["KILLED"] * 4  # with the two retrainings
    assert len(epochs(runs()[0])) < 40 and list(
        workspace.root.glob(".sensorgraph/state/plant/gdn/checkpoints/*")
    )

    workspace.run()
    finished = runs()[0]
    assert epochs(finished) == list(range(1, 41)) and "auc_pr" in finished.data.metrics
    assert (finished.data.tags["device"], finished.data.tags["precision"]) == ("cpu", "float32")
    assert "validation_loss" in workspace.call(
        "dvc", "plots", "show", "--json", "artifacts/plant/gdn/curve.csv"
    )
    resumed = workspace.outputs()
    workspace.cli("stage", "train", "plant", "gdn")
    assert workspace.outputs() == resumed

    workspace.set(models={"gdn": {"rate": 1e30}})
    workspace.run(ok=False)
    assert runs()[0].info.status == "FAILED" and "non-finite" in runs()[0].data.tags["failure"]
