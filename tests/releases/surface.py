"""The public surface as lines of text.

A release pins the lines whose names its manual shows. A later release may add lines, and loses one
only with an upgrade step in the changelog.
"""

import inspect
import re
import typing
from pathlib import Path

import numpy as np
import typer
from pydantic import BaseModel

import sensorgraph
from sensorgraph.detectors.settings import PARAMETERS
from sensorgraph.params import AssetSettings
from sensorgraph_flows import retraining, scoring
from sensorgraph_flows.cli import app
from sensorgraph_flows.service.app import create_app
from sensorgraph_flows.service.served_assets import ServedAssets

DEVELOPER_PAGES = {"architecture.md", "benchmarks.md"}
NAMED_BY_WORKSPACES = ("flow ", "command sensorgraph stage ")  # in prefect.yaml and dvc.yaml
NAME = r"(?:--)?[A-Za-z_][\w-]*"
GRAMMAR = {"takes", "needs", "at", "argument", "column", "field", "Model", "models"}

# The members that docs/python.md names.
MEMBERS = {
    "Model": [
        *("score", "explain", "incidents", "expected", "graph_during", "save", "stream"),
        *("sensors", "threshold", "graph", "habits", "coverage"),
    ],
    "Model.graph": [
        "sensors",
        "processes",
        "edges",
        "delays",
        "to_data",
        "write_graphml",
        "changes_since",
        "views",
        "view",
        "codes",
    ],
    "Model.stream()": ["push", "flush", "events", "incidents"],
}


def surface():
    return sorted({*commands(), *keys(), *routes(), *python_names(), *flows()})


def user_manual():
    repository = Path(__file__).parents[2]
    pages = [repository / "README.md", *(repository / "docs").glob("*.md")]
    return "\n".join(page.read_text() for page in pages if page.name not in DEVELOPER_PAGES)


def documented(lines, manual):
    """Select the lines whose names all appear as code in the text of a manual."""
    code = re.findall(r"```.*?```|`[^`\n]+`", manual, re.DOTALL)
    shown = set(re.findall(NAME, " ".join(code))) | GRAMMAR
    shown |= {f"random_{name}" for name in shown}  # the manual gives this as a prefix
    return [
        line
        for line in lines
        if line.startswith(NAMED_BY_WORKSPACES)
        or set(re.findall(NAME, line.partition(" ")[2])) <= shown
    ]


def commands():
    main = typer.main.get_command(app)
    below = {f"asset {name}": command for name, command in main.commands["asset"].commands.items()}
    for name, command in {"": main, **main.commands, **below}.items():
        prefix = f"command sensorgraph {name}".strip()
        arguments = [option for option in command.params if option.param_type_name == "argument"]
        yield f"{prefix} needs {sum(option.required for option in command.params)}"
        for position in range(len(arguments)):
            yield f"{prefix} takes argument {position}"
        for option in command.params:
            if option not in arguments:
                for flag in option.opts + option.secondary_opts:
                    yield f"{prefix} {flag} takes {0 if option.is_flag else option.nargs}"


def keys():
    yield from _keys_of(AssetSettings, "key ")
    for name, parameters in PARAMETERS.items():
        yield f"detector {name}"
        yield from _keys_of(parameters, f"key models.{name}.")


def _keys_of(schema, prefix):
    for name, field in schema.model_fields.items():
        yield prefix + name
        yield from _choices(field.annotation, prefix + name)


def _choices(annotation, key):
    if typing.get_origin(annotation) is typing.Literal:
        yield from (f"{key}: {choice}" for choice in typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield from _keys_of(annotation, f"{key}.")
    else:
        for part in typing.get_args(annotation):
            yield from _choices(part, key)


def routes():
    schema = create_app(ServedAssets(None, []), None).openapi()
    for path, methods in schema["paths"].items():
        yield from (f"route {method.upper()} {path}" for method in methods)
    for name in ("Rows", "Scored", "ScoredRow", "Verdict", "Promotion", "Rollback"):
        yield from (
            f"body field {field}" for field in schema["components"]["schemas"][name]["properties"]
        )


def python_names():
    history = np.random.default_rng(0).normal(size=(300, 2))
    model = sensorgraph.fit(history)
    for name in sensorgraph.__all__:
        yield from _callable(f"python sensorgraph.{name}", getattr(sensorgraph, name))
    for owner, instance in zip(MEMBERS, (model, model.graph, model.stream())):
        for name in MEMBERS[owner]:
            yield from _callable(f"python {owner}.{name}", getattr(instance, name))

    faulty = history + 50 * (np.arange(300) > 250)[:, None]
    event = model.explain(faulty)[-1]
    yield from (f"score column {name}" for name in model.score(faulty).columns)
    yield from (f"expected column {name}" for name in model.expected(faulty).columns)
    yield from (f"event {name}" for name in event)
    yield from (f"event sensors.{name}" for name in event["sensors"][0])
    yield from (f"incident {name}" for name in model.incidents(faulty)[-1])
    metrics = sensorgraph.metrics([0, 1, 0, 1], [0.1, 0.9, 0.2, 0.8], [0, 1, 0, 1])
    yield from (f"metric {name}" for name in metrics if not name.endswith("_reason"))


def flows():
    for flow in (retraining.retrain, scoring.score_incoming):
        yield from _callable(
            f"flow {flow.name} at {flow.fn.__module__}.{flow.fn.__name__}", flow.fn
        )


def _callable(prefix, value):
    yield prefix
    if not inspect.isroutine(value):
        return
    parameters = inspect.signature(value).parameters.values()
    named = [parameter for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD]
    yield (
        f"{prefix} needs "
        f"{[parameter.name for parameter in named if parameter.default is parameter.empty]}"
    )
    for position, parameter in enumerate(parameters):
        place = f" at {position}" if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else ""
        yield f"{prefix} takes {parameter.name}{place}"
