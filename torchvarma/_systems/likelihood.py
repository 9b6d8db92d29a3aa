"""The Gaussian likelihood of complete, centred data in torch operations.

With r = max(p, q), the past reaches the sample through one state u ~ N(0, P) of length r m. The
innovations are z - H u, where z is the data filtered from rest. Integrating u out gives

    -2 log L = T m log 2 pi + T log|cov| + z'z + log|I + P G| - b' (I + P G)^-1 P b

with G = H'H and b = H'z, once z and H are whitened by cov. P may be singular, so it is never
factored. H is formed for a small problem alone, where the operations cost more than the arithmetic.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._runtime import allows_own_gradient
from torchvarma._systems import autoregression, lti
from torchvarma._systems.convolution import convolve
from torchvarma._systems.doubling import (
    companion,
    eye_like,
    finite_gramian,
    matrix_power,
    squarings,
    stack_lags,
)
from torchvarma._systems.noise import LOG_2PI, Noise, whitening
from torchvarma._systems.stationary import decays, stationary_covariance

ASYMMETRY = 1e-2
"""As a correlation. It catches a Cholesky factor passed for cov, and not a finite difference."""

LARGEST_GROWTH = 1e8
"""The formula holds for any MA part, but loses as many digits as the filter's squared response
grows over the sample. A search may cross the unit circle until that growth reaches this."""


_LARGEST_TRANSFORM = 2**23
"""Numbers in H, for all sequences."""


class Health(NamedTuple):
    """Which models of a batch met the formula's conditions."""

    positive: Tensor
    stable: Tensor
    invertible: Tensor

    def holds(self) -> Tensor:
        return self.positive & self.stable & self.invertible


class _Filtered(NamedTuple):
    """z, G and b; and how far the MA filter's transition was squared."""

    residuals: Tensor
    gramian: Tensor
    projection: Tensor
    last_power: Tensor
    powers: int


