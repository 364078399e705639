"""Settings for reading data. `None` means that the reader works it out."""

import codecs
from collections.abc import Mapping
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import BeforeValidator, Field, field_validator, model_validator

from sensorgraph.core.settings import Duration, Settings


def _moment(value: object) -> object:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, str):
        datetime.fromisoformat(value)
    return value


# An ISO time, or a row number for data that has no time column.
MomentSetting = Annotated[int | str, BeforeValidator(_moment)]
# YAML reads a bare ON or OFF as a boolean.
Word = Annotated[
    str, BeforeValidator(lambda word: ("off", "on")[word] if isinstance(word, bool) else word)
]
Code = Annotated[str, BeforeValidator(lambda code: str(code) if isinstance(code, int) else code)]

# These describe the plant. The other read settings describe one export, and the next may differ.
PLANT_SETTINGS = {
    "states",
    "state_columns",
    "missing_values",
    "ignore",
    "keep",
    "timezone",
    "label",
    "label_values",
}
PLANT_SETTINGS |= {"on_change", "renamed"}


class ReadSettings(Settings):
    encoding: str | None = None
    separator: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    header: int | None = Field(None, ge=0)
    short_rows: Literal["refuse", "pad"] = "refuse"
    sheet: str | None = None
    layout: Literal["wide", "long"] | None = None
    sensor_column: str | list[str] | None = None
    value_column: str | list[str] | None = None
    good_quality: list[Code] | None = None
    components: bool | None = None
    on_change: bool | None = None
    time: str | list[str] | None = None
    time_format: str | None = None
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "excel"] | None = None
    day_first: bool | None = None
    year_first: bool | None = None
    year: int | None = Field(None, ge=1900, le=2200)
    timezone: str | None = None
    start: MomentSetting | None = None
    interval: Duration | None = None
    label: str | None = None
    label_values: dict[Word, Literal["normal", "anomalous", "unknown"]] = {}
    states: dict[Word, float] = {}
    state_columns: list[str] | None = None
    missing_values: list[float] = []
    ignore: list[str] = []
    keep: list[str] = []
    # the present name for each former one. It is filled in from `sensors`
    renamed: dict[str, str] = {}

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def or_else(self, found: Mapping[str, Any]) -> Self:
        """Fill in what other files showed, where the user has not said."""
        return self.but(
            **{name: value for name, value in found.items() if getattr(self, name) is None}
        )

    def plant_settings(self) -> dict[str, Any]:
        return self.model_dump(include=PLANT_SETTINGS, exclude_defaults=True)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding. Try utf-8, cp1252 or utf-16") from None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name and name != "UTC" and name not in available_timezones():
            raise ValueError(f"{name!r} is not a time zone. Write it like Europe/Berlin")
        return name

    @model_validator(mode="after")
    def _whole_clock(self) -> Self:
        if (self.start is None) != (self.interval is None) or isinstance(self.start, int):
            raise ValueError("give both `start` (a time) and `interval`, or neither")
        return self
