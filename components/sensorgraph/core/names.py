"""Compare names as people would."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(1 << 14)
def key(name: str) -> str:
    """Normalise a name, so that names match whatever their case, padding or Unicode composition."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def natural_order(name: object) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name))
