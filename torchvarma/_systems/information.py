"""The Kalman filter and smoother in information form, as parallel scans.

The state is s[t+1] = F s[t] + noise, with s[0] ~ N(0, first_cov). Each row of the data enters as a
Gaussian potential on x[t], the first d entries of the state:

    exp(h[t]' x[t] - x[t]' J[t] x[t] / 2).

However many series a row has, this is all that is left of it (Jungbacker and Koopman 2015). With
the predicted mean a and covariance P, their leading blocks a_d and P_d, and M = I + J P_d,

    G = M^-1 J,      b = M^-1 (h - J a_d),      a+ = a + P[:, :d] b,
    P+ = P - P[:, :d] G P[:d, :],
    log of the row's normaliser = (h' a_d + (h - J a_d)' a+_d - log|M|) / 2.

Neither P nor J is inverted, so both may be singular. Sequences that share their J, and so every
covariance, lie side by side in the S columns of h and of the means.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import broadcast_batch
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.kalman import combine_filters, combine_smoothers
from torchvarma._systems.likelihood import solve
from torchvarma._systems.scan import associative_scan


class MarkovPrior(NamedTuple):
    """Each is (..., n, n)."""

    transition: Tensor
    noise: Tensor
    first_cov: Tensor


class Moments(NamedTuple):
    mean: Tensor
    """(..., T, n, S)."""
    cov: Tensor
    """(..., T, n, n)."""


class FilteredStates(NamedTuple):
    predicted: Moments
    updated: Moments
    gain: Tensor
    """G, (..., T, d, d)."""
    innovation: Tensor
    """b, (..., T, d, S)."""
    log_normalisers: Tensor
    """(..., T, S)."""


def _updated_moments(prior: MarkovPrior, precision: Tensor, shift: Tensor) -> Moments:
    """By the scan of Sarkka and Garcia-Fernandez (2021), whose elements are single updates."""
    steps, observed, columns = shift.shape[-3:]
    size = prior.noise.shape[-1]
    transition, noise, first_cov = (part.unsqueeze(-3) for part in prior)
    is_first = (torch.arange(steps, device=shift.device) == 0)[:, None, None]
    moves = torch.where(is_first, 0, transition)
    spread = torch.where(is_first, first_cov, noise)
    precision = pad(precision, (0, size - observed) * 2)
    shift = pad(shift, (0, 0, 0, size - observed))
    right = torch.cat([moves, spread, spread @ shift], -1)
    moved, cov, mean = solve(eye_like(spread) + spread @ precision, right).split(
        [size, size, columns], -1
    )
    elements = (moved, mean, cov, moved.mT @ shift, moved.mT @ precision @ moves)
    return Moments(*associative_scan(combine_filters, elements)[1:3])


def filter_states(prior: MarkovPrior, precision: Tensor, shift: Tensor) -> FilteredStates:
    """`precision` is J, (..., T, d, d), and `shift` is h, (..., T, d, S)."""
    batch = broadcast_batch(*(x.shape[:-2] for x in prior), precision.shape[:-3], shift.shape[:-3])
    prior = MarkovPrior(*(part.expand(*batch, -1, -1) for part in prior))
    updated = _updated_moments(prior, precision, shift)

    transition, noise, first_cov = (part.unsqueeze(-3) for part in prior)
    mean = pad(transition @ updated.mean[..., :-1, :, :], (0, 0, 0, 0, 1, 0))
    later = transition @ updated.cov[..., :-1, :, :] @ transition.mT + noise
    predicted = Moments(mean, torch.cat([first_cov, later], -3))

    observed = shift.shape[-2]
    leading_mean = mean[..., :observed, :]
    coupling = eye_like(precision) + precision @ predicted.cov[..., :observed, :observed]
    error = shift - precision @ leading_mean
    right = torch.cat([precision.expand(coupling.shape), error], -1)
    gain, innovation = solve(coupling, right).split([observed, shift.shape[-1]], -1)
    quadratic = (shift * leading_mean + error * updated.mean[..., :observed, :]).sum(-2)
    log_normalisers = (quadratic - torch.linalg.slogdet(coupling)[1].unsqueeze(-1)) / 2
    return FilteredStates(predicted, updated, gain, innovation, log_normalisers)


def log_normalisers(precision: Tensor, shift: Tensor, *prior: Tensor) -> Tensor:
    """(..., T, S). It is the twin of the kernel."""
    return filter_states(MarkovPrior(*prior), precision, shift).log_normalisers


def _closed_loop(filtered: FilteredStates) -> tuple[Tensor, Tensor]:
    """L = I - P G, which takes a predicted state's error to the updated one's; and G, padded."""
    cov = filtered.predicted.cov
    gain = pad(filtered.gain, (0, cov.shape[-1] - filtered.gain.shape[-1]) * 2)
    return eye_like(cov) - cov @ gain, gain


def smooth_states(prior: MarkovPrior, filtered: FilteredStates) -> Moments:
    """Each state given all rows, by Durbin and Koopman's r and N.

    They correct the updated moments. The predicted ones may be larger by many orders, and the
    correction would then cancel their digits.
    """
    transition = prior.transition.unsqueeze(-3)
    loop, gain = _closed_loop(filtered)
    innovation = pad(filtered.innovation, (0, 0, 0, gain.shape[-1] - filtered.gain.shape[-1]))
    backward = [part.flip(-3) for part in (transition @ loop, innovation, gain)]
    _, r, n = (
        pad(part.flip(-3)[..., 1:, :, :], (0, 0, 0, 0, 0, 1))
        for part in associative_scan(combine_smoothers, backward)
    )
    mean, cov = filtered.updated
    reach = cov @ transition.mT
    return Moments(mean + reach @ r, cov - reach @ n @ reach.mT)


def joint_tail(
    prior: MarkovPrior, filtered: FilteredStates, rows: int, width: int
) -> tuple[Tensor, Tensor]:
    """The joint law, given all rows, of the last states and of the one that follows them.

    Of each of the last `rows` states it keeps the first `width` entries. They join a history, which
    each later row updates through its covariance with the current state.

    Returns:
        The mean (..., rows * width + n, S), and the covariance.
    """
    transition = prior.transition
    loop = transition.unsqueeze(-3) @ _closed_loop(filtered)[0]
    observed = filtered.gain.shape[-1]
    mean = filtered.updated.mean[..., -1, :0, :]
    cross = filtered.updated.cov[..., -1, :0, :]
    cov = cross[..., :0]
    for row in range(-rows, 0):
        state_mean, state_cov = (part[..., row, :width, :] for part in filtered.predicted)
        mean = torch.cat([mean, state_mean], -2)
        cov = _bordered(cov, cross[..., :width], state_cov[..., :width])
        cross = torch.cat([cross, state_cov], -2)
        reach = cross[..., :observed]
        mean = mean + reach @ filtered.innovation[..., row, :, :]
        cov = cov - reach @ filtered.gain[..., row, :, :] @ reach.mT
        cross = cross @ loop[..., row, :, :].mT
    last_mean, last_cov = (part[..., -1, :, :] for part in filtered.updated)
    following = transition @ last_cov @ transition.mT + prior.noise
    return torch.cat([mean, transition @ last_mean], -2), _bordered(cov, cross, following)


def _bordered(corner: Tensor, side: Tensor, last: Tensor) -> Tensor:
    """The symmetric matrix [[corner, side], [side', last]]."""
    return torch.cat([torch.cat([corner, side], -1), torch.cat([side.mT, last], -1)], -2)
