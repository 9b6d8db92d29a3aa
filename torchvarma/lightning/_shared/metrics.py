"""Scores of a forecast that is normal at each cell, or the exponential of a normal."""

import math

import torch
from torch import Tensor
from torch.special import ndtr

from torchvarma.functional._estimates import normal_quantile


def normal_scores(mean: Tensor, std: Tensor, actual: Tensor) -> dict[str, Tensor]:
    """The CRPS is that of Gneiting and Raftery (2007)."""
    error = actual - mean
    z = error / std
    density = (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
    crps = std * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / math.sqrt(math.pi))
    return {"mse": error.square(), "mae": error.abs(), "crps": crps}


def lognormal_scores(mean: Tensor, std: Tensor, actual: Tensor) -> dict[str, Tensor]:
    """From the logarithms. The MSE is of the mean, and the MAE of the median.

    The CRPS is that of Baran and Lerch (2015).
    """
    z = (actual - mean) / std
    level = actual.exp()
    expected = (mean + std.square() / 2).exp()
    crps = level * (2 * ndtr(z) - 1) - 2 * expected * (ndtr(z - std) + ndtr(std / math.sqrt(2)) - 1)
    return {"mse": (level - expected).square(), "mae": (level - mean.exp()).abs(), "crps": crps}


def is_covered(mean: Tensor, std: Tensor, actual: Tensor, level: float) -> Tensor:
    return ((actual - mean).abs() <= normal_quantile(level) * std).to(mean.dtype)


def summed(scores: Tensor, actual: Tensor) -> Tensor:
    """Over each window's observed cells."""
    return torch.where(actual.isnan(), 0, scores).sum((-2, -1))
