"""Turn DVC's errors into ours."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from sensorgraph.core.errors import SensorgraphError


@contextmanager
def quiet_dvc() -> Iterator[None]:
    """Silence DVC's advice on what to type next, and raise its errors as ours."""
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
