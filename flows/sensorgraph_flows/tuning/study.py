"""Keep a search in an Optuna study on disk, so that a stopped one goes on, and a finished one can
be extended.
"""

import hashlib
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.storages.journal import JournalFileBackend
from optuna.trial import TrialState

from sensorgraph.core.types import Json
from sensorgraph.detectors.search_spaces import Range, SearchSpace

# before the sampler learns from the results. More explore further, and leave fewer to refine
RANDOM_TRIALS = 6


class Study:
    """The trials of one search, and `notes` of what else it has found out."""

    def __init__(self, folder: Path, space: SearchSpace, seed: int) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        folder.mkdir(parents=True, exist_ok=True)
        self.space, self.seed = space, seed
        self.storage = optuna.storages.JournalStorage(_journal(folder / "study.log"))
        self.study = optuna.create_study(
            storage=self.storage, study_name="search", direction="maximize", load_if_exists=True
        )

    @classmethod
    def resumed(
        cls, folder: Path, space: SearchSpace, seed: int, settings: object, data: str
    ) -> "Study":
        """Open the study in a folder, or start it anew for other settings.

        New data starts it anew only once it has finished, or a monitor would keep any search from
        being resumed.
        """
        study = cls(folder, space, seed)
        key = hashlib.sha256(repr([space, settings]).encode()).hexdigest()
        notes = study.notes
        if notes.get("settings") != key or (notes.get("is_finished") and notes["data"] != data):
            shutil.rmtree(folder)
            study = cls(folder, space, seed)
            study.note(data=data, settings=key)
        study.note(is_finished=False)
        return study

    @property
    def notes(self) -> Json:
        return self.study.user_attrs

    def note(self, **notes: Any) -> None:
        for name, value in notes.items():
            self.study.set_user_attr(name, value)

    def to_try(self, trials: int) -> Iterator[tuple[int, Json]]:
        """Yield the number and the parameters of each trial that was cut short, and then of new
        ones.
        """
        for trial in self.study.get_trials(states=[TrialState.RUNNING]):
            if trial.params.keys() == self.space.keys():
                yield trial.number, self._parameters(trial.params)
            else:  # it was killed while they were being drawn
                self.tell(trial.number, None)
        distributions = {name: _distribution(values) for name, values in self.space.items()}
        while (number := len(self.study.trials)) < trials:
            # A seed for each trial, so that a resumed search draws what an unbroken one would.
            self.study.sampler = optuna.samplers.TPESampler(
                seed=self.seed + number, n_startup_trials=RANDOM_TRIALS
            )
            yield number, self._parameters(self.study.ask(distributions).params)

    def tell(self, number: int, value: float | None) -> None:
        """Record a trial's result. None says that it failed."""
        self.study.tell(number, value, TrialState.FAIL if value is None else TrialState.COMPLETE)

    def results(self) -> list[Json]:
        return [
            {
                "number": trial.number,
                "parameters": self._parameters(trial.params),
                "value": trial.value,
            }
            for trial in self.study.trials
        ]

    def _parameters(self, drawn: Json) -> Json:
        """Turn what was drawn into parameters. Three digits are as good as any, and can be read."""
        return {
            name: json.loads(value)
            if isinstance(value, str)
            else type(value)(f"{value:.3g}" if value % 1 else value)
            for name, value in drawn.items()
        }


def _journal(file: Path) -> JournalFileBackend:
    # a kill may have left it; the search has its own
    file.with_name(f"{file.name}.lock").unlink(missing_ok=True)
    return JournalFileBackend(str(file))


def _distribution(values: Range | list[Any]) -> BaseDistribution:
    if isinstance(values, list):  # as JSON, since Optuna keeps no lists
        return CategoricalDistribution([json.dumps(value) for value in values])
    if isinstance(values.low, int) and isinstance(values.high, int):
        return IntDistribution(values.low, values.high, values.log)
    return FloatDistribution(values.low, values.high, values.log)
