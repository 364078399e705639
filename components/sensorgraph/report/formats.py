"""Write figures for a page, the same way in the report and in the console."""

from sensorgraph.core.errors import counted


def score(value: float | None) -> str:
    """Write a metric that runs from 0 to 1, such as F1."""
    return "n/a" if value is None else f"{value:.3f}"


def percent(share: float | None) -> str:
    """Write a share of faults or of rows. A small one gets more digits."""
    if share is None:
        return "n/a"
    return f"{share:.0%}" if 0.1 <= share <= 0.99 or share in (0, 1) else f"{share:.2%}"


FILTERS = {"score": score, "percent": percent, "counted": counted}
