"""Real machines with years of history, and the changes that are planted in them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import polars as pl

TIME = pl.col("timestamp")
DAY = timedelta(days=1)
YEAR = timedelta(days=365)


@dataclass(frozen=True)
class Change:
    """A small fault of one sensor: a share of its reading, or an offset, is added to it."""

    sensor: str
    share: float = 0
    offset: float = 0

    def applied(self, size: pl.Expr) -> pl.Expr:
        """Return the sensor's readings with `size` times this change."""
        return pl.col(self.sensor) * (1 + size * self.share) + size * self.offset


@dataclass(frozen=True)
class MachineKind:
    changes: Sequence[Change]
    inputs: Sequence[str] = ()
    is_working: Callable[[pl.DataFrame], bool] = lambda rows: True
    usable: Callable[[pl.DataFrame], pl.DataFrame] = lambda rows: rows
    first_history: timedelta = YEAR


def _share_above(column: pl.Series, level: float) -> float:
    return (column > level).sum() / len(column)


def _hourly_years(rows: pl.DataFrame) -> pl.DataFrame:
    """Keep the years in which a substation was commissioned, and still logged once an hour."""
    period = TIME.is_between(datetime(2019, 11, 1), datetime(2024, 1, 1), "left")
    return rows.filter(period).drop("pe")


KINDS = {
    "haute_borne": MachineKind(
        [Change("power", share=-0.15), Change("pitch", offset=3)],
        inputs=["wind_speed", "wind_direction", "outdoor_temp"],
        is_working=lambda rows: _share_above(rows["power"], 200) > 0.4,
    ),
    "district_heating": MachineKind(
        [Change("t_ret_prim", offset=4), Change("t_sup_sec", offset=-4)],
        inputs=["t_amb", "t_ref", "t_sup_prim"],
        is_working=lambda rows: _share_above(rows["t_sup_prim"], 50) > 0.6,
        usable=_hourly_years,
    ),
    "gas_turbine": MachineKind(
        [Change("TEY", share=-0.02), Change("CDP", share=-0.02), Change("TAT", offset=5)],
        inputs=["AT", "AP", "AH"],
    ),
    "ett": MachineKind([Change("HUFL", share=-0.15), Change("MULL", offset=1)]),
    "transformer_iot": MachineKind(
        [Change("OTI", offset=5), Change("IL1", share=-0.15), Change("VL1", share=-0.02)],
        first_history=120 * DAY,
    ),
}

# Each is a folder under `field`. The defaults were chosen on the first six.
MACHINES = (
    "haute_borne/R80711",
    "haute_borne/R80721",
    "district_heating/L12",
    "district_heating/L17",
    "district_heating/L4",
    "gas_turbine/unit",
)
POWER_TRANSFORMER = "ett/ETTh1"
DISTRIBUTION_TRANSFORMER = "transformer_iot/unit"


def kind_of(machine: str) -> MachineKind:
    return KINDS[machine.partition("/")[0]]


def rows_of(data: Path, machine: str) -> pl.DataFrame:
    file = data / "field" / machine / "history.csv.gz"
    rows = pl.read_csv(file, try_parse_dates=True, infer_schema_length=None)
    return kind_of(machine).usable(rows)


def history_and_year(
    data: Path, machine: str, days: int = 365, year: int = 2
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the last `days` before one of a machine's years, and that year."""
    rows = rows_of(data, machine)
    split = rows["timestamp"][0] + (year - 1) * kind_of(machine).first_history
    history = rows.filter(TIME.is_between(split - days * DAY, split, "left"))
    return history, rows.filter(TIME.is_between(split, split + YEAR))
