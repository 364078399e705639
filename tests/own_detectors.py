"""Detectors as a user would write them. Tests also copy this file into a workspace."""

import numpy as np


class Neighbours:
    """Each sensor from the others, by least squares."""

    def __init__(self, ridge=1e-3):
        self.ridge = ridge

    def fit(self, rows):
        self.mean = rows.mean(0)
        precision = np.linalg.inv(np.cov(rows.T) + self.ridge * np.eye(rows.shape[1]))
        self.weights = precision / precision.diagonal()

    def errors(self, rows):
        return (rows - self.mean) @ self.weights


class Jumps:
    """One score for a row, from the row before it. It keeps its own state."""

    context = 1

    def fit(self, rows, starts):
        self.spread = np.diff(rows, axis=0)[~starts[1:]].std(0)

    def errors(self, rows):
        return np.abs(np.diff(rows, axis=0) / self.spread).max(1)

    def get_state(self):
        return {"spread": self.spread}

    def set_state(self, state):
        self.spread = state["spread"]
