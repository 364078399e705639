"""The command line. Commands import what they need when they run, so that `--help` is instant."""

import io
import logging
import sys

import typer

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.version import __version__
from sensorgraph_flows import garbage_collection
from sensorgraph_flows.cli import (
    assets,
    experiments,
    files,
    incidents,
    pipeline,
    registry,
    services,
    silences,
    upkeep,
)
from sensorgraph_flows.cli.terminal import printable

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    *(pipeline.init, pipeline.run, files.inspect, files.score, files.metrics, files.report),
    *(
        incidents.incidents,
        incidents.mark,
        silences.maintenance,
        silences.silences,
        silences.withdraw,
    ),
    *(incidents.backtest, experiments.tune, experiments.results),
    *(registry.models, registry.promote, registry.rollback, services.schedule),
    *(services.monitor, services.serve, services.demo, services.ui),
    *(upkeep.status, upkeep.prune, pipeline.upgrade),
):
    app.command()(command)
app.add_typer(assets.app, name="asset")
app.command(hidden=True)(pipeline.stage)


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_show_version, is_eager=True),
) -> None:
    """Learn the graph of relations between sensors, and raise an alarm when it breaks."""


def main() -> None:
    garbage_collection.relax()
    warnings, log = logging.StreamHandler(), logging.getLogger("sensorgraph")
    warnings.setFormatter(logging.Formatter("warning: %(message)s"))
    log.addHandler(warnings)
    log.propagate = False
    log.setLevel(logging.WARNING)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # a sensor's name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except SensorgraphError as error:
        where = (
            " Read settings go in params.yaml, or in --read KEY=VALUE."
            if "`read." in str(error)
            else ""
        )
        sys.exit(printable(f"error: {error}{where}"))
    except OSError as error:
        sys.exit(
            printable(
                f"error: {error.filename or 'system'}: {error.strerror or error}. "
                "Check the path and its permissions."
            )
        )
