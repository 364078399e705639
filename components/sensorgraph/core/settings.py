"""The base class of all settings, which refuses unknown keys by name."""

import difflib
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, model_validator

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.time import microseconds


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                close = difflib.get_close_matches(str(key), cls.model_fields, n=1)
                hint = (
                    f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(cls.model_fields)}"
                )
                raise ValueError(f"unknown key {key!r}. {hint}")
        return {} if given is None else given

    @classmethod
    def parse(cls, given: Any, location: str = "settings") -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(map(str, first["loc"]))
            cause = first["msg"].removeprefix("Value error, ")
            raise SensorgraphError(": ".join(filter(None, [location, key, cause]))) from None


def _checked(duration: str) -> str:
    microseconds(duration)
    return duration


Duration = Annotated[str, AfterValidator(_checked)]
