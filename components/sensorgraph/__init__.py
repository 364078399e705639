"""Learn the graph of relations between sensors, and raise an alarm when it breaks.

The names below are the public interface. They load on first use, so that importing is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.version import __version__

if TYPE_CHECKING:
    from sensorgraph.api import fit, load, metrics, read
    from sensorgraph.scoring.model import Model

__all__ = ["Model", "SensorgraphError", "__version__", "fit", "load", "metrics", "read"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'sensorgraph' has no attribute {name!r}")
    return getattr(import_module("sensorgraph.api"), name)


def __dir__() -> list[str]:
    """List the public names too, so that `help()` and completion find those that have not loaded
    yet.
    """
    return sorted({*globals(), *__all__})
