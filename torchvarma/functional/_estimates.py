"""The results of forecasting, predicting and smoothing."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchvarma._checks import check_count, check_level
from torchvarma._plain import StoredAsPlainData
from torchvarma._warnings import warn
from torchvarma.functional._paths import ErrorLaw

if TYPE_CHECKING:
    import pandas as pd


NO_PATHS = (
    "This result describes each row alone, so it has no joint paths. Draw them from the result of "
    "a forecast, not from that of predict or smooth."
)


def normal_quantile(level: float) -> float:
    """Half the width, in standard deviations, of a central interval."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def standard_deviation(variance: Tensor) -> Tensor:
    """Its gradient is zero, and not NaN, where rounding has left no variance."""
    return torch.where(variance > 0, torch.where(variance > 0, variance, 1).sqrt(), 0)


def labelled_frame(tables: dict[str, Tensor], index: Any, columns: Sequence[str]) -> "pd.DataFrame":
    """Tensors (..., rows, columns) side by side. Batch axes become outer levels of the index."""
    import pandas as pd

    *batch, rows, width = next(iter(tables.values())).shape
    index = pd.RangeIndex(rows) if index is None else index
    if batch:
        index = pd.MultiIndex.from_product([*map(range, batch), index])
    frames = {
        key: pd.DataFrame(x.reshape(-1, width).numpy(force=True), index, list(columns))
        for key, x in tables.items()
    }
    return pd.concat(frames, axis=1)


@dataclass(frozen=True, eq=False)
class Forecast(StoredAsPlainData):
    """The distribution of each row of a series, future or past.

    Attributes:
        mean: `(..., steps, m)`.
        cov: `(..., steps, m, m)`, of the errors at each step. Coefficients count as known, unless
            the forecast was made with `estimation_error`.
        index: The rows' dates or numbers, if known.
        names: The series' names, if known.
    """

    mean: Tensor
    cov: Tensor
    index: Any = field(default=None, repr=False, kw_only=True)
    names: tuple[str, ...] | None = field(default=None, kw_only=True)
    _law: ErrorLaw | None = field(default=None, repr=False, kw_only=True)

    @property
    def std(self) -> Tensor:
        """Standard deviations, `(..., steps, m)`."""
        return standard_deviation(self.cov.diagonal(dim1=-2, dim2=-1))

    @property
    def median(self) -> Tensor:
        """The mean, unless the distribution is skewed, as after a log transform."""
        return self.mean

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval with this probability."""
        half = normal_quantile(level) * self.std
        return self.mean - half, self.mean + half

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        """`n` joint paths, `(n, ..., steps, m)`, in the forecast's own units.

        Errors at different steps are correlated, so take the interval of a total, a maximum or any
        other function of several steps from these, and not from `cov`.

        Examples:
            >>> ahead = tv.VAR(1, 1).forecast(torch.ones(4, 1), 24)
            >>> ahead.sample(1000).sum(-2).shape  # draws of the total over 24 steps
            torch.Size([1000, 1])
        """
        if self._law is None:
            raise ValueError(NO_PATHS)
        shape = (check_count("n", n, 1), *self.mean.shape[:-2])
        return self.mean + self._law.draw(shape, self.mean.shape[-2], generator).to(self.mean.dtype)

    def _take(self, index: Tensor) -> "Forecast":
        """The means and the laws of these members of the first axis, for drawing paths."""
        law = self._law and ErrorLaw(*(x[index] for x in self._law.expanded(self.mean.shape[:-2])))
        mean = self.mean[index]
        return Forecast(mean, self.cov[:1].expand(*mean.shape, -1), _law=law)

    def _joined(self, parts: Sequence[Self]) -> Self:
        """`join_forecasts`, with this one's labels."""
        laws = [x._law.expanded(x.mean.shape[:-2]) for x in parts if x._law is not None]
        return replace(
            self,
            mean=torch.cat([x.mean for x in parts]),
            cov=torch.cat([x.cov for x in parts]),
            _law=ErrorLaw(*map(torch.cat, zip(*laws, strict=True))) if laws else None,
        )

    def _exponentiated(self, logged: Tensor) -> "LogNormalForecast":
        """The law of the exponentials of the series that `logged` marks, beside the others."""
        return LogNormalForecast.from_normal(self, logged)

    def _columns(self, level: float) -> dict[str, Tensor]:
        """What a table shows."""
        lower, upper = self.interval(level)
        return {"mean": self.mean, "lower": lower, "upper": upper}

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A table with columns ("mean" | "lower" | "upper", series), and "median" after a log.

        Batch axes become outer levels of the index.
        """
        names = self.names or default_names(self.mean.shape[-1])
        return labelled_frame(self._columns(level), self.index, names)


@dataclass(frozen=True, eq=False)
class LogNormalForecast(Forecast):
    """A forecast in which the series marked by `logged` are exponentials of `normal`'s."""

    normal: Forecast = field(repr=False)
    logged: Tensor = field(repr=False)

    @classmethod
    def from_normal(
        cls, normal: Forecast, logged: Tensor, widened: Forecast | None = None
    ) -> "LogNormalForecast":
        """`widened` is `normal` with estimation error, and gives all but the mean.

        The exponential of Student's t has no mean, so that stays the one at known coefficients.
        """
        if widened is not None:
            mean = cls.from_normal(normal, logged).mean
            return replace(cls.from_normal(widened, logged), mean=mean)
        variance = normal.cov.diagonal(dim1=-2, dim2=-1)
        slope = torch.where(logged, normal.mean + variance / 2, 0).exp()
        both = logged.unsqueeze(-1) & logged
        cov = torch.where(both, torch.where(both, normal.cov, 0).expm1(), normal.cov)
        cov = cov * slope.unsqueeze(-1) * slope.unsqueeze(-2)
        return cls(torch.where(logged, slope, normal.mean), cov, normal, logged)

    def _joined(self, parts: Sequence[Self]) -> Self:
        normal = join_forecasts([x.normal for x in parts])
        return replace(super()._joined(parts), normal=normal)

    def _undo_log(self, x: Tensor) -> Tensor:
        return torch.where(self.logged, torch.where(self.logged, x, 0).exp(), x)

    @property
    def median(self) -> Tensor:
        return self._undo_log(self.normal.median)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        lower, upper = self.normal.interval(level)
        return self._undo_log(lower), self._undo_log(upper)

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        return self._undo_log(self.normal.sample(n, generator=generator))

    def _columns(self, level: float) -> dict[str, Tensor]:
        return super()._columns(level) | {"median": self.median}


