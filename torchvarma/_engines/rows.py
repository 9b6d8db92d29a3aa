"""A VARMA's log-density row by row: that of each row, given the rows before it."""

import torch
from torch import Tensor

from torchvarma._engines.filtering import predicted_rows
from torchvarma._engines.interface import noise_of
from torchvarma._engines.system import System
from torchvarma._kernels.linear import stationary_covariance
from torchvarma._runtime import widen
from torchvarma._systems import kalman, lti
from torchvarma._systems.doubling import squarings
from torchvarma._systems.likelihood import innovation_filter
from torchvarma._systems.noise import LOG_2PI


def row_log_densities(system: System, x: Tensor, from_rest: bool, has_gaps: bool) -> Tensor:
    """(..., T), for centred data in the widest dtype. It checks no values."""
    ar = widen(system.ar)
    ma = widen(system.ma)
    noise = noise_of(system)
    steps, dim = x.shape[-2:]
    if from_rest and not has_gaps:  # then the innovations are the data, filtered
        whitening = innovation_filter(ar, ma, noise.whiten)
        powers = squarings(whitening.A, steps.bit_length())
        errors = lti.run(lti.lift(whitening, powers, steps), x)[0]
        return -(dim * LOG_2PI + noise.log_det[..., None] + torch.linalg.vecdot(errors, errors)) / 2
    model = kalman.stationary_model(ar, ma, noise.cov, system.squarings, stationary_covariance)[0]
    mean, cov = predicted_rows(x, model.at_rest() if from_rest else model)
    return kalman.row_log_likelihoods(x, mean.unsqueeze(-1), cov)