def _presample_equation(ar: Tensor, ma: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """F and K cov K'."""
    order = max(ar.shape[-3], ma.shape[-3], 1)
    column = stack_lags(ar, order)
    gain = column + stack_lags(ma, order)
    return companion(column), gain @ cov @ gain.mT


def presample_covariance(ar: Tensor, ma: Tensor, cov: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """P = F P F' + K cov K', and whether `ar` is stable."""
    return stationary_covariance(*_presample_equation(ar, ma, cov), levels)


def _presample_and_test(
    ar: Tensor, ma: Tensor, cov: Tensor, other: Tensor, levels: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The same, and whether `other` is stable. It rides along in the same squarings."""
    transition, source = _presample_equation(ar, ma, cov)
    both = torch.stack(torch.broadcast_tensors(transition, other.detach()), -3)
    solutions, stable = stationary_covariance(both, source.unsqueeze(-3), levels)
    return solutions[..., 0, :, :], stable[..., 0], stable[..., 1]


def _within(rows: Tensor, count: int | Tensor) -> Tensor:
    if isinstance(count, int):
        return rows
    inside = torch.arange(rows.shape[-2], device=rows.device) < count[..., None]
    return torch.where(inside[..., None], rows, 0)


def innovation_filter(ar: Tensor, ma: Tensor, whiten: Tensor) -> lti.System:
    order = max(ar.shape[-3], ma.shape[-3], 1)
    column = stack_lags(ma, order)
    observe = torch.nn.functional.pad(-whiten, (0, column.shape[-2] - whiten.shape[-1]))
    return lti.System(companion(-column), stack_lags(ar, order) + column, observe, whiten)


def _by_chunks(
    x: Tensor, system: lti.System, count: int | Tensor
) -> tuple[_Filtered, Tensor, list[Tensor]]:
    """Also the state after the last row, and the filter's powers."""
    powers = squarings(system.A, x.shape[-2].bit_length())
    chunked = lti.lift(system, powers, x.shape[-2], width=256 if x.numel() < 20_000 else 96)
    residuals, final_state = lti.run(chunked, x)
    residuals = _within(residuals, count)
    gramian = finite_gramian(powers, system.C.mT @ system.C, count)
    projection = -lti.observe_adjoint(chunked, residuals).unsqueeze(-1)
    return _Filtered(residuals, gramian, projection, powers[-1], len(powers)), final_state, powers


def _by_transform(x: Tensor, system: lti.System, count: int | Tensor) -> _Filtered:
    """H row by row, and z as a convolution by FFT, in a third of the operations."""
    steps = x.shape[-2]
    size = system.A.shape[-1]
    # With A^t above C, C A, ..., C A^(t-1), one product squares the first and doubles the others.
    rows = system.C + torch.zeros_like(system.A[..., :1, :1])
    power = system.A.expand(*rows.shape[:-2], -1, -1)
    levels = steps.bit_length()
    for _ in range(levels):
        last = power
        power, later = (torch.cat([power, rows], -2) @ power).split([size, rows.shape[-2]], -2)
        rows = torch.cat([rows, later], -2)
    rows = rows[..., : steps * x.shape[-1], :]

    response = (rows @ system.B).unflatten(-2, (steps, -1))
    delayed = convolve(response, torch.nn.functional.pad(x, (0, 0, 1, -1)).unsqueeze(-1))
    residuals = _within(x @ system.D.mT + delayed.squeeze(-1), count)
    counted = _within(rows, count * x.shape[-1])
    projection = -(residuals.flatten(-2).unsqueeze(-2) @ rows).mT
    return _Filtered(residuals, counted.mT @ counted, projection, last, levels)


def _suits_transform(x: Tensor, system: lti.System) -> bool:
    shapes = [x.shape[:-2], system.B.shape[:-2], system.C.shape[:-2]]
    numbers = math.prod(broadcast_batch(*shapes)) * x.shape[-2] * system.C.shape[-2:].numel()
    on_accelerator = not x.is_cpu and x.dtype == torch.float64 and allows_own_gradient()
    return on_accelerator and 0 < numbers <= _LARGEST_TRANSFORM


def _invertible(last: Tensor, done: int, levels: int) -> Tensor:
    """Goes on squaring from the last of the `done` powers that the filter needed."""
    return decays(last, max(levels - done, 0) + 1)


def _sum_of_squares(rows: Tensor) -> Tensor:
    return (rows * rows).sum((-2, -1))


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix^-1 right for a matrix `right`, with no host wait."""
    # With equal batch shapes torch cannot mistake `right` for a batch of vectors.
    batch = broadcast_batch(matrix.shape[:-2], right.shape[:-2])
    return torch.linalg.solve_ex(matrix.expand(*batch, -1, -1), right.expand(*batch, -1, -1))[0]


def exact(
    x: Tensor,
    ar: Tensor,
    ma: Tensor,
    noise: Noise,
    count: int | Tensor,
    levels: int,
    *,
    tolerant: bool = False,
) -> tuple[Tensor, Health]:
    """The log-density of the first `count` rows of x.

    With `tolerant`, an MA part counts as invertible while it stays within `LARGEST_GROWTH`.
    """
    cov, whiten, log_det, positive = noise
    system = innovation_filter(ar, ma, whiten)
    is_small = _suits_transform(x, system)
    found = _by_transform(x, system, count) if is_small else _by_chunks(x, system, count)[0]
    last = found.last_power.detach()
    if is_small and not tolerant:
        prior, stable, invertible = _presample_and_test(ar, ma, cov, system.A, levels)
    else:
        prior, stable = presample_covariance(ar, ma, cov, levels)
        if tolerant:
            invertible = _sum_of_squares(last @ last) < LARGEST_GROWTH
        else:
            invertible = _invertible(last, found.powers, levels)
    coupling = eye_like(prior) + prior @ found.gramian
    explained = found.projection.mT @ solve(coupling, prior @ found.projection)
    deviance = count * (x.shape[-1] * LOG_2PI + log_det) + _sum_of_squares(found.residuals)
    deviance = deviance + torch.linalg.slogdet(coupling)[1] - explained.squeeze((-2, -1))
    return deviance * -0.5, Health(positive, stable, invertible)


def conditional(
    x: Tensor, ar: Tensor, ma: Tensor, noise: Noise, count: int | Tensor, levels: int
) -> tuple[Tensor, Health]:
    """The same, given the first p rows and with earlier innovations zero."""
    _, whiten, log_det, positive = noise
    order = ar.shape[-3]
    always = torch.ones_like(positive)
    driven = autoregression.residuals(x, ar, range(1, order + 1))
    if ma.shape[-3]:
        system = innovation_filter(ar[..., :0, :, :], ma, whiten)
        powers = squarings(system.A, x.shape[-2].bit_length())
        residuals, _ = lti.run(lti.lift(system, powers, driven.shape[-2]), driven)
        invertible = _invertible(powers[-1], len(powers), levels)
    else:
        residuals = driven @ whiten.mT
        invertible = always
    deviance = (count - order) * (x.shape[-1] * LOG_2PI + log_det)
    deviance = deviance + _sum_of_squares(_within(residuals, count - order))
    return deviance * -0.5, Health(positive, always, invertible)


def final_state(
    x: Tensor, ar: Tensor, ma: Tensor, cov: Tensor, levels: int
) -> tuple[Tensor, Tensor]:
    """Mean and covariance, given x, of the state through which x reaches later rows."""
    steps = x.shape[-2]
    found, state, powers = _by_chunks(x, innovation_filter(ar, ma, whitening(cov)), steps)
    prior = presample_covariance(ar, ma, cov, levels)[0]
    posterior = solve(eye_like(prior) + prior @ found.gramian, prior)
    carry = matrix_power(powers, steps)
    mean = state + (carry @ posterior @ found.projection).squeeze(-1)
    return mean, carry @ posterior @ carry.mT
