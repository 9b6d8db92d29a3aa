"""The Kalman filter and smoother for data with gaps, as parallel scans.

The state is s[t+1] = F s[t] + R e[t+1], with F = [ar | shifted identity] and R = [I; ma]. Its
first m entries are the series itself, observed without noise. The filter's scan is that of Sarkka
and Garcia-Fernandez (2021); the smoother runs Durbin and Koopman's r and N backward.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._recompute import recomputed
from torchvarma._systems.doubling import (
    companion,
    eye_like,
    stack_lags,
)
from torchvarma._systems.likelihood import solve
from torchvarma._systems.noise import LOG_2PI, whitener
from torchvarma._systems.scan import Elements, associative_scan
from torchvarma._systems.stationary import Solver, stationary_covariance

_PIECE = 2**22
"""Numbers in one covariance for each row of a piece. With its gradient that needs about 1.5 GiB."""


class StateModel(NamedTuple):
    column: Tensor
    """F's first m columns."""
    noise: Tensor
    """R cov R'."""
    mean: Tensor
    """The first state's mean, (..., n, 1)."""
    cov: Tensor

    def at_rest(self) -> "StateModel":
        """With no past, so that the first state holds the first innovation alone."""
        return self._replace(cov=self.noise)


def state_form(ar: Tensor, ma: Tensor, order: int = 0) -> tuple[Tensor, Tensor]:
    """F's first m columns, and R, with at least `order` blocks."""
    order = max(ar.shape[-3], ma.shape[-3] + 1, order)
    eye = eye_like(ma).expand(*ma.shape[:-3], 1, -1, -1)
    return stack_lags(ar, order), stack_lags(torch.cat([eye, ma], -3), order)


def stationary_model(
    ar: Tensor, ma: Tensor, cov: Tensor, levels: int, solver: Solver = stationary_covariance
) -> tuple[StateModel, Tensor]:
    """The model started from its stationary law, and whether `ar` is stable."""
    column, loading = state_form(ar, ma)
    step = companion(column)
    noise = loading @ ((cov + cov.mT) / 2) @ loading.mT
    start = column.new_zeros(column.shape[-2], 1)
    prior, stable = solver(step, noise, levels)
    return StateModel(column, noise, start, prior), stable


def _observe(x: Tensor, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The whitener of each row's observed cells, zero elsewhere; the whitened error; log|S|."""
    dim = x.shape[-1]
    seen = ~x.isnan().unsqueeze(-1)
    both = seen & seen.mT
    whiten, log_det, _ = whitener(torch.where(both, cov[..., :dim, :dim], eye_like(x)))
    whiten = torch.where(both, whiten, 0)
    # NaN goes before any arithmetic, or it would reach the gradients.
    return whiten, whiten @ (torch.where(seen, x.unsqueeze(-1), 0) - mean[..., :dim, :]), log_det


def combine_filters(earlier: Elements, later: Elements) -> Elements:
    a1, b1, c1, h1, j1 = earlier
    a2, b2, c2, h2, j2 = later
    size = a1.shape[-1]
    solved = solve(eye_like(a1) + c1 @ j2, torch.cat([a1, c1, b1 + c1 @ h2], -1))
    a, c, b = solved.split([size, size, b1.shape[-1]], -1)
    return a2 @ a, a2 @ b + b2, a2 @ c @ a2.mT + c2, a.mT @ (h2 - j2 @ b1) + h1, a.mT @ j2 @ a1 + j1


def predict_states(x: Tensor, model: StateModel) -> tuple[Tensor, Tensor]:
    """The mean and covariance of s[t] given the rows before t, for t = 0, ..., T."""
    steps, dim = x.shape[-2:]
    batch = broadcast_batch(x.shape[:-2], *(part.shape[:-2] for part in model))
    _, noise, start, prior = (part.expand(*batch, -1, -1).unsqueeze(-3) for part in model)
    step = companion(model.column).unsqueeze(-3)
    first = (torch.arange(steps, device=x.device) == 0)[:, None, None]
    moves = torch.where(first, 0, step)
    shift = torch.where(first, start, 0)
    spread = torch.where(first, prior, noise)
    whiten, error, _ = _observe(x, shift, spread)
    gain = spread[..., :dim] @ whiten.mT
    seen = whiten @ moves[..., :dim, :]
    elements = (
        moves - gain @ seen,
        shift + gain @ error,
        spread - gain @ gain.mT,
        seen.mT @ error,
        seen.mT @ seen,
    )
    _, mean, cov, _, _ = associative_scan(combine_filters, elements)
    return torch.cat([start, step @ mean], -3), torch.cat([prior, step @ cov @ step.mT + noise], -3)


def row_log_likelihoods(x: Tensor, mean: Tensor, cov: Tensor) -> Tensor:
    """Each row's log-density given the earlier ones, from its predicted moments."""
    _, error, log_det = _observe(x, mean, cov)
    return (
        -((~x.isnan()).sum(-1).to(x.dtype) * LOG_2PI + log_det + error.square().sum((-2, -1))) / 2
    )


def standardised_errors(x: Tensor, mean: Tensor, cov: Tensor) -> Tensor:
    return torch.where(x.isnan(), torch.nan, _observe(x, mean, cov)[1].squeeze(-1))


def _filter_piece(x: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log-density of these rows, and the mean and covariance of the state after them."""
    mean, cov = predict_states(x, StateModel(*parts))
    value = row_log_likelihoods(x, mean[..., :-1, :, :], cov[..., :-1, :, :]).sum(-1)
    return value, mean[..., -1, :, :].clone(), cov[..., -1, :, :].clone()


def log_likelihood(x: Tensor, *parts: Tensor) -> Tensor:
    """A scan keeps some forty covariances for each row, so long data is filtered in pieces of time.

    The backward pass runs each piece again.
    """
    column, noise, mean, cov = parts
    batch = broadcast_batch(x.shape[:-2], *(part.shape[:-2] for part in parts))
    rows = max(_PIECE // max(math.prod(batch) * cov.shape[-1] ** 2, 1), 8)
    if x.shape[-2] <= rows:
        return _filter_piece(x, *parts)[0]
    values = []
    for piece in x.split(rows, -2):
        value, mean, cov = recomputed(_filter_piece, piece, column, noise, mean, cov)
        values.append(value)
    return torch.stack(values).sum(0)


def combine_smoothers(later: Elements, earlier: Elements) -> Elements:
    l1, r1, n1 = later
    l2, r2, n2 = earlier
    return l1 @ l2, l2.mT @ r1 + r2, l2.mT @ n1 @ l2 + n2


def smooth(x: Tensor, model: StateModel) -> tuple[Tensor, Tensor]:
    """Each row's mean and covariance given all observed cells."""
    dim = x.shape[-1]
    mean, cov = (part[..., :-1, :, :] for part in predict_states(x, model))
    whiten, error, _ = _observe(x, mean, cov)
    seen = torch.nn.functional.pad(whiten, (0, cov.shape[-1] - dim))
    information = seen.mT @ seen
    loop = companion(model.column).unsqueeze(-3) @ (eye_like(cov) - cov @ information)
    backward = [part.flip(-3) for part in (loop, seen.mT @ error, information)]
    _, r, n = (part.flip(-3) for part in associative_scan(combine_smoothers, backward))
    top = cov[..., :dim, :]
    return (mean[..., :dim, :] + top @ r).squeeze(-1), top[..., :dim] - top @ n @ top.mT
