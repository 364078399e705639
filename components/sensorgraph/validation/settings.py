"""Limits for the checks on a history."""

from pydantic import Field

from sensorgraph.core.settings import Settings


class ValidationSettings(Settings):
    min_rows: int = Field(200, ge=1)
    warn_missing: float = Field(0.05, ge=0, le=1)
    max_missing: float = Field(0.5, ge=0, le=1)
