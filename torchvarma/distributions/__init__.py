"""Stable Gaussian processes as torch distributions."""

from torchvarma.distributions._base import Start as Start
from torchvarma.distributions._latent import LatentProcess
from torchvarma.distributions._varma import VARMAProcess
from torchvarma.functional._factor_estimates import FactorPosterior

__all__ = ["FactorPosterior", "LatentProcess", "VARMAProcess"]
