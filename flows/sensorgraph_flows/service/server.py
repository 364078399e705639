"""Listen, and serve until stopped."""

import gc
import socket
from contextlib import suppress
from pathlib import Path

import uvicorn

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.params import Params
from sensorgraph_flows.service.app import create_app
from sensorgraph_flows.service.served_assets import ServedAssets


class Server:
    def __init__(self, host: str, port: int) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self.listener = socket.create_server((host, port), family=family)
        except OSError as error:
            raise SensorgraphError(
                f"cannot listen on {host}:{port}: {error.strerror}. Pass another --host or --port."
            ) from None
        self.listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.host = host
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self.listener.getsockname()[1]}"

    def prepare(self, root: Path, token: str | None, poll: float) -> ServedAssets:
        """Load the champions and create the app."""
        served = ServedAssets(root, list(Params.load(root / "params.yaml").assets))
        served.refresh()
        # A page should not be the first to wait for the ledger's check, or for MLflow to load.
        with suppress(SensorgraphError):
            served.ledger.count(served.assets[0])
            if not served.registry.remote:
                served.registry.listing(served.assets[0])
        served.start(poll)
        self.app = create_app(served, token, [self.host])
        return served

    def run(self) -> None:
        # or a collection would now and then hold up a request, to look through all that was
        # imported
        gc.freeze()
        uvicorn.Server(uvicorn.Config(self.app, log_level="warning")).run([self.listener])
