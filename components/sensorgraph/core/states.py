"""Give numeric codes to states in any words, such as Idle and Starting.

A word's code comes from the word alone, so files and live rows agree without sharing a table. Words
such as ON and OFF keep their numbers.
"""

import zlib
from collections.abc import Mapping

import numpy as np

from sensorgraph.core.types import Array

MOST_STATES = 20
FIRST_CODE = -(1 << 52)  # far from any reading, and exact in float64


def code_of(plain_word: str) -> float:
    return float(FIRST_CODE + zlib.crc32(plain_word.encode()))


def is_code(values: Array) -> Array:
    return np.asarray((values >= FIRST_CODE) & (values < FIRST_CODE + (1 << 32)))


def words_by_code(words: Mapping[str, float]) -> dict[float, str]:
    """Map each state's code to its first spelling."""
    return {code: word for word, code in reversed(list(words.items()))}
