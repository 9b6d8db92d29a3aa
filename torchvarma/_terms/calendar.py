"""The terms that follow time: a polynomial trend, and seasonal effects in the mean."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchvarma._checks import check_count
from torchvarma._engines import System
from torchvarma._runtime import widen
from torchvarma._seasons import Seasonal, check_seasonal, effect_count, effect_names, waves
from torchvarma._terms.base import Declared, Labels, Named, Options, Rows, Term
from torchvarma._terms.mean import add_mean_weights


@dataclass(frozen=True)
class Trend(Term):
    """The columns t, ..., t^degree."""

    degree: int = 0

    follows_time: ClassVar[bool] = True

    @classmethod
    def from_options(cls, options: Options) -> Self:
        trend = options.get("trend", 0)
        degree = int(trend) if isinstance(trend, bool) else trend  # True means linear
        return cls(check_count("trend (a polynomial degree)", degree))

    def options(self) -> dict[str, Any]:
        return {"trend": self.degree}

    def declared(self) -> tuple[Declared, ...]:
        return (Declared("trend_coef", "mean", self.degree),)

    def add_to(self, system: System, named: Named) -> None:
        add_mean_weights(system, named["trend_coef"])

    def columns(self, rows: Rows) -> Tensor:
        time = widen(rows.time)
        return torch.stack([time**power for power in range(1, self.degree + 1)], -1)

    def column_labels(self, labels: Labels) -> Sequence[str]:
        return ["trend" + f"^{power}" * (power > 1) for power in range(1, self.degree + 1)]


@dataclass(frozen=True)
class SeasonalMeans(Term):
    """For one period, columns that contrast each season with the last; for several, waves."""

    periods: int | tuple[tuple[float, int], ...] = 0
    """One period, or each of several with its number of harmonics."""

    follows_time: ClassVar[bool] = True

    @property
    def seasonal(self) -> Seasonal:
        return self.periods if isinstance(self.periods, int) else dict(self.periods)

    @classmethod
    def from_options(cls, options: Options) -> Self:
        seasonal = check_seasonal(options.get("seasonal", 0))
        return cls(seasonal if isinstance(seasonal, int) else tuple(seasonal.items()))

    def options(self) -> dict[str, Any]:
        return {"seasonal": self.seasonal}

    def declared(self) -> tuple[Declared, ...]:
        return (Declared("seasonal_coef", "mean", effect_count(self.seasonal)),)

    def add_to(self, system: System, named: Named) -> None:
        add_mean_weights(system, named["seasonal_coef"])

    def columns(self, rows: Rows) -> Tensor:
        seasonal = self.seasonal
        if isinstance(seasonal, int):
            season = rows.season.unsqueeze(-1) % seasonal
            dummies = season == torch.arange(seasonal - 1, device=season.device)
            return widen(dummies) - widen(season == seasonal - 1)
        columns = []
        for period, harmonic, is_sine in waves(seasonal):
            angle = widen(rows.season * harmonic) % period * (2 * math.pi / period)
            columns.append(angle.sin() if is_sine else angle.cos())
        return torch.stack(columns, -1)

    def column_labels(self, labels: Labels) -> Sequence[str]:
        return effect_names(self.seasonal)


def calendar_columns(terms: Sequence[Term], rows: Rows) -> Tensor:
    """(..., T, columns): those of the terms that follow time, side by side."""
    columns = [term.columns(rows) for term in terms if term.follows_time and term.is_present()]
    return torch.cat([widen(rows.time).unsqueeze(-1)[..., :0], *columns], -1)
