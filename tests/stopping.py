"""Interrupt a training, as Ctrl-C would."""

from sensorgraph.core.training.callbacks import Callbacks


class StopAfter(Callbacks):
    def __init__(self, steps):
        self.steps_left = steps
        self.epochs = []

    def on_step(self):
        self.steps_left -= 1
        if self.steps_left == 0:
            raise KeyboardInterrupt

    def on_epoch(self, figures):
        self.epochs.append(figures)
