"""The result of a rolling-origin backtest."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvarma.functional import Forecast
from torchvarma.functional._estimates import join_forecasts


@dataclass(frozen=True, eq=False)
class Backtest:
    """Forecasts from many origins, in the data's original units.

    Attributes:
        origins: `(origins,)`: how many rows each forecast was given.
        forecast: With `mean` of shape `(origins, ..., steps, m)`.
        actual: The rows that followed; NaN past the data's end.
        messages: For each refitted model, in flat order, what went wrong, or "".
    """

    origins: Tensor
    forecast: Forecast
    actual: Tensor
    messages: tuple[str, ...] = ()

    @classmethod
    def _join(cls, parts: Sequence["Backtest"], messages: tuple[str, ...] = ()) -> "Backtest":
        origins = torch.cat([x.origins for x in parts])
        actual = torch.cat([x.actual for x in parts])
        return cls(origins, join_forecasts([x.forecast for x in parts]), actual, messages)

    @property
    def errors(self) -> Tensor:
        """`actual` less the forecast means."""
        return self.actual - self.forecast.mean

    @property
    def rmse(self) -> Tensor:
        """Over the origins: `(..., steps, m)`."""
        return self.errors.square().nanmean(0).sqrt()

    def coverage(self, level: float = 0.95) -> Tensor:
        """The share of origins whose interval held the outcome: `(..., steps, m)`."""
        lower, upper = self.forecast.interval(level)
        inside = (lower <= self.actual) & (self.actual <= upper)
        return inside.sum(0).to(lower.dtype) / (~self.errors.isnan()).sum(0)
