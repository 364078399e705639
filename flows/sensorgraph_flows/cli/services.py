"""Commands that keep running."""

import ipaddress
import os
import socket
import sys
import threading
from typing import Annotated

from typer import Option

from sensorgraph.errors import SensorgraphError
from sensorgraph.workspace.paths import require_root
from sensorgraph_flows.cli.pipeline import Cluster, Workers
from sensorgraph_flows.cli.terminal import say

TOKEN = "SENSORGRAPH_TOKEN"


def schedule(
    cron: Annotated[str | None, Option(help="When to retrain, such as '0 2 * * *'.")] = None,
    score_cron: Annotated[str | None, Option(help="When to score new files in data/incoming/<asset>/.")] = None,
    timezone: Annotated[str, Option(help="The zone of both schedules.")] = "UTC",
    port: Annotated[int, Option(min=0, max=65535, help="For the local server, unless Prefect is set to one.")] = 4200,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Serve the flows as Prefect deployments, until stopped."""
    from sensorgraph.params import Params
    from sensorgraph_flows.scheduling.prefect_server import prefect_api

    root = require_root()
    Params.load(root / "params.yaml")
    if not (cron or score_cron):
        raise SensorgraphError("there is nothing to schedule. Pass --cron, --score-cron or both.")
    with prefect_api(root, port) as wait:
        from sensorgraph_flows.scheduling.deployments import deployments, serve_all

        planned = deployments(root, cron, score_cron, timezone, workers, cluster)
        wait()
        say(f"Prefect: {os.environ['PREFECT_API_URL'].removesuffix('/api')}. Stop with Ctrl-C.")
        serve_all(root, planned)


def serve(
    host: Annotated[str, Option(help=f"Beyond loopback, {TOKEN} must be set.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535)] = 8000,
    poll: Annotated[float, Option(min=0.1, help="Seconds between looks at the champion alias.")] = 5.0,
) -> None:
    """Score rows over HTTP with each asset's champion."""
    root, token = require_root(), os.environ.get(TOKEN)
    if not token and not _is_loopback(host):
        raise SensorgraphError(
            f"--host {host} is open to the network. Set {TOKEN}, which clients then send as a bearer token."
        )
    import uvicorn

    from sensorgraph.params import Params
    from sensorgraph_flows.service.app import create_app
    from sensorgraph_flows.service.champions import Champions

    champions = Champions(root, list(Params.load(root / "params.yaml").assets))
    champions.refresh()
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise SensorgraphError(
            f"cannot listen on {host}:{port}: {error.strerror}. Pass another --host or --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    threading.Thread(target=champions.follow, args=[poll], daemon=True).start()
    say(f"Serving {', '.join(champions.assets)} on http://{host}:{listener.getsockname()[1]} (see /openapi.json)")
    uvicorn.Server(uvicorn.Config(create_app(champions, token), log_level="warning")).run([listener])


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
    options = ["--backend-store-uri", uri, "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", "server", "--no-serve-artifacts", *options])
