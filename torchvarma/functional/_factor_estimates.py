"""The results of a latent process, which hold no m by m matrix until one is asked for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor

from torchvarma._checks import as_shape, check_count, check_memory
from torchvarma._engines.latent import Edges, LatentData, LatentSystem, by_rows, condition
from torchvarma._engines.latent.collapsed import CellLaws
from torchvarma._engines.latent.drawing import draw_parts
from torchvarma._engines.latent.forecasting import FactorErrorLaw
from torchvarma._plain import StoredAsPlainData
from torchvarma._runtime import no_autocast
from torchvarma.functional._estimates import (
    NO_PATHS,
    Forecast,
    LogNormalForecast,
    default_names,
    labelled_frame,
    standard_deviation,
)

if TYPE_CHECKING:
    import pandas as pd


def draw_factors(
    system: LatentSystem, data: LatentData, shape: Sequence[int], generator: torch.Generator | None
) -> Tensor:
    """(*shape, T, k), given the data. The batch ends `shape`.

    It draws factors and data from the model, and moves the factors by the posterior mean of the
    difference between the two data sets (Durbin and Koopman 2002).
    """
    x, seen = data
    factors, drawn = draw_parts(system, x.shape[-2], shape, generator)
    difference = x - drawn if seen is None else torch.where(seen, x - drawn, 0)
    return factors + condition(system, LatentData(difference, seen), wait=False).factor_moments()[0]


class RowLaws(NamedTuple):
    """What it takes to find the rows' full covariances, after a prediction or a smoothing."""

    system: LatentSystem
    data: LatentData
    smooths: bool

    def cells(self) -> CellLaws:
        engine = by_rows(self.system, self.data, Edges(leading=self.smooths, trailing=True))
        return engine.smoothed_laws() if self.smooths else engine.predicted_laws()

    def dense_cov(self) -> Tensor:
        return self.cells().dense_cov()


class _CovOnDemand:
    mean: Tensor

    def _dense_cov(self) -> Tensor:
        raise NotImplementedError

    if not TYPE_CHECKING:  # to a type checker, this would make every name an attribute

        def __getattr__(self, name: str) -> Tensor:
            if name != "cov":
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            shape = (*self.mean.shape, self.mean.shape[-1])
            check_memory(f"A cov of shape {shape}", 4 * math.prod(shape), "Use std, or sample.")
            with no_autocast(self.mean.device):
                return self._dense_cov().to(self.mean.dtype).expand(shape)


@dataclass(frozen=True, eq=False)
class FactorForecast(_CovOnDemand, Forecast):
    """A `Forecast` whose `cov` is computed each time that it is read. Nothing else needs it."""

    cov: Tensor = field(init=False, repr=False)
    variance: Tensor
    errors: FactorErrorLaw | RowLaws = field(repr=False)

    def _dense_cov(self) -> Tensor:
        return self.errors.dense_cov()

    @property
    def std(self) -> Tensor:
        return standard_deviation(self.variance)

    def _error_law(self) -> FactorErrorLaw:
        if not isinstance(self.errors, FactorErrorLaw):
            raise ValueError(NO_PATHS)
        return self.errors

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        shape = (check_count("n", n, 1), *self.mean.shape[:-2])
        with no_autocast(self.mean.device):
            return self.mean + self._error_law().draw(shape, generator).to(self.mean.dtype)

    def _joined(self, parts: Sequence[Self]) -> Self:
        laws = [x._error_law().expanded(x.mean.shape[:-2]) for x in parts]
        return replace(
            self,
            mean=torch.cat([x.mean for x in parts]),
            variance=torch.cat([x.variance for x in parts]),
            errors=FactorErrorLaw.joined(laws),
        )

    def _exponentiated(self, logged: Tensor) -> "LogFactorForecast":
        mean = torch.where(logged, self.mean + self.variance / 2, 0).exp()
        return LogFactorForecast(torch.where(logged, mean, self.mean), self, logged)


@dataclass(frozen=True, eq=False)
class LogFactorForecast(_CovOnDemand, LogNormalForecast):
    cov: Tensor = field(init=False, repr=False)

    def _dense_cov(self) -> Tensor:
        return LogNormalForecast.from_normal(self.normal, self.logged).cov

    @property
    def std(self) -> Tensor:
        std = self.normal.std
        return torch.where(
            self.logged, self.mean * (std * self.logged).square().expm1().sqrt(), std
        )

    def _joined(self, parts: Sequence[Self]) -> Self:
        normal = self.normal._joined([x.normal for x in parts])
        return replace(self, mean=torch.cat([x.mean for x in parts]), normal=normal)


@dataclass(frozen=True, eq=False)
class FactorPosterior(StoredAsPlainData):
    """The exact law of a latent process's factors, given every observed cell.

    Gradients pass through all of it, to the model and to the data.

    Attributes:
        mean: `(..., T, k)`.
        cov: `(..., T, k, k)`, of each row's factors.
        index: The rows' dates, if known.
    """

    mean: Tensor
    cov: Tensor = field(repr=False)
    _system: LatentSystem = field(repr=False)
    _data: LatentData = field(repr=False)
    index: Any = field(default=None, repr=False, kw_only=True)

    @property
    def variance(self) -> Tensor:
        """`(..., T, k)`."""
        return self.cov.diagonal(dim1=-2, dim2=-1)

    @property
    def std(self) -> Tensor:
        """`(..., T, k)`."""
        return standard_deviation(self.variance)

    def rsample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Joint draws of all rows' factors, `(*sample_shape, ..., T, k)`, with gradients."""
        shape = (*as_shape("sample_shape", sample_shape), *self.mean.shape[:-2])
        with no_autocast(self.mean.device):
            return draw_factors(self._system, self._data, shape, generator).to(self.mean.dtype)

    def sample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """`rsample` without gradients."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)

    def to_frame(self) -> "pd.DataFrame":
        """A table with columns ("mean" | "std", factor)."""
        names = default_names(self.mean.shape[-1], "f")
        return labelled_frame({"mean": self.mean, "std": self.std}, self.index, names)
