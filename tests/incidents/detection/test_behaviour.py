"""Situations from public reports, each with the incidents that it must raise."""

import pytest

from benchmarks.protocols import behaviour


@pytest.mark.parametrize("case", sorted(case.name for case in behaviour.CASES.iterdir()))
def test_a_case_raises_the_right_incidents(case):
    assert behaviour.measure(case, "fusion", seed=0)["passed"]
