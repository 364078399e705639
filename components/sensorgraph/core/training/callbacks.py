"""What a training tells whoever started it."""

from collections.abc import Mapping

Curve = list[dict[str, float]]  # one entry for each epoch


class Callbacks:
    """Each method is called at one point of a training, and does nothing here.

    An exception in one ends it.
    """

    def on_fit(self, prefix: str) -> None:
        """A model's fit begins. The `prefix` tells the trial from the model that ships."""

    def on_device(self, device: str, precision: str) -> None:
        """A network has been placed."""

    def on_step(self) -> None:
        """A network has taken a step."""

    def on_epoch(self, figures: Mapping[str, float]) -> None:
        """A network has its `epoch`, `train_loss` and `validation_loss`.

        A resumed one repeats the earlier epochs.
        """
