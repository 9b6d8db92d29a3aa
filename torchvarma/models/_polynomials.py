"""A model's factors, multiplied out."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from torchvarma._bijections.limits import limits_for
from torchvarma._bijections.shrink import guarded
from torchvarma._runtime import no_autocast, widen
from torchvarma._systems.cointegration import Factored, long_run, normalised_vectors
from torchvarma._systems.integration import Difference, Differences
from torchvarma._systems.polynomials import multiply
from torchvarma.models._parameters import Parameters


class Polynomials(NamedTuple):
    """The lags of a model, with all its factors multiplied out."""

    ar: Tensor
    ma: Tensor


class ErrorCorrection(NamedTuple):
    """A cointegrated model as an equation for the changes dy[t] = y[t] - y[t-1]:

        dy[t] = intercept + loadings cointegrating_vectors' y[t-1] + sum_i short_run[i] dy[t-1-i]
                + the innovations, inputs, trend and seasons.

    Attributes:
        loadings: `(..., m, r)`: how each series moves when a relation is out of balance.
        cointegrating_vectors: `(..., m, r)`, scaled so that the first r rows are the identity.
        short_run: `(..., p - 1, m, m)`.
        intercept: `(..., m)`.
    """

    loadings: Tensor
    cointegrating_vectors: Tensor
    short_run: Tensor
    intercept: Tensor


def error_correction(
    factored: Factored, rank: int, mean: Tensor, center: Tensor
) -> ErrorCorrection:
    """For a model in which (I - U B) (y - center) has this mean."""
    ar = factored.in_levels
    feedback = long_run(ar)
    drift = -long_run(factored.stable) @ widen(mean).unsqueeze(-1)
    return ErrorCorrection(
        loadings=feedback[..., :rank],
        cointegrating_vectors=normalised_vectors(factored.projector, rank),
        short_run=-ar[..., 1:, :, :].flip(-3).cumsum(-3).flip(-3),
        intercept=(drift - feedback @ widen(center).unsqueeze(-1)).squeeze(-1),
    )


def _times_seasonal(lags: Tensor, seasonal: Tensor, sign: int, period: int) -> Tensor:
    if seasonal.shape[-3] == 0:
        return lags
    with no_autocast(lags.device):
        product = multiply(sign * widen(lags), sign * widen(seasonal), period)
        if lags.shape[-3]:  # two roots that are each just inside could be rounded to one outside
            product = guarded(product, limits_for(product.dtype))
    return sign * product


class Dynamics(NamedTuple):
    """ar(B) differences(B) y = ma(B) e, where `ar` is stable and `ma` invertible."""

    ar: Tensor
    ma: Tensor
    differences: Differences

    @classmethod
    def of(cls, model: Parameters) -> "Dynamics":
        """It reads each weight once, with autocast off, since none will be rounded."""
        with no_autocast(model._raw("cov").device):
            return cls._read(model)

    @classmethod
    def _read(cls, model: Parameters) -> "Dynamics":
        if model.cointegration_rank is not None:
            stable, projector = model._factored()
            return cls(stable, model.ma, Differences((Difference(1, projector),)))
        season = model.seasonal_order
        differences = Differences.of(model.d, season.d, season.period)
        if not season.period:
            return cls(model.ar, model.ma, differences)
        ar = _times_seasonal(model.ar, model.seasonal_ar, 1, season.period)
        ma = _times_seasonal(model.ma, model.seasonal_ma, -1, season.period)
        return cls(ar, ma, differences)


def in_levels(model: Parameters, weights: Mapping[str, Tensor]) -> Polynomials:
    """The model's polynomials at these weights, which may be draws: they need not be its own."""
    season = model.seasonal_order
    if not (season.period or model.d):
        return Polynomials(weights["ar"], weights["ma"])
    wide = {name: widen(weights[name]) for name in ("ar", "ma", "seasonal_ar", "seasonal_ma")}
    with no_autocast(wide["ar"].device):
        ar = multiply(wide["ar"], wide["seasonal_ar"], season.period)
        ma = -multiply(-wide["ma"], -wide["seasonal_ma"], season.period)
        return Polynomials(Differences.of(model.d, season.d, season.period).times(ar), ma)
