from dataclasses import replace

import numpy as np
import pytest

from sensorgraph.detectors.search_spaces import SEARCH_SPACES, Range
from sensorgraph.detectors.settings import PARAMETERS
from sensorgraph.params import AssetSettings
from sensorgraph.reading.read import read
from sensorgraph.training_data.feedback import TrainingFeedback
from sensorgraph_flows.tuning.splits import splits_of
from sensorgraph_flows.tuning.study import Study
from tests.pump import history_and_later, pump

SPACE = {
    "window": Range(low=2, high=16, log=True),
    "rate": Range(low=0.1, high=0.9),
    "prior": [[0.9, 0.1], None],
}


@pytest.mark.parametrize("name", [name for name in PARAMETERS if name != "random"])
def test_each_detector_has_a_search_space_of_parameters_that_it_takes(name, tmp_path):
    for _, parameters in Study(tmp_path, SEARCH_SPACES[name], 0).to_try(5):
        assert (
            AssetSettings(models={name: parameters}).detector(name).parameters.items()
            >= parameters.items()
        )


@pytest.mark.parametrize("has_test_data", [False, True])
def test_it_chooses_without_labels_on_rows_that_are_neither_trained_nor_reported_on(has_test_data):
    history, later = map(read, history_and_later(pump()))
    history, later = (
        replace(rows, labels=np.int8(np.arange(len(rows)) % 250 > 245)) for rows in (history, later)
    )
    splits = splits_of(
        history, later if has_test_data else None, TrainingFeedback(), AssetSettings()
    )
    choosing, reporting = splits["choosing"], splits["reporting"]
    for split in (choosing, reporting):
        assert (
            history.tick(split.training.preparation.period[1]) < split.judged.clock[0]
            and len(split.judged) > 400
        )
    assert (
        choosing.judged.clock[-1] < reporting.judged.clock[0]
        and not (choosing.judged.labels == 1).any()
    )
    assert (reporting.judged.clock[0] == later.clock[0]) == has_test_data


def searched(folder, trials, data="data", settings="settings", killed_at=None):
    study = Study.resumed(folder, SPACE, 0, settings, data)
    for number, parameters in study.to_try(trials):
        if number == killed_at:
            return None
        study.tell(number, None if number == 3 else parameters["rate"] * parameters["window"])
    study.note(is_finished=True)
    return study.results()


def test_a_killed_search_goes_on_as_if_unbroken_and_new_data_or_settings_start_a_new_one(tmp_path):
    unbroken = searched(tmp_path / "a", 10)
    searched(tmp_path / "b", 10, killed_at=7)
    assert searched(tmp_path / "b", 10, data="more data") == unbroken
    assert len(searched(tmp_path / "b", 2, data="more data")) == 2
    assert (
        searched(tmp_path / "a", 12)[:10] == unbroken
        and len(searched(tmp_path / "a", 2, settings="other")) == 2
    )
