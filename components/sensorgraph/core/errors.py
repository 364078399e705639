"""The errors that users are meant to see."""

from collections.abc import Iterable


class SensorgraphError(ValueError):
    """A problem that the user can mend. The message gives the place, the cause and the remedy."""


class TransientError(SensorgraphError):
    """A service did not answer. Only this kind of failure is worth trying again."""


class Conflict(SensorgraphError):
    """Someone else has changed a thing since the user saw it, so nothing was done."""


def counted(number: int, noun: str) -> str:
    """Write a number with its noun, such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(names: Iterable[object], most: int = 5) -> str:
    """Quote a few names for a message."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def storable(text: str) -> str:
    """Replace the characters that no database or UTF-8 file stores, such as half an emoji."""
    return text.replace("\0", "").encode(errors="replace").decode()
