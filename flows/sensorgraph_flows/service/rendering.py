"""Render a page. All that it loads comes from this server, and users' text is escaped wherever it
lands.
"""

import hashlib
import json
import re
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
from fastapi import Request
from fastapi.responses import HTMLResponse
from markupsafe import Markup, escape

from sensorgraph.core.errors import counted
from sensorgraph.core.text.local_time import when
from sensorgraph.report.formats import FILTERS

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src data: blob:; "
    "connect-src 'self'; frame-ancestors 'none'; form-action 'self'; base-uri 'none'"
)
HEADERS = {
    "Content-Security-Policy": POLICY,
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
PLOTLY = "plotly.js"
STATIC = dict.fromkeys(
    ("report.css", "figures.js", "graph.js"), "sensorgraph.report"
) | dict.fromkeys(
    ("console.css", "console.js", "lists.js", "plots.js"), "sensorgraph_flows.service"
)


def is_page(request: Request) -> bool:
    return request.method == "GET" and (
        request.url.path == "/" or request.url.path.startswith("/console/")
    )


def page(request: Request, name: str, status: int = 200, **content: Any) -> HTMLResponse:
    """Render a page. Its links start from `root`, which is relative, so they hold under a proxy's
    path prefix.
    """
    root, state = "../" * (request.url.path.count("/") - 1) or "./", request.app.state
    shared = {"root": root, "has_token": state.has_token, "demo": state.served.demo}
    return HTMLResponse(
        _templates().get_template(f"{name}.html").render(content | shared), status, HEADERS
    )


@cache
def static_file(name: str) -> bytes:
    if name in STATIC:
        return (files(STATIC[name]) / "templates" / name).read_bytes()
    from plotly.offline import get_plotlyjs

    return str(get_plotlyjs()).encode()


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.ChoiceLoader(
        list(map(jinja2.PackageLoader, ("sensorgraph_flows.service", "sensorgraph.report")))
    )
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= FILTERS | {
        "when": when,
        "ago": _ago,
        "amount": _amount,
        "with_code": _with_code,
    }
    environment.filters |= {"dumps": json.dumps, "sparkline": _sparkline, "breakable": _breakable}
    # A browser keeps the files for a day, so changed ones get another address.
    environment.globals["version"] = hashlib.sha256(b"".join(map(static_file, STATIC))).hexdigest()[
        :8
    ]
    return environment


def _ago(seconds: int) -> str:
    for unit, size in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * size:
            return f"{counted(seconds // size, unit)} ago"
    return f"{max(seconds, 0)} s ago"


def _amount(value: float | str | None, kind: str = "") -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:.{12 if kind == 'offset' else 4}g}" + {"counter": " /s", "growth": " /day"}.get(
        kind, ""
    )


def _with_code(text: str) -> Markup:
    """Escape a message, and set what it has in backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _breakable(text: str) -> Markup:
    """Escape a text, and let a long name break after a dot or the like, rather than within a
    word.
    """
    return Markup("<wbr>").join(re.split(r"(?<=[._/:-])(?=[^\W\d])", text))


def _sparkline(values: list[float | None], scatter: float | None) -> str:
    """Return an SVG path in a box of 100 by 24, which spans at least two scatters either way, so
    noise looks small.
    """
    size = max([2 * (scatter or 0), *(abs(value) for value in values if value)]) or 1
    path, is_drawing = [], False
    for day, value in enumerate(values):
        if value is not None:
            x, y = 100 * day / max(len(values) - 1, 1), 12 - 11 * value / size
            path.append(f"L{x:.1f} {y:.1f}" if is_drawing else f"M{x:.1f} {y:.1f}h0")
        is_drawing = value is not None
    return "".join(path)
