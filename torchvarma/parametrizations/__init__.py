"""Weights that stay stable under any optimiser, as `torch.nn.utils.parametrize` modules."""

from torchvarma._warnings import StabilityWarning
from torchvarma.parametrizations._layers import invertible, stable
from torchvarma.parametrizations._stable import PACF, VQ, Radial

__all__ = ["PACF", "VQ", "Radial", "StabilityWarning", "invertible", "stable"]
