"""Commands that rename and remove assets."""

import typer

from sensorgraph.workspace.paths import require_root
from sensorgraph_flows.cli.terminal import say

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Rename or remove an asset.")


@app.command()
def rename(old: str, new: str) -> None:
    """Rename an asset. It keeps its versions, incidents, verdicts and rows, and nothing is trained
    again.
    """
    from sensorgraph_flows.assets import changes

    changes.rename(require_root(), old, new)
    say(f"{old} is now {new}. Run `sensorgraph run`, and commit the workspace.")


@app.command()
def remove(name: str) -> None:
    """Retire an asset.

    Its rows, incidents and versions are kept aside, and its name is free again.
    """
    from sensorgraph_flows.assets import changes

    folder, model = changes.remove(require_root(), name)
    say(
        f"{name} is removed. Its rows and incidents are in {folder}, and its versions are "
        f"registered as {model}."
    )
