"""A causal convolution along each sensor's window."""

import torch
from torch import Tensor, nn


class CausalConvolution(nn.Module):
    """Convolves each sensor's window with its past.

    Windows are short, so one product with a Toeplitz matrix per sensor beats a grouped `conv1d`.
    """

    taps: Tensor

    def __init__(self, sensors: int, window: int, kernel: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(0.1 * torch.randn(sensors, kernel) / kernel**0.5)  # by lag
        self.bias = nn.Parameter(torch.zeros(sensors, 1))
        with torch.no_grad():
            self.weight[:, 0] += 1
        lag = torch.arange(window) - torch.arange(window)[:, None]  # [input step, output step]
        self.register_buffer(
            "taps",
            (lag == torch.arange(kernel)[:, None, None]).flatten(1).float(),
            persistent=False,
        )

    def forward(self, x: Tensor) -> Tensor:
        """Convolve [batch, sensors, window], keeping that shape."""
        toeplitz = (self.weight @ self.taps).unflatten(1, (x.shape[-1], -1))
        return torch.bmm(x.transpose(0, 1), toeplitz).transpose(0, 1) + self.bias
