"""Call a user's code: with the arguments that it asks for, and with its failures as our errors."""

import inspect
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sensorgraph.core.errors import SensorgraphError

OURS = str(Path(__file__).parents[2])
LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))


def accepted(function: Callable[..., Any], **offered: Any) -> dict[str, Any]:
    """Return those of some arguments that a function or a class names."""
    named = inspect.signature(function).parameters
    return {name: value for name, value in offered.items() if name in named}


@contextmanager
def blaming(name: str, doing: str, remedy: str = "") -> Iterator[None]:
    """Report a failure in the block as the detector's, with the line of the user's code that it
    came from.
    """
    try:
        yield
    except SensorgraphError:
        raise
    except Exception as error:
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if not frame.filename.startswith(OURS)
        ]
        frames = [frame for frame in frames if not frame.filename.startswith(LIBRARIES)] or frames
        place = f", at {frames[-1].filename}:{frames[-1].lineno}" if frames else ""
        raise SensorgraphError(
            f"{name}: {doing} failed with {error!r}{place}. {remedy}".strip()
        ) from error
