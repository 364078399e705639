"""Start `sensorgraph` and `dvc` commands by forking a process that has done their imports.

Most of a short command's time goes on importing MLflow, Great Expectations, Prefect and PyTorch. A
forked command is still a process of its own, with its caller's arguments, folder, environment and
streams. Tests that depend on a real start ask for a `fresh` process.
"""

import atexit
import gc
import json
import os
import select
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

MODULES = [
    "sensorgraph.registry",  # first, as it sets the variables that the libraries read on import
    "sensorgraph.api",
    "sensorgraph.report.asset",
    "sensorgraph.stages.configure",
    "sensorgraph.stages.register",
    "sensorgraph.stages.validate",
    "sensorgraph_flows.cli",
    "sensorgraph_flows.status",
    "dvc.cli.parser",
    "dvc.repo.reproduce",
    "great_expectations",
    "mlflow.pyfunc",
    "mlflow.store.model_registry.sqlalchemy_store",
    "mlflow.store.tracking.sqlalchemy_store",
    "networkx",
    "rich.progress",
    "scipy.cluster.hierarchy",
    "scipy.signal",
    "scmrepo.git",
    "torch._dynamo",
]
# Prefect reads its settings on import, so these are loaded only for one set of them.
FLOW_MODULES = [
    "prefect.flow_engine",
    "prefect.task_engine",
    "sensorgraph_flows.retraining",
]
COMMANDS = ("sensorgraph", "dvc", "fork-server")
CLIENT = """#!{python} -IS
import json, os, socket, sys
connection = socket.socket(socket.AF_UNIX)
connection.connect({address!r})
socket.send_fds(connection, [b"\\n"], [0, 1, 2])
connection.sendall(json.dumps([sys.argv, os.getcwd(), dict(os.environ)]).encode() + b"\\n")
sys.exit(int(connection.recv(16)))
"""


@cache
def forking_bin(**prefect_settings):
    """Return a folder with such commands, to put first on the PATH.

    With `prefect_settings`, they have imported Prefect too, and must be called with those settings.
    """
    folder = Path(tempfile.mkdtemp(prefix="forking-"))
    address = str(folder / "socket")
    for name in COMMANDS:
        (folder / name).write_text(CLIENT.format(python=sys.executable, address=address))
        (folder / name).chmod(0o755)
    start = (
        [forking_bin() / "fork-server"] if prefect_settings else [sys.executable, "-P", __file__]
    )
    server = subprocess.Popen(
        [*start, address],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=folder,
        env=os.environ | prefect_settings,
    )
    atexit.register(shutil.rmtree, folder)
    atexit.register(server.communicate)  # which closes its input
    assert server.stdout.readline() == b"ready\n"
    return folder


def serve(modules):
    """Import some modules, and then run each caller's command until the input closes."""
    gc.disable()
    for module in modules:
        import_module(module)
    # Before it saves a model, MLflow takes a second to list the installed packages, once.
    import_module("mlflow.utils.requirements_utils").warn_dependency_requirement_mismatches(
        ["numpy"]
    )
    gc.freeze()
    gc.enable()
    listener = socket.create_server(sys.argv[1], family=socket.AF_UNIX)
    callers = {}  # by the descriptor of their command's process
    print("ready", flush=True)
    while sys.stdin not in (ready := select.select([listener, sys.stdin, *callers], [], [])[0]):
        for ended in callers.keys() & ready:
            process, connection = callers.pop(ended)
            os.close(ended)
            with connection, suppress(OSError):  # the caller may have been killed
                connection.sendall(b"%d" % os.waitstatus_to_exitcode(os.waitpid(process, 0)[1]))
        if listener in ready:
            connection = listener.accept()[0]
            if process := os.fork():
                callers[os.pidfd_open(process)] = process, connection
            else:
                listener.close()
                become_the_caller(connection)
                exit_without_teardown(run_command())
    os._exit(0)


def become_the_caller(connection):
    for number, descriptor in enumerate(socket.recv_fds(connection, 1, 3)[1]):
        os.dup2(descriptor, number)
        os.close(descriptor)
    sys.argv, folder, variables = json.loads(connection.makefile().readline())
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)


def run_command():
    """Run the command in `sys.argv`, and return its exit status."""
    import_module("sensorgraph.workspace.telemetry").switch_off()  # as the imports would have
    name = Path(sys.argv[0]).name
    if name == "fork-server":
        logging = Path(find_spec("sensorgraph_flows.cli").origin).with_name("logging.yaml")
        os.environ["PREFECT_LOGGING_SETTINGS_PATH"] = str(logging)
        serve(FLOW_MODULES)
    try:
        status = import_module("dvc.cli" if name == "dvc" else "sensorgraph_flows.cli").main()
    except SystemExit as exit:
        status = exit.code
    if isinstance(status, str):
        print(status, file=sys.stderr)
        return 1
    return status or 0


def exit_without_teardown(status):
    """Exit as Python does, but without freeing its objects, which would copy every shared page."""
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


if __name__ == "__main__":
    serve(MODULES)
