"""Put a run's result in words, for the terminal and for Prefect."""

from sensorgraph.core.errors import listed
from sensorgraph.core.types import Json

SHOWN = 5  # of a list


def cells(row: Json) -> list[str]:
    def figure(name: str, value: float | None) -> str:
        return "n/a" if value is None else f"{value:.2%}" if name == "false_alarm_rate" else f"{value:.3f}"

    return [value if name == "detector" else figure(name, value) for name, value in row.items()]


def sentences(summary: Json) -> list[str]:
    champion, challenger = (
        "version {version} ({detector})".format(**summary[role]) for role in ("champion", "entrant")
    )
    said = [f"Champion: {champion}; {summary['why']}."]
    if challenger != champion:
        said.append(f"Challenger: {challenger}, {summary['decision']}; {summary['reason']}.")
    if (name := summary.get("model_name", summary["asset"])) != summary["asset"]:
        said.append(f"Another workspace has registered {summary['asset']!r}, so this one's model is {name!r}.")
    said += _of_incidents(summary["incidents"])
    # A summary that an earlier release stored has none of these five.
    said += summary.get("coverage", [])
    if summary.get("budget_doubt"):
        said.append(summary["budget_doubt"])
    if kinds := [f"{sensor!r} is {kind}" for sensor, kind in summary.get("kinds", {}).items()]:
        said.append(f"Kinds of signal: {_some(kinds)}. `prepare.kinds` overrides them.")
    if summary.get("habits"):
        said.append(f"Habits: {_some(summary['habits'])}.")
    if summary.get("set_aside"):
        said.append(summary["set_aside"])
    if summary["drift"]:
        said.append(f"Drifted since the previous training: {listed(summary['drift'])}.")
    if periods := summary["alarm_periods"]:
        said.append(
            f"{periods} periods that were under alarm stay out of training (data/review/{summary['asset']}.json). "
            "If one was normal, add it to `prepare.accept`."
        )
    warnings = summary["warnings"]
    return (
        said
        + [f"Warning: {text}" for text in warnings[:3]]
        + [f"The report has {len(warnings) - 3} more warnings."] * (len(warnings) > 3)
    )


def _some(items: list[str]) -> str:
    return "; ".join(items[:SHOWN]) + f"; and {len(items) - SHOWN} more" * (len(items) > SHOWN)


def _of_incidents(state: Json) -> list[str]:
    said = []
    if count := state["unanswered"]:
        said.append(
            f"Incidents without a verdict: {count}, of which {state['open']} open. "
            "List them with `sensorgraph incidents`, and answer with `sensorgraph mark`."
        )
        said += [f"- {one['id']}, {one['kind']}, from {one['start']}: {one['summary']}." for one in state["newest"]]
    if state["not_yet_learned"]:
        said.append(
            f"The champion has not yet learned the change {listed(state['not_yet_learned'])}. That takes 100 rows of "
            "the new behaviour in the history, outside any other incident, and a promotion."
        )
    return said
