from datetime import datetime

import polars as pl
import pytest

from sensorgraph import SensorgraphError
from sensorgraph.reading.label_files import read_fault_log
from sensorgraph.reading.read import read

ROWS = read(
    pl.DataFrame({"timestamp": [datetime(2016, 7, day) for day in (1, 20)], "a": [1.0, 2.0]})
)


@pytest.mark.parametrize(
    ("cells", "end"),
    [
        ("2016-07-10,2016-07-13 12:00:00", "2016-07-13T12:00:00"),
        ("2016-07-10,2016-07-13", "2016-07-13T23:59:59.999999"),
        ("42561.25,42564.5", "2016-07-13T12:00:00"),  # Excel's serial numbers
    ],
)
def test_a_failure_ends_at_its_time_or_else_with_its_day(tmp_path, cells, end):
    (tmp_path / "log.csv").write_text(f"start,end,part,what\n{cells},gearbox,oil leak\n")
    (fault,) = read_fault_log(ROWS, tmp_path / "log.csv")
    assert (ROWS.moment(fault.end), fault.what) == (end, "gearbox, oil leak")


def test_a_log_without_intervals_is_refused(tmp_path):
    (tmp_path / "log.csv").write_text("day,what\n2016-07-10,oil leak\n")
    with pytest.raises(SensorgraphError, match="needs the columns `start` and `end`"):
        read_fault_log(ROWS, tmp_path / "log.csv")
