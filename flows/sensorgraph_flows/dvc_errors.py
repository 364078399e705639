"""DVC as a library, speaking in our voice."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from sensorgraph.core.errors import SensorgraphError


@contextmanager
def quiet_dvc() -> Iterator[None]:
    """Without DVC's advice on what to type next, and with its errors as ours."""
    from dvc.exceptions import DvcException

    log = logging.getLogger("dvc")
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    except DvcException as error:
        raise SensorgraphError(f"DVC stopped: {error}") from None
    finally:
        log.setLevel(level)
