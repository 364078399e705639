"""Start a Prefect server inside the workspace, for when Prefect's settings name none.

It is Prefect's own app. Starting it here lets Dask workers share it, and ends it even if its parent
is killed.
"""

import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.workspace.paths import PRIVATE
from sensorgraph_flows import garbage_collection

START_SECONDS = 180


@contextmanager
def prefect_api(root: Path, scheduling_port: int | None = None) -> Iterator[Callable[[], None]]:
    """Enter this before importing Prefect.

    It yields a function that waits until the server answers.

    With a port, the server also runs schedules and the web interface.
    """
    if configured := configured_url():
        os.environ["PREFECT_API_URL"] = configured
        yield lambda: None if "prefect.cloud" in configured else _wait(configured, None, 0)
        return
    home = root / PRIVATE / "prefect"
    home.mkdir(parents=True, exist_ok=True)
    try:
        listener = socket.create_server(("127.0.0.1", scheduling_port or 0))
    except OSError:
        raise SensorgraphError(
            f"port {scheduling_port} is taken. Pass another --port, or set PREFECT_API_URL."
        ) from None
    url = f"http://127.0.0.1:{listener.getsockname()[1]}/api"
    os.environ.update(PREFECT_HOME=str(home), PREFECT_API_URL=url)
    command = [
        sys.executable,
        "-m",
        __name__,
        str(listener.fileno()),
        "temporary" if scheduling_port is None else "full",
    ]
    with listener, (home / "server.log").open("w") as log:
        server = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )
    with server:
        yield lambda: _wait(url, home / "server.log", START_SECONDS)


@cache
def configured_url() -> str | None:
    return os.environ.get("PREFECT_API_URL") or _url_in_settings()


def _url_in_settings() -> str | None:
    """Find the server's URL in a profile or a settings file.

    Prefect reads those once, so another process is asked.
    """
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    files = [
        os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml"),
        "prefect.toml",
        "pyproject.toml",
        ".env",
    ]
    texts = (file.read_text(errors="replace") for file in map(Path, files) if file.is_file())
    if not any(
        re.search(r"PREFECT_API_URL|\[(tool\.prefect\.)?api\]|api\.url", text) for text in texts
    ):
        return None
    program = (
        "from prefect.settings import get_current_settings; "
        "print(get_current_settings().api.url or '')"
    )
    asked = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    if asked.returncode:
        raise SensorgraphError(
            f"Prefect cannot read its settings: {asked.stderr.strip().splitlines()[-1]}"
        )
    return asked.stdout.strip() or None


def _wait(url: str, log: Path | None, seconds: float) -> None:
    import httpx

    try:
        httpx.get(f"{url.rstrip('/')}/health", timeout=seconds or 10, trust_env=log is None)
    except httpx.HTTPError as error:
        remedy = (
            f"See {log}."
            if log
            else "Check PREFECT_API_URL, in the environment or in `prefect config view`, or "
            "unset it."
        )
        raise SensorgraphError(
            f"{url}: the Prefect server does not answer ({error}). {remedy}"
        ) from None


def _serve(descriptor: int, temporary: bool) -> None:
    def end_with_parent() -> None:
        os.read(0, 1)  # returns when the parent's end of the pipe closes
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    # A signal to the whole family must not take the server from a parent that needs it in order to
    # stop.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.SIG_IGN)
    garbage_collection.relax()
    import uvicorn
    from filelock import FileLock

    home = Path(os.environ["PREFECT_HOME"])
    starting = FileLock(home / "start.lock", thread_local=False)
    starting.acquire()
    if not (home / "ready").exists():  # a first start was cut short, and its schema is half made
        for file in home.glob("prefect.db*"):
            file.unlink()
    elif (home / "ready").read_text() == version("prefect") and (home / "prefect.db").exists():
        # finding none takes a second
        os.environ.setdefault("PREFECT_SERVER_DATABASE_MIGRATE_ON_START", "false")
    if temporary:
        os.environ["PREFECT_SERVER_UI_ENABLED"] = os.environ[
            "PREFECT_SERVER_REGISTER_BLOCKS_ON_START"
        ] = "false"
        # 0.2 MB a run, which nobody would see
        os.environ["PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED"] = "false"
    os.environ.setdefault("PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED", "events,orphans")
    from prefect.server.api.server import create_app

    server = uvicorn.Server(
        uvicorn.Config(create_app(ephemeral=temporary, final=True), log_level="error")
    )

    server.handle_exit = lambda *_: None  # type: ignore[method-assign]

    def mark_ready() -> None:
        while not server.started:
            time.sleep(0.05)
        (home / "ready").write_text(version("prefect"))
        starting.release()

    threading.Thread(target=mark_ready, daemon=True).start()
    server.run([socket.socket(fileno=descriptor)])


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2] == "temporary")
