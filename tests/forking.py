"""Start `sensorgraph` commands by forking a process that has already imported the large libraries.

Most of a short command's time goes on importing MLflow, Great Expectations and DVC. A forked
command is still a process of its own, with its caller's arguments, folder, environment and streams,
and it imports all of our code afresh.
"""

import atexit
import gc
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path

# Prefect is not among them, as it reads its settings on import.
LIBRARIES = [
    "great_expectations",
    "mlflow.pyfunc",
    "mlflow.store.tracking.sqlalchemy_store",
    "dvc.repo",
]
CLIENT = """#!{python} -IS
import json, os, socket, sys
connection = socket.socket(socket.AF_UNIX)
connection.connect({address!r})
socket.send_fds(connection, [b"\\n"], [0, 1, 2])
connection.sendall(json.dumps([sys.argv, os.getcwd(), dict(os.environ)]).encode() + b"\\n")
sys.exit(int(connection.recv(16)))
"""


@cache
def forking_bin():
    """Return a folder with such a `sensorgraph` command, to put first on the PATH."""
    folder = Path(tempfile.mkdtemp(prefix="forking-"))
    address = str(folder / "socket")
    (folder / "sensorgraph").write_text(CLIENT.format(python=sys.executable, address=address))
    (folder / "sensorgraph").chmod(0o755)
    server = subprocess.Popen(
        [sys.executable, "-P", __file__, address], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    atexit.register(shutil.rmtree, folder)
    atexit.register(server.communicate)  # which closes its input
    assert server.stdout.readline() == b"ready\n"
    return folder


def preload():
    # it sets the variables that those libraries read on import
    import_module("sensorgraph.registry")
    sys.modules["polars"] = None  # it starts threads, which a fork would lose
    for library in LIBRARIES:
        import_module(library)
    for name in [name for name in sys.modules if name.startswith(("polars", "sensorgraph"))]:
        del sys.modules[name]
    gc.freeze()


def serve(address):
    """Serve until the input closes. It returns only in a forked command."""
    listener = socket.create_server(address, family=socket.AF_UNIX)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    print("ready", flush=True)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        with listener.accept()[0] as connection:
            if os.fork():
                continue
            listener.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            if command := os.fork():
                connection.sendall(b"%d" % os.waitstatus_to_exitcode(os.waitpid(command, 0)[1]))
                os._exit(0)
            return become_the_caller(connection)
    os._exit(0)


def become_the_caller(connection):
    for number, descriptor in enumerate(socket.recv_fds(connection, 1, 3)[1]):
        os.dup2(descriptor, number)
        os.close(descriptor)
    sys.argv, folder, variables = json.loads(connection.makefile().readline())
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)


if __name__ == "__main__":
    preload()
    serve(sys.argv[1])
    import_module("sensorgraph_flows.cli").main()
