"""The results of forecasting, predicting and smoothing."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchvarma._checks import check_level

if TYPE_CHECKING:
    import pandas as pd


def normal_quantile(level: float) -> float:
    """Half the width, in standard deviations, of a central interval."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


@dataclass(frozen=True, eq=False)
class Forecast:
    """The distribution of each row of a series, future or past.

    Attributes:
        mean: `(..., steps, m)`.
        cov: `(..., steps, m, m)`, of the errors at each step. Coefficients count as known.
        index: The rows' dates or numbers, if known.
        names: The series' names, if known.
    """

    mean: Tensor
    cov: Tensor
    index: Any = field(default=None, repr=False, kw_only=True)
    names: tuple[str, ...] | None = field(default=None, kw_only=True)

    @property
    def std(self) -> Tensor:
        """Standard deviations, `(..., steps, m)`."""
        variance = self.cov.diagonal(dim1=-2, dim2=-1)
        return torch.where(variance > 0, torch.where(variance > 0, variance, 1).sqrt(), 0)

    @property
    def median(self) -> Tensor:
        """The mean, unless the distribution is skewed, as after a log transform."""
        return self.mean

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval with this probability."""
        half = normal_quantile(level) * self.std
        return self.mean - half, self.mean + half

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A table with columns ("mean" | "lower" | "upper", series).

        Batch axes become outer levels of the index.
        """
        import pandas as pd

        *batch, steps, dim = self.mean.shape
        index = pd.RangeIndex(steps) if self.index is None else self.index
        if batch:
            index = pd.MultiIndex.from_product([*map(range, batch), index])
        columns = list(self.names or default_names(dim))
        parts = zip(("mean", "lower", "upper"), (self.mean, *self.interval(level)), strict=True)
        tables = {
            key: pd.DataFrame(x.reshape(-1, dim).numpy(force=True), index, columns)
            for key, x in parts
        }
        return pd.concat(tables, axis=1)


@dataclass(frozen=True, eq=False)
class LogNormalForecast(Forecast):
    """A forecast in which the series marked by `logged` are exponentials of `normal`'s."""

    normal: Forecast = field(repr=False)
    logged: Tensor = field(repr=False)

    @classmethod
    def from_normal(cls, normal: Forecast, logged: Tensor) -> "LogNormalForecast":
        variance = normal.cov.diagonal(dim1=-2, dim2=-1)
        slope = torch.where(logged, normal.mean + variance / 2, 0).exp()
        both = logged.unsqueeze(-1) & logged
        cov = torch.where(both, torch.where(both, normal.cov, 0).expm1(), normal.cov)
        cov = cov * slope.unsqueeze(-1) * slope.unsqueeze(-2)
        return cls(torch.where(logged, slope, normal.mean), cov, normal, logged)

    def _undo_log(self, x: Tensor) -> Tensor:
        return torch.where(self.logged, torch.where(self.logged, x, 0).exp(), x)

    @property
    def median(self) -> Tensor:
        return self._undo_log(self.normal.median)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        lower, upper = self.normal.interval(level)
        return self._undo_log(lower), self._undo_log(upper)


@dataclass(frozen=True, eq=False)
class MixtureForecast(Forecast):
    """An equal mixture of the normal forecasts along the first axis of `components`."""

    components: Forecast = field(repr=False)

    @classmethod
    def from_components(cls, components: Forecast, **labels: Any) -> "MixtureForecast":
        mean = components.mean.mean(0)
        spread = (components.mean - mean).unsqueeze(-1)
        return cls(mean, (components.cov + spread * spread.mT).mean(0), components, **labels)

    def _quantile(self, share: float) -> Tensor:
        """By bisection, between the components' own quantiles."""
        centres, scales = self.components.mean, self.components.std
        low, high = (centres + NormalDist().inv_cdf(share) * scales).aminmax(dim=0)
        for _ in range(50):
            middle = (low + high) / 2
            below = torch.special.ndtr((middle - centres) / scales).mean(0) < share
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        return (low + high) / 2

    @property
    def median(self) -> Tensor:
        return self._quantile(0.5)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        check_level(level)
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)


def default_names(dim: int, prefix: str = "y") -> tuple[str, ...]:
    return tuple(f"{prefix}{i + 1}" for i in range(dim))


def join_forecasts(parts: Sequence[Forecast]) -> Forecast:
    """Normal or lognormal forecasts, joined along their first axis."""
    mean, cov = torch.cat([x.mean for x in parts]), torch.cat([x.cov for x in parts])
    whole = replace(parts[0], mean=mean, cov=cov)
    if isinstance(whole, LogNormalForecast):
        normals = [x.normal for x in parts if isinstance(x, LogNormalForecast)]
        return replace(whole, normal=join_forecasts(normals))
    return whole
