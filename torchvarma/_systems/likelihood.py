"""The Gaussian likelihood of complete, centred data in torch operations.

With r = max(p, q), the past reaches the sample through one state u ~ N(0, P) of length r m. The
innovations are z - H u, where z is the data filtered from rest. Integrating u out gives

    -2 log L = T m log 2 pi + T log|cov| + z'z + log|I + P G| - b' (I + P G)^-1 P b

with G = H'H and b = H'z, once z and H are whitened by cov. P may be singular, so it is never
factored, and H is never formed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._systems import lti
from torchvarma._systems.doubling import (
    companion,
    eye_like,
    finite_gramian,
    matrix_power,
    squarings,
    stack_lags,
)
from torchvarma._systems.noise import Noise, whitener
from torchvarma._systems.stationary import decays, stationary_covariance

LOG_2PI = math.log(2 * math.pi)

ASYMMETRY = 1e-2
"""As a correlation. It catches a Cholesky factor passed for cov, and not a finite difference."""

LARGEST_GROWTH = 1e8
"""The formula holds for any MA part, but loses as many digits as the filter's squared response
grows over the sample. A search may cross the unit circle until that growth reaches this."""


class Health(NamedTuple):
    """Which models of a batch met the formula's conditions."""

    positive: Tensor
    stable: Tensor
    invertible: Tensor

    def holds(self) -> Tensor:
        return self.positive & self.stable & self.invertible


class _Evidence(NamedTuple):
    """What the sample says about the state before it."""

    residuals: Tensor
    prior: Tensor
    gramian: Tensor
    projection: Tensor
    final_state: Tensor
    ma_powers: list[Tensor]
    stable: Tensor


def presample_covariance(ar: Tensor, ma: Tensor, cov: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """P = F P F' + K cov K', and whether `ar` is stable."""
    order = max(ar.shape[-3], ma.shape[-3], 1)
    column = stack_lags(ar, order)
    gain = column + stack_lags(ma, order)
    return stationary_covariance(companion(column), gain @ cov @ gain.mT, levels)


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


def _evidence(
    x: Tensor, ar: Tensor, ma: Tensor, cov: Tensor, whiten: Tensor, count: int | Tensor, levels: int
) -> _Evidence:
    system = innovation_filter(ar, ma, whiten)
    powers = squarings(system.A, x.shape[-2].bit_length())
    chunked = lti.lift(system, powers, x.shape[-2], width=256 if x.numel() < 20_000 else 96)
    residuals, final_state = lti.run(chunked, x)
    residuals = _within(residuals, count)
    prior, stable = presample_covariance(ar, ma, cov, levels)
    gramian = finite_gramian(powers, system.C.mT @ system.C, count)
    projection = -lti.observe_adjoint(chunked, residuals).unsqueeze(-1)
    return _Evidence(residuals, prior, gramian, projection, final_state, powers, stable)


def _invertible(powers: list[Tensor], levels: int) -> Tensor:
    """Goes on squaring from where the filter stopped."""
    return decays(powers[-1], max(levels - len(powers), 0) + 1)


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
    found = _evidence(x, ar, ma, cov, whiten, count, levels)
    coupling = eye_like(found.prior) + found.prior @ found.gramian
    explained = found.projection.mT @ solve(coupling, found.prior @ found.projection)
    deviance = count * (x.shape[-1] * LOG_2PI + log_det) + _sum_of_squares(found.residuals)
    deviance = deviance + torch.linalg.slogdet(coupling)[1] - explained[..., 0, 0]
    if tolerant:
        last = found.ma_powers[-1].detach()
        invertible = _sum_of_squares(last @ last) < LARGEST_GROWTH
    else:
        invertible = _invertible(found.ma_powers, levels)
    return -deviance / 2, Health(positive, found.stable, invertible)


def conditional(
    x: Tensor, ar: Tensor, ma: Tensor, noise: Noise, count: int | Tensor, levels: int
) -> tuple[Tensor, Health]:
    """The same, given the first p rows and with earlier innovations zero."""
    _, whiten, log_det, positive = noise
    order = ar.shape[-3]
    system = innovation_filter(ar[..., :0, :, :], ma, whiten)
    powers = squarings(system.A, x.shape[-2].bit_length())
    driven = lti.subtract_lags(x, ar)[..., order:, :]
    residuals, _ = lti.run(lti.lift(system, powers, driven.shape[-2]), driven)
    deviance = (count - order) * (x.shape[-1] * LOG_2PI + log_det)
    deviance = deviance + _sum_of_squares(_within(residuals, count - order))
    return -deviance / 2, Health(positive, torch.ones_like(positive), _invertible(powers, levels))


def final_state(
    x: Tensor, ar: Tensor, ma: Tensor, cov: Tensor, levels: int
) -> tuple[Tensor, Tensor]:
    """Mean and covariance, given x, of the state through which x reaches later rows."""
    found = _evidence(x, ar, ma, cov, whitener(cov)[0], x.shape[-2], levels)
    posterior = solve(eye_like(found.prior) + found.prior @ found.gramian, found.prior)
    carry = matrix_power(found.ma_powers, x.shape[-2])
    mean = found.final_state + (carry @ posterior @ found.projection).squeeze(-1)
    return mean, carry @ posterior @ carry.mT