@dataclass(frozen=True, eq=False)
class CertainForecast(Forecast):
    """Of a series that its past determines, such as a constant. `cov` is zero."""

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        return self.mean.expand(check_count("n", n, 1), *self.mean.shape).clone()


def warn_if_skewed(forecast: Forecast) -> None:
    """After a log, a wide forecast's mean is set by a tail that its interval leaves out."""
    is_outside = forecast.mean > forecast.interval()[1]
    if is_outside.any():
        step = int(is_outside.nonzero()[:, -2].min()) + 1
        warn(
            f"From step {step}, a forecast's mean lies above its own 95% interval, because the "
            "forecast of the logarithm is so wide. Use the median, or a shorter horizon.",
            UserWarning,
        )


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
        centres = self.components.mean
        scales = self.components.std
        low, high = (centres + NormalDist().inv_cdf(share) * scales).aminmax(dim=0)
        for _ in range(50):
            middle = (low + high) / 2
            below = torch.special.ndtr((middle - centres) / scales).mean(0) < share
            low = torch.where(below, middle, low)
            high = torch.where(below, high, middle)
        return (low + high) / 2

    @property
    def median(self) -> Tensor:
        return self._quantile(0.5)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        check_level(level)
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        """Each path comes from one component."""
        shape = (check_count("n", n, 1),)
        chosen = torch.randint(
            len(self.components.mean), shape, generator=generator, device=self.mean.device
        )
        return self.components._take(chosen).sample(1, generator=generator)[0]


def default_names(dim: int, prefix: str = "y") -> tuple[str, ...]:
    return tuple(f"{prefix}{i + 1}" for i in range(dim))


def join_forecasts(parts: Sequence[Forecast]) -> Forecast:
    """Normal or lognormal forecasts of one kind, joined along their first axis."""
    return parts[0]._joined(parts)
