"""A series whose differences w = Delta(B) y are a stationary VARMA process.

Its levels follow Phi(B) Delta(B) y = Theta(B) e, which the Kalman filter takes like any other
model. Write a state as a polynomial in z. It is the AR polynomial times the series of forecasts
y[t] + E y[t+1] z + ..., and Delta(z) times that series is w's own, plus a polynomial c(z) that the
K rows before t carry in. So

    state of y = state of w + Phi(z) c(z).

The first K rows are given, not modelled. A missing cell among them is diffuse: it has a flat prior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._padding import take_rows
from torchvarma._systems.doubling import eye_like, stack_lags
from torchvarma._systems.kalman import StateModel
from torchvarma._systems.polynomials import filter_matrix, multiply


class Difference(NamedTuple):
    """The factor I - U B^lag, where U is a projector. None stands for the identity."""

    lag: int
    projector: Tensor | None = None

    def _project(self, rows: Tensor) -> Tensor:
        return rows if self.projector is None else rows @ self.projector.mT

    def apply(self, y: Tensor) -> Tensor:
        earlier = pad(y, (0, 0, self.lag, 0))[..., : y.shape[-2], :]
        return y - self._project(earlier)

    def undo(self, w: Tensor) -> Tensor:
        """Since U U = U, the inverse is I + U (B^lag + B^(2 lag) + ...)."""
        steps = w.shape[-2]
        cycles = pad(w, (0, 0, 0, -steps % self.lag)).unflatten(-2, (-1, self.lag))
        sums = cycles.cumsum(-3).flatten(-3, -2)[..., :steps, :]
        return sums if self.projector is None else w + self._project(sums - w)


class Differences(NamedTuple):
    """Delta(B), as factors that are applied in turn. Rows before the sample count as zero."""

    factors: tuple[Difference, ...] = ()

    @classmethod
    def of(cls, d: int, seasonal_d: int = 0, period: int = 0) -> "Differences":
        return cls((Difference(1),) * d + (Difference(period),) * seasonal_d)

    @property
    def degree(self) -> int:
        """K, the rows that a difference reaches back."""
        return sum(factor.lag for factor in self.factors)

    def apply(self, y: Tensor) -> Tensor:
        for factor in self.factors:
            y = factor.apply(y)
        return y

    def projector(self) -> Tensor | None:
        """U of the last factor, which is None unless the model estimates its unit roots."""
        return self.factors[-1].projector if self.factors else None

    def undo(self, w: Tensor) -> Tensor:
        for factor in reversed(self.factors):
            w = factor.undo(w)
        return w

    def times(self, ar: Tensor) -> Tensor:
        """The lags of Phi(B) Delta(B)."""
        for lag, projector in reversed(self.factors):
            ar = multiply(ar, (eye_like(ar) if projector is None else projector).unsqueeze(-3), lag)
        return ar


def interpolated(y: Tensor) -> Tensor:
    """With its gaps bridged by lines, and its ends held level. An empty column is zero."""
    steps = y.shape[-2]
    time = torch.arange(steps, device=y.device)[:, None]
    seen = ~y.isnan()
    before = torch.where(seen, time, -1).cummax(-2).values
    after = torch.where(seen, time, steps).flip(-2).cummin(-2).values.flip(-2)
    values = torch.where(seen, y, 0)
    left, right = (values.gather(-2, place.clamp(0, steps - 1)) for place in (before, after))
    share = (time - before).to(values.dtype) / (after - before).clamp(min=1)
    share = torch.where(before < 0, 1, torch.where(after == steps, 0, share))
    return torch.where(seen, y, left + share * (right - left))


def from_first_complete_row(y: Tensor) -> Tensor:
    """y with the rows before its first complete one blanked.

    A model that estimates U is given its first row through U. A flat prior on a missing cell there
    would reward a U that ignores the cell, without bound.
    """
    has_begun = (~y.isnan().any(-1, keepdim=True)).cumsum(-2) > 0
    return torch.where(has_begun, y, torch.nan)


def without_empty_start(y: Tensor) -> Tensor:
    """y moved up past its first rows of NaN, which say nothing but would cost the filter digits."""
    steps = y.shape[-2]
    has_begun = (~y.isnan().all(-1, keepdim=True)).cumsum(-2) > 0
    rows = torch.arange(steps, device=y.device)[:, None] + (~has_begun).sum(-2, keepdim=True)
    return torch.where(rows < steps, take_rows(y, rows.clamp(max=steps - 1)), torch.nan)


def _carry(ar: Tensor, differences: Differences, order: int) -> Tensor:
    """The matrix that takes the K rows before a state, stacked, to Phi(z) c(z)."""
    degree = differences.degree
    dim = ar.shape[-1]
    lags = differences.times(ar.new_zeros(0, dim, dim))
    carried = -filter_matrix(lags, 2 * degree, degree)[..., degree * dim :, :]
    return filter_matrix(ar, order, degree) @ carried


def in_levels(
    model: StateModel,
    ar: Tensor,
    differences: Differences,
    head: Tensor,
    variance: Tensor | None = None,
) -> StateModel:
    """The state-space form of y, from that of w.

    Args:
        model: Of w, at some row.
        ar: Phi.
        differences: Delta.
        head: `(..., K, m)`: y in the rows before.
        variance: Of each of those cells, if they are not all known.
    """
    dim = ar.shape[-1]
    size = model.cov.shape[-1]
    order = max(ar.shape[-3] + differences.degree, size // dim)
    extra = order * dim - size
    carry = _carry(ar, differences, order)
    noise, cov = (pad(part, (0, extra, 0, extra)) for part in (model.noise, model.cov))
    if variance is not None:
        cov = cov + (carry * variance.flatten(-2).unsqueeze(-2)) @ carry.mT
    mean = pad(model.mean, (0, 0, 0, extra)) + carry @ head.flatten(-2).unsqueeze(-1)
    return StateModel(stack_lags(differences.times(ar), order), noise, mean, cov)


class Started(NamedTuple):
    """A model of levels after the first K rows."""

    model: StateModel
    vague: Tensor
    """(..., 1, m): the variance that stands for a flat prior."""
    log_height: Tensor
    """The logarithm of that prior's density, which a likelihood must give back."""


def started(model: StateModel, ar: Tensor, differences: Differences, y: Tensor) -> Started:
    """From w's stationary `model`, and levels with gaps.

    A flat prior is taken as a normal one, k times as wide in variance as the differences. That errs
    by 1 / k, and the filter's rounding by k eps, so k = eps^(-1/2) leaves half the digits.
    """
    degree = differences.degree
    guess = interpolated(y.detach())
    gaps = y[..., :degree, :].isnan()
    seen = ~y[..., degree:, :].isnan()
    squares = torch.where(seen, differences.apply(guess)[..., degree:, :], 0).square()
    spread = squares.sum(-2, keepdim=True) / seen.sum(-2, keepdim=True).clamp(min=1)
    innovation = model.noise.diagonal(dim1=-2, dim2=-1)[..., None, : y.shape[-1]]
    spread = torch.maximum(spread, innovation).detach()
    vague = spread * torch.finfo(y.dtype).eps ** -0.5
    head = torch.where(gaps, guess[..., :degree, :], y[..., :degree, :])
    log_height = -(gaps * (2 * math.pi * vague).log()).sum((-2, -1)) / 2
    return Started(in_levels(model, ar, differences, head, gaps * vague), vague, log_height)
