"""Batch normalisation over every sensor of every window."""

from torch import Tensor, nn


class FeatureNorm(nn.BatchNorm1d):
    def forward(self, x: Tensor) -> Tensor:
        """Normalise [batch, sensors, features], keeping that shape."""
        if self.training and len(x) * x.shape[1] == 1:  # one value has no batch statistics
            return x
        return super().forward(x.flatten(0, 1)).view_as(x)
