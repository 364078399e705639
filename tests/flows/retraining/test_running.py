"""Where a run's tasks go, and what it shows meanwhile."""

import os
import pty
import re
import subprocess
from contextlib import ExitStack, suppress

from distributed import Client, SchedulerPlugin

from sensorgraph.workspace.health import RETRAINING, LastRun
from sensorgraph.workspace.paths import AssetPaths
from tests.workspaces import free_port, shared_prefect


def test_on_a_cluster_a_network_trains_on_the_worker_with_a_gpu(workspace):
    workspace.set(detectors=["pca", "gdn"], train={"device": "auto"})
    port, quiet = free_port(), {"stderr": subprocess.DEVNULL}
    address = f"tcp://127.0.0.1:{port}"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        stack.enter_context(workspace.started("dask", "scheduler", "--port", port, *local, **quiet))
        for name, resources in {"plain": (), "gpu": ("--resources", "GPU=1")}.items():
            worker = (
                "dask",
                "worker",
                address,
                "--name",
                name,
                "--nthreads",
                1,
                "--no-nanny",
                *local,
                *resources,
            )
            stack.enter_context(workspace.started(*worker, **quiet))
        client = stack.enter_context(Client(address, timeout=120))
        client.wait_for_workers(2, timeout=120)

        class Placements(SchedulerPlugin):
            """Defined here, so that it travels to the scheduler whole."""

            def start(self, scheduler):
                self.scheduler = scheduler

            def transition(self, key, start, finish, *_, **__):
                if finish == "processing":
                    task = self.scheduler.tasks[key]
                    self.scheduler.log_event(
                        "placed", [bool(task.resource_restrictions), task.processing_on.name]
                    )

        client.register_plugin(Placements())
        steps = workspace.run("--cluster", address, alone=True)
        placed = [event for _, event in client.get_events("placed")]
    assert len(placed) == len(steps) and steps[-1] == "promote plant"
    assert [worker for wants_a_gpu, worker in placed if wants_a_gpu] == ["gpu"]
    assert "up to date" in workspace.call("dvc", "status")


def test_a_terminal_gets_one_display_with_the_time_left(workspace):
    workspace.set(calibration={"budget": 0.01})
    workspace.env = shared_prefect() | {"TERM": "xterm"}
    ours, theirs = pty.openpty()
    shown = b""
    with workspace.started("sensorgraph", "run", stdout=subprocess.DEVNULL, stderr=theirs) as run:
        os.close(theirs)
        with suppress(OSError):  # which is how a terminal ends
            while chunk := os.read(ours, 1 << 16):
                shown += chunk
        assert run.wait() == 0
    os.close(ours)
    assert re.search(rb"about \d+ s left", shown) and shown.count(b"\n") <= 1


def test_a_run_with_nothing_to_do_starts_no_server_and_counts_as_a_good_one(workspace):
    log = workspace.root / ".sensorgraph/prefect/server.log"
    paths = AssetPaths(workspace.root, "plant")
    log.unlink()
    before = LastRun.load(paths, RETRAINING).succeeded
    assert workspace.run(alone=True) == [] and "Champion: version 1" in workspace.output
    assert not log.exists() and LastRun.load(paths, RETRAINING).succeeded > before
