"""Commands that tune a detector, and compare detectors."""

from typing import Annotated, Any

from typer import Argument, Option

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.workspace.paths import require_root
from sensorgraph_flows.cli.flows import Cluster, Workers, running_a_flow
from sensorgraph_flows.cli.terminal import AsJson, Asset, say, show_json, show_table

SHOWN = ("auc_pr", "f1", "pa_f1")


def tune(
    detector: Annotated[str, Argument()],
    asset: Asset = None,
    trials: Annotated[
        int, Option(min=1, help="In all, with those of an earlier search that this one resumes.")
    ] = 20,
    seeds: Annotated[int, Option(min=1, help="To report the result over.")] = 3,
    workers: Workers = None,
    cluster: Cluster = None,
    as_json: AsJson = False,
) -> None:
    """Search a detector's parameters without labels, and print the lines for params.yaml.

    It registers nothing.
    """
    from sensorgraph.params import Params

    root = require_root()
    params = Params.load(root / "params.yaml")
    asset = params.only_asset(asset)
    with running_a_flow(root, workers, cluster) as wait:
        from sensorgraph_flows.tuning import flow

        flow.search_space(params, asset, detector)  # so that a mistake does not wait for the server
        wait()
        result = flow.tune(detector, str(root), asset, trials, seeds, workers, cluster)
    if as_json:
        return show_json(result)
    _show_tuning(result, has_several_assets=len(params.assets) > 1)


def _show_tuning(result: dict[str, Any], has_several_assets: bool) -> None:
    import yaml

    chosen, shown = (
        "{labels} faults from {start} to {end}".format(**rows) for rows in result["rows"].values()
    )
    failed, reported = sum(trial["value"] is None for trial in result["trials"]), result["reported"]
    say(
        f"{len(result['trials'])} trials{f', of which {failed} failed,' * bool(failed)} were "
        f"judged on {chosen}."
    )
    say(f"These figures are on {shown}, which played no part in that.\n")
    rows = (
        [
            name,
            f"{own['mean']:.3f}",
            own["deviation"] and f"{own['deviation']:.3f}",
            *(f"{x:.3f}" for x in own["values"]),
        ]
        for name, own in reported.items()
    )
    seeds = [f"seed {number + 1}" for number in range(len(reported["present"]["values"]))]
    show_table(["parameters", f"mean {result['metric']}", "standard deviation", *seeds], rows)
    if "tuned" not in reported:
        return say(
            "\nNo trial did better than the present parameters. Keep them, or raise --trials."
        )
    gain = reported["tuned"]["mean"] - reported["present"]["mean"]
    is_clear = gain > max(own["deviation"] or 0 for own in reported.values())
    verdict = (
        ""
        if is_clear
        else " That is no clear gain, so you may as well keep the present parameters."
    )
    say(f"\nTuning changes it by {gain:+.3f}.{verdict} For params.yaml:\n")
    lines = {"models": {result["detector"]: result["parameters"]}}
    nested = {"assets": {result["asset"]: lines}} if has_several_assets else lines
    say(yaml.safe_dump(nested, sort_keys=False).rstrip())


def results(
    metric: Annotated[
        list[str] | None, Option(help="Show this one. Repeatable.  [default: auc_pr, f1, pa_f1]")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show the last run's figures as detectors by assets, with their means, and what chance would
    score.
    """
    from sensorgraph.evaluation.metrics import figure
    from sensorgraph.params import Params
    from sensorgraph_flows.results import METRICS, results_of

    if unknown := [name for name in metric or () if name not in METRICS]:
        raise SensorgraphError(
            f"--metric: there is no {unknown[0]!r}. Use one of {', '.join(METRICS)}."
        )
    root = require_root()
    found = results_of(root, Params.load(root / "params.yaml"))
    if as_json:
        return show_json(found)

    def cell(name: str, figures: dict[str, Any]) -> str:
        value, chance = (figures.get(key) for key in (name, f"random_{name}"))
        has_chance = chance is not None and name != "false_alarm_rate"
        return figure(name, value) + f" ({figure(name, chance)})" * has_chance

    heads = [
        asset + "*" * (about["labels"] == "injected") for asset, about in found["assets"].items()
    ]
    for name in metric or SHOWN:
        rows = (
            [
                detector,
                *(cell(name, own["assets"].get(asset, {})) for asset in found["assets"]),
                cell(name, own["mean"]),
            ]
            for detector, own in found["detectors"].items()
        )
        show_table([name, *heads, "mean"], rows)
        say()
    say(
        "In brackets is chance: random scores that alarm as often on normal rows as that detector "
        "does."
    )
    if any(head.endswith("*") for head in heads):
        say("* has no labelled faults, so these are injected ones.")
