import numpy as np
import pytest

from sensorgraph.incidents.detection.shifts import Shifts
from sensorgraph.preparation.timing.pace import BLOCKS


@pytest.mark.parametrize(("step", "astray"), [(0, [3]), (1, []), (np.inf, [3])])
def test_an_offset_that_rounding_explains_is_no_lasting_change(fitted, step, astray):
    reference = fitted("fusion").preparation.reference
    shifts, is_off = Shifts(reference), np.arange(len(reference.mean)) == 3
    rows = np.tile(reference.mean + 0.5 * is_off, (60, 1))
    for block in range(BLOCKS):
        shifts.push(rows, np.zeros(rows.shape), np.where(is_off, step, 0), block, BLOCKS)
    assert list(shifts.astray([])) == astray
