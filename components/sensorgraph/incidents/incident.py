"""An incident as users get it. docs/incidents.md describes the keys."""

import hashlib

from sensorgraph.core.types import Json

BLANK: Json = {
    "id": None,
    "asset": None,
    "kind": None,
    "problem": None,
    "start": None,
    "raised": None,
    "end": None,
    "seen": None,
    "severity": None,
    "sensors": [],
    "first_sensor": None,
    "relations": [],
    "trend": [],
    "verdict": None,
}
ID_DIGITS = 8


def short_id(*parts: object) -> str:
    """The same for the same parts, so that a replay names an incident as before."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:ID_DIGITS]


def new_record(**fields: object) -> Json:
    return BLANK | fields
