from pathlib import Path

import pytest

from tests.releases.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*/surface.txt"))


@pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.parent.name)
def test_all_that_was_released_is_still_there(file):
    released = set(file.read_text().splitlines())
    assert len(released) > 300
    assert sorted(released - set(surface())) == []
