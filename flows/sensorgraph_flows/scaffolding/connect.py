"""Make an asset from a live source: check that it answers, settle its sensors' names, and fetch its
history.
"""

import os
import re
import shutil
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import natural_order
from sensorgraph.core.types import Json
from sensorgraph.history.journal import Journal
from sensorgraph.history.progress import COLLECT
from sensorgraph.history.row_store import RowStore
from sensorgraph.params import AssetSettings, check_asset
from sensorgraph.reading.settings import PLANT_SETTINGS, ReadSettings
from sensorgraph.sources.catalogue import kind_of, open_source
from sensorgraph.sources.contract import Client
from sensorgraph.sources.feed import Feed
from sensorgraph.sources.settings import SourceSettings
from sensorgraph.sources.urls import without_password
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.scaffolding.create import NewAsset
from sensorgraph_flows.scaffolding.fleet import by_asset_name

OPTIONS = {
    "sql": {"table", "where"},
    "prometheus": {"queries", "step"},
    "mqtt": {"topics", "step"},
    "opcua": {"nodes", "step", "security"},
}
FLAGS = {"queries": "--query", "topics": "--topic", "nodes": "--node"}
NODE_ID = re.compile(r"(ns|nsu|[isgb])=")
LEAST_ROWS = 1000  # in a history that is worth training on at once


def pairs(flag: str, given: Sequence[str]) -> dict[str, str]:
    found = {}
    for pair in given:
        name, equals, value = pair.partition("=")
        if not (equals and value and re.fullmatch(r"[^{}()=]+", name)) or name in found:
            raise SensorgraphError(
                f"{flag} {pair}: write it as NAME=..., with a name that no other has."
            )
        found[name.strip()] = value
    return found


def nodes(given: Sequence[str]) -> dict[str, str]:
    """Parse the `--node` options.

    One without a name is listed under its id, until the server has said its name.
    """
    return {node: node for node in given if NODE_ID.match(node)} | pairs(
        "--node", [node for node in given if not NODE_ID.match(node)]
    )


def assets_by_key(
    column: str, url: str, options: Json, reading: Json, scratch: Path, say: Callable[[str], None]
) -> list[NewAsset]:
    """Describe an asset for each value that a column of a SQL table has.

    They share one password's variable.
    """
    from sensorgraph.sources.sql.source import Sql

    source = _without_password(
        "database", url, {key: value for key, value in options.items() if value}, say
    )
    if kind_of(source["url"]) != "sql":
        raise SensorgraphError(
            "with --from, --each names a column of a SQL table. Add other sources one by one."
        )
    with closing(
        Sql(SourceSettings.parse(source, "--from"), Client("", None, ReadSettings()))
    ) as table:
        values = sorted(table.values_of(column), key=natural_order)
    url, where = source.pop("url"), source.get("where", {})
    return [
        asset_from_source(
            name, url, source | {"where": where | {column: value}}, reading, scratch, say
        )
        for name, value in by_asset_name((str(value), value) for value in values).items()
    ]


def asset_from_source(
    name: str, url: str, options: Json, reading: Json, scratch: Path, say: Callable[[str], None]
) -> NewAsset:
    """Connect to a source, and describe its asset.

    The history is fetched into `scratch` first, so that a source which fails leaves nothing behind.
    """
    source = _without_password(
        check_asset(name), url, {key: value for key, value in options.items() if value}, say
    )
    kind = kind_of(source["url"])
    if others := source.keys() - OPTIONS[kind] - {"url", "secret", "since"}:
        raise SensorgraphError(
            f"{FLAGS.get(other := others.pop(), f'--{other}')} is not for this kind of source."
        )
    ReadSettings.parse(reading, "--read")
    plant = {key: value for key, value in reading.items() if key in PLANT_SETTINGS or kind != "sql"}
    source |= (
        {"read": own} if (own := {key: reading[key] for key in reading if key not in plant}) else {}
    )

    client = Client("", None, ReadSettings.parse(plant, "--read"))
    with closing(open_source(SourceSettings.parse(source, "--from"), client)) as opened:
        source |= {key: value for key, value in opened.discover().items() if value}
    # it describes the plant, and so the history too
    if source.get("read", {}).pop("on_change", False):
        plant["on_change"] = True
    entry: Json = {"source": source} | ({"read": plant} if plant else {})
    paths = AssetPaths(scratch, name)
    rows = 0 if kind == "mqtt" else _fetch(paths, AssetSettings.parse(entry, "--from"), say)
    if rows < LEAST_ROWS:
        source["collect"] = COLLECT

    def write(raw: Path) -> None:
        (paths.raw / "train").mkdir(parents=True, exist_ok=True)
        shutil.copytree(paths.raw, raw)

    return NewAsset(name, entry, write)


def _without_password(asset: str, url: str, source: Json, say: Callable[[str], None]) -> Json:
    """Move a URL's password into the environment.

    It serves for this fetch, and is written nowhere.
    """
    if url.startswith("sqlite:///"):  # the workspace is elsewhere
        return {"url": f"sqlite:///{Path(url.removeprefix('sqlite:///')).resolve()}"} | source
    try:
        url, password = without_password(url)
    except ValueError as error:
        raise SensorgraphError(
            f"--from: {error}. Write it as SCHEME://USER:PASSWORD@HOST:PORT/DATABASE."
        ) from None
    if password is None:
        return {"url": url} | source
    variable = (
        source.get("secret") or f"SENSORGRAPH_{re.sub(r'[^A-Z0-9]', '_', asset.upper())}_SECRET"
    )
    os.environ[variable] = password
    say(f"The password is not stored. Set {variable} to it wherever the monitor runs.")
    return {"url": url} | source | {"secret": variable}


def _fetch(paths: AssetPaths, settings: AssetSettings, say: Callable[[str], None]) -> int:
    """Fetch a source's history, and return the number of rows.

    The last moments, for which late rows may yet come, are left to the monitor.
    """
    store, count = RowStore(paths, settings.read, Journal(paths.root)), 0
    with closing(open_source(settings.source, Client("", None, settings.read))) as source:
        for rows in Feed(source, None).take(is_history=True):
            store.add(rows, from_source=True)
            store.flush()
            count += len(rows)
            say(
                f"Fetched {count:,} rows of {len(rows.sensors):,} sensors, up to "
                f"{rows.moment(rows.clock[-1])}."
            )
        for notice in source.take_notices():
            say(notice.text)
    for kept in store.state.notices.values():
        say(kept["text"])
    return count
