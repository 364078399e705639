"""Score frames as their rows arrive."""

from typing import Any

from sensorgraph.core.types import Json
from sensorgraph.reading.formats.files import DataInput
from sensorgraph.scoring.later_data import read_like_history
from sensorgraph.scoring.scorer import Scorer


class Stream:
    """Scores rows as they arrive, in constant memory. Get one from `Model.stream()`.

    However the rows are chunked, the scores are those of one batch, up to floating-point rounding.

        stream = model.stream()
        for chunk in chunks:
            scores = stream.push(chunk)
    """

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self._last_rows: DataInput = None

    def push(self, rows: DataInput) -> Any:
        """Score the next rows: a pandas or Polars frame, or a file.

        Returns the columns of `Model.score`, a row for each row given. One that is not newer than
        all before it gets the status `late` or `repeated`, and changes nothing. A model that
        resamples answers as its periods close, so it may return no row.
        """
        self._last_rows = rows
        return self._scorer.push(read_like_history(rows, self._scorer.preparation)).to_frame_like(
            rows
        )

    def flush(self) -> Any:
        """Score the period that is still open, as `push` would.

        Only a model that resamples has one.
        """
        return self._scorer.flush().to_frame_like(self._last_rows)

    @property
    def events(self) -> list[Json]:
        """The latest 1,000 events, oldest first, as `Model.explain` gives them.

        The last may be `ongoing`.
        """
        return self._scorer.events.latest()

    @property
    def incidents(self) -> list[Json]:
        """The incidents so far, oldest first, as `Model.incidents` gives them."""
        return [incident.to_json() for incident in self._scorer.incidents()]
