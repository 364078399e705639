"""Commands that keep running."""

import ipaddress
import os
import signal
import sys
import tempfile
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.workspace.paths import require_root
from sensorgraph_flows.cli.flows import Assets, Cluster, Workers
from sensorgraph_flows.cli.terminal import say

TOKEN = "SENSORGRAPH_TOKEN"


def schedule(
    cron: Annotated[str | None, Option(help="When to retrain, such as '0 2 * * *'.")] = None,
    score_cron: Annotated[
        str | None, Option(help="When to score new files in data/incoming/<asset>/.")
    ] = None,
    timezone: Annotated[str, Option(help="The zone of both schedules.")] = "UTC",
    port: Annotated[
        int, Option(min=0, max=65535, help="For the local server, unless Prefect is set to one.")
    ] = 4200,
    workers: Workers = None,
    cluster: Cluster = None,
    assets: Assets = None,
) -> None:
    """Serve the flows as Prefect deployments, until stopped."""
    from sensorgraph.params import Params
    from sensorgraph_flows.scheduling.prefect_server import prefect_api

    root = require_root()
    Params.load(root / "params.yaml").chosen_assets(assets)
    if not (cron or score_cron):
        raise SensorgraphError("there is nothing to schedule. Pass --cron, --score-cron or both.")
    with prefect_api(root, port) as wait:
        from sensorgraph_flows.scheduling.deployments import deployments, serve_all

        planned = deployments(root, cron, score_cron, timezone, workers, cluster, assets)
        wait()
        say(f"Prefect: {os.environ['PREFECT_API_URL'].removesuffix('/api')}. Stop with Ctrl-C.")
        serve_all(root, planned)


def serve(
    host: Annotated[str, Option(help=f"Beyond loopback, {TOKEN} must be set.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535)] = 8000,
    poll: Annotated[
        float, Option(min=0.1, help="Seconds between looks at the champion alias.")
    ] = 5.0,
) -> None:
    """Serve the console, and score rows over HTTP with each asset's champion."""
    root, token = require_root(), os.environ.get(TOKEN)
    if not token and not _is_loopback(host):
        raise SensorgraphError(
            f"--host {host} is open to the network. "
            f"Set {TOKEN}, which clients then send as a bearer token."
        )
    from sensorgraph_flows.service.server import Server

    server = Server(host, port)
    assets = server.prepare(root, token, poll).assets
    say(f"Serving {listed(assets)} on {server.url} (the console; routes are in /openapi.json)")
    server.run()


def monitor(
    once: Annotated[bool, Option("--once", help="Take what is there now, and end.")] = False,
) -> None:
    """Fetch new rows from each asset's source and data/incoming, score and keep them, and tell of
    incidents.
    """
    from sensorgraph.params import Params
    from sensorgraph_flows.monitoring.monitor import Monitor

    root = require_root()
    monitoring = Monitor(root, Params.load(root / "params.yaml"), say)
    if once:
        problems = monitoring.once()
        say(f"New rows: {monitoring.rows:,}.")
        raise Exit(1 if problems else 0)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: monitoring.stopped.set())
    say(f"Monitoring {listed(monitoring.assets)}. Stop with Ctrl-C.")
    monitoring.run()


def demo(
    folder: Annotated[
        Path | None, Argument(metavar="[DIR]", help="Keep its workspace here.")
    ] = None,
    port: Annotated[int, Option(min=0, max=65535)] = 8000,
) -> None:
    """Run the simulated plant live, with the monitor and the console.

    It retrains when you answer an incident.
    """
    from sensorgraph_flows.demo import run_demo

    if folder and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise SensorgraphError(f"{folder} is not empty. Choose a new folder.")
    for number in (signal.SIGINT, signal.SIGTERM):  # so that it tidies up
        signal.signal(number, lambda *_: sys.exit(0))
    with tempfile.TemporaryDirectory(prefix="sensorgraph-", ignore_cleanup_errors=True) as scratch:
        run_demo((folder or Path(scratch) / "demo").resolve(), port, say)


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def ui(port: Annotated[int, Option(min=1, max=65535)] = 5000) -> None:
    """Serve MLflow's web interface on this workspace's registry."""
    from sensorgraph.registry.store import Registry

    uri = Registry(require_root()).uri
    if uri.startswith("http"):
        return say("MLFLOW_TRACKING_URI names a server. Open that address in a browser.")
    say(f"MLflow: http://127.0.0.1:{port}. Stop with Ctrl-C.")
    options = [
        "--backend-store-uri",
        uri,
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--workers",
        "1",
    ]
    os.execv(
        sys.executable, [sys.executable, "-m", "mlflow", "server", "--no-serve-artifacts", *options]
    )
