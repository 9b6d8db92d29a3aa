"""Checks the series and inputs that a model is given, and builds its moving mean."""

from typing import Any

import torch
from torch import Tensor

from torchvarma._checks import check_memory, check_shape
from torchvarma._runtime import records_gradient, widen
from torchvarma.functional._arguments import (
    check_lengths,
    check_series,
    fill_padding,
    require_finite,
)
from torchvarma.functional._regression import calendar, moving_mean, steady_response
from torchvarma.models._parameters import Parameters


def take_rows(x: Tensor, rows: Tensor) -> Tensor:
    """x[..., rows, :] for rows (..., k, 1), with leading axes broadcast."""
    rank = max(x.dim(), rows.dim())
    return x[(None,) * (rank - x.dim())].take_along_dim(rows[(None,) * (rank - rows.dim())], -2)


class Driven(Parameters):
    def _moving_mean(self, ar: Tensor, steps: int, exog: Any, lengths: Any = None) -> Tensor | None:
        """mu[t] - mean, plus the response to the inputs; None if the model has neither."""
        if exog is None and self.exog_dim:
            raise ValueError(f"The model has {self.exog_dim} inputs; pass them as exog.")
        if exog is None and not self.trend and self.seasonal < 2:
            return None
        if exog is not None:
            exog = self._inputs("exog", exog, steps, lengths)
        check_memory(f"A mean over {steps} rows", 4 * steps * (self.dim + self.seasonal))
        terms = calendar(steps, self.trend, self.seasonal, ar)
        term_coef = torch.cat([self.trend_coef, self.seasonal_coef], -1)
        coef, level = self.exog_coef, self.exog_level
        if exog is None:
            return moving_mean(ar, terms, term_coef, None, coef)
        moved = moving_mean(ar, terms, term_coef, exog - level.unsqueeze(-2), coef)
        return moved + steady_response(ar, coef, level).unsqueeze(-2)

    def _inputs(self, name: str, exog: Any, steps: int, lengths: Any = None) -> Tensor:
        if not self.exog_dim:
            raise ValueError(f"{name} was given, but the model has no inputs (exog_dim=0).")
        if exog is None:
            raise ValueError(
                f"The model has inputs; pass {name}, of shape ({steps}, {self.exog_dim})."
            )
        if getattr(exog, "ndim", 2) == 1 and self.exog_dim == 1:
            exog = exog[:, None] if isinstance(exog, Tensor) else [[x] for x in exog]
        exog = check_series(exog, name, self.exog_coef.device)
        check_shape(f"{name} (one row for each step)", exog, steps=steps, inputs=self.exog_dim)
        wait = not records_gradient(*self.parameters())
        exog = fill_padding(exog, check_lengths(lengths, exog, wait=wait), 0)
        require_finite(name, exog, wait=wait)
        return widen(exog)

    def _series(self, y: Any, like: Tensor) -> Tensor:
        if getattr(y, "ndim", 2) == 1 and self.dim == 1:
            y = y[:, None] if isinstance(y, Tensor) else [[x] for x in y]
        y = check_series(y, device=like.device)
        check_shape("y", y, T=None, m=self.dim)
        return y if y.is_floating_point() else y.to(like.dtype)

    def _means_around(
        self, ar: Tensor, y: Tensor, steps: int, exog: Any, future_exog: Any, lengths: Any
    ) -> tuple[Tensor, Tensor]:
        """The moving mean over y's rows, and over the steps after each series' end."""
        rows = y.shape[-2]
        check_memory(f"A forecast of {steps} steps", 4 * steps * self.dim**2)
        ends = torch.as_tensor(check_lengths(lengths, y), device=y.device)[..., None, None]
        if self.exog_dim or exog is not None or future_exog is not None:
            past = self._inputs("exog", exog, rows, lengths)
            future = self._inputs("future_exog", future_exog, steps)
            offsets = torch.arange(rows + steps, device=y.device)[:, None] - ends
            placed = take_rows(future, offsets.clamp(0, steps - 1))
            exog = torch.where(offsets < 0, torch.nn.functional.pad(past, (0, 0, 0, steps)), placed)
        moved = self._moving_mean(ar, rows + steps, exog)
        if moved is None:
            return y.new_zeros(()), y.new_zeros(())
        ahead = ends + torch.arange(steps, device=y.device)[:, None]
        return moved[..., :rows, :], take_rows(moved, ahead)
