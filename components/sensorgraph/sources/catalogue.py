"""Open the source that a URL names. Each client library is an extra, and is imported only here."""

from importlib import import_module

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.sources.contract import Client, Source
from sensorgraph.sources.settings import SourceSettings

KINDS = {
    "prometheus+http": "prometheus",
    "prometheus+https": "prometheus",
    "mqtt": "mqtt",
    "mqtts": "mqtt",
    "opc.tcp": "opcua",
}
MODULES = {
    "sql": "sql.source",
    "prometheus": "prometheus",
    "mqtt": "mqtt.source",
    "opcua": "opcua.source",
}


def kind_of(url: str) -> str:
    return KINDS.get(url.partition("://")[0].lower(), "sql")


def open_source(settings: SourceSettings, client: Client) -> Source:
    assert settings.url is not None
    kind = kind_of(settings.url)
    try:
        module = import_module(f"sensorgraph.sources.{MODULES[kind]}")
    except ModuleNotFoundError:
        raise SensorgraphError(
            f"{settings.url}: its client is missing. Install `sensorgraph[{kind}]`."
        ) from None
    source: Source = module.SOURCE(settings, client)
    return source
