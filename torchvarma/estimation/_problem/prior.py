"""A `Penalty` for given data, scaled by the residual variance of each series' own AR."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._arrays import Values, namespace
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.noise import precision_matrix
from torchvarma.estimation._problem.structure import Structure

_MOST_LAGS = 4
_FLOOR = 1e-12


class Prior(NamedTuple):
    """The lags of `ar` and then those of `ma` are on one axis."""

    variance: Tensor
    """(models, m): each series' own residual variance."""
    strength: Tensor
    """(models,)."""
    weights: Tensor
    """(p + q, m, m): the precisions at a strength of 1, if those variances were equal."""
    target: Tensor
    """(p + q, m, m)."""

    def take(self, index: Tensor | slice) -> "Prior":
        return self._replace(variance=self.variance[index], strength=self.strength[index])

    @property
    def precision(self) -> Tensor:
        """(models, p + q, m, m)."""
        ratio = self.variance[:, None, :] / self.variance[:, :, None]
        return self.weights * (self.strength[:, None, None] * ratio)[:, None]

    @property
    def scatter(self) -> Tensor:
        """(models, m): what is added to the sums of squared errors, as evidence about cov."""
        return (self.strength / (1 + self.strength))[:, None] * self.variance

    def _offsets(self, ar: Values, ma: Values) -> Values:
        return namespace(ar).concatenate([ar, ma], -3) - self.target

    def distance(self, ar: Values, ma: Values) -> Values:
        """The squared distance from the target, in prior standard deviations."""
        return (self.precision * self._offsets(ar, ma) ** 2).sum((-3, -2, -1))

    def cost(self, ar: Tensor, ma: Tensor, cov: Tensor) -> Tensor:
        """What is taken from each log-likelihood."""
        return self.cost_given_weight(ar, ma, precision_matrix(cov))

    def cost_given_weight(self, ar: Values, ma: Values, weight: Values) -> Values:
        """`weight` is the inverse of cov."""
        return (self.distance(ar, ma) + (self.scatter * weight.diagonal(0, -2, -1)).sum(-1)) / 2

    def gradient(self, ar: Values, ma: Values, weight: Values) -> tuple[Values, Values]:
        """Of the cost, for the lags and for cov."""
        return self.precision * self._offsets(ar, ma), -(
            weight * self.scatter[:, None]
        ) @ weight / 2


def _residual_variance(y: Tensor, inside: Tensor, design: Tensor, lags: int) -> Tensor:
    """For one series of each model, (models, sequences, T). NaN where too few rows are whole."""
    steps = y.shape[-1]
    columns = [y[..., lags - lag : steps - lag, None] for lag in range(lags + 1)]
    rows = torch.cat([design[:, :, lags:], *reversed(columns)], -1)
    whole = inside[:, :, lags:] & ~rows.isnan().any(-1)
    rows = torch.where(whole[..., None], rows, 0).flatten(1, 2)
    moments = rows.mT @ rows
    moments = moments + eye_like(moments) * (moments + 1e-3) * 500 * torch.finfo(y.dtype).eps
    factor, failed = torch.linalg.cholesky_ex(moments)
    freedom = whole.sum((1, 2)) - (rows.shape[-1] - 1)
    usable = (freedom > 2 * lags) & (failed == 0)
    return torch.where(usable, factor[:, -1, -1].square() / freedom, torch.nan)


def _own_variance(y: Tensor, lengths: Tensor, design: Tensor, order: int) -> Tensor:
    """A series with too few whole rows gets no lags, and failing that keeps its variance of 1."""
    inside = torch.arange(y.shape[2], device=y.device) < lengths[..., None]
    most = min(order, _MOST_LAGS, y.shape[2] // 4)
    columns = []
    for series in y.unbind(-1):
        variance = _residual_variance(series, inside, design, most)
        plain = _residual_variance(series, inside, design, 0) if most else variance
        columns.append(torch.where(variance.isnan(), plain, variance))
    return torch.stack(columns, -1).nan_to_num(1.0).clamp(min=_FLOOR)


def make_prior(structure: Structure, y: Tensor, lengths: Tensor, design: Tensor) -> Prior:
    s = structure
    penalty = structure.penalty
    assert penalty is not None
    counts = (s.orders[0], s.season.p, s.orders[1], s.season.q)  # each factor counts its own lags
    lags = torch.cat([torch.arange(1, count + 1, device=y.device) for count in counts]).to(y.dtype)
    eye = eye_like(y)
    weights = (lags**penalty.decay)[:, None, None] * (eye + penalty.cross * (1 - eye))
    is_first = torch.arange(s.p + s.q, device=y.device) < min(s.orders[0], 1)
    own_lag = 0.0 if s.lags.estimates_unit_roots else penalty.own_lag
    return Prior(
        _own_variance(y, lengths, design, s.p + s.q),
        y.new_full((len(y),), penalty.strength),
        weights,
        own_lag * eye * is_first[:, None, None],
    )
