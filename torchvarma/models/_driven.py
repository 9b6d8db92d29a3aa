"""Checks the series and inputs that a model is given, and builds its moving mean."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import check_memory, check_shape
from torchvarma._padding import check_lengths, fill_padding, take_rows
from torchvarma._runtime import moved_to, records_gradient, widen
from torchvarma.data._alignment import aligned_inputs, future_inputs
from torchvarma.data._calendar import read_clocks, remembered
from torchvarma.data._table import Data, Table, is_labelled, lengths_on_axes, read_table
from torchvarma.data._time import TimeAxis
from torchvarma.functional._arguments import check_series, require_finite
from torchvarma.functional._regression import calendar, moving_mean, steady_response
from torchvarma.models._parameters import Parameters


class Observed(NamedTuple):
    """A method's data, with the columns in the model's order and the inputs on y's dates."""

    y: Tensor
    exog: Any
    lengths: Any
    table: Table | None = None
    """y with its labels, if it came with any."""

    @property
    def axes(self) -> tuple[TimeAxis, ...]:
        return () if self.table is None else self.table.axes


def _has_labels(data: Data) -> bool:
    return not isinstance(data, Tensor) and is_labelled(data)


def _with_future_dates(data: Observed, future: Sequence[TimeAxis]) -> tuple[TimeAxis, ...]:
    """The inputs' dates know of holidays to come, which a continued axis would not."""
    ends = (
        [len(axis) for axis in data.axes]
        if data.lengths is None
        else data.lengths.flatten().tolist()
    )
    return tuple(
        axis[:end].followed_by(later, "future_exog")
        for axis, end, later in zip(data.axes, ends, future, strict=True)
    )


class Driven(Parameters):
    def _by_name(self, data: Data, name: str, *, fill: bool = True) -> Table:
        """A lone column needs no name, since it has no order to get wrong."""
        names = self.metadata.get("names" if name == "y" else "exog_names")
        calendars = remembered(self.metadata)
        if names and len(names) > 1:
            return read_table(data, name, names=names, calendars=calendars, fill=fill)
        table = read_table(data, name, calendars=calendars, fill=fill)
        return table.select(names, name) if table.values.shape[-1] > 1 else table

    def _observe(self, y: Data, exog: Data, lengths: Any, like: Tensor) -> Observed:
        inputs = self._by_name(exog, "exog", fill=False) if _has_labels(exog) else None
        if not _has_labels(y):
            exog = exog if inputs is None else moved_to(inputs.values, like.device)
            return Observed(self._series(y, like), exog, lengths)
        table = self._by_name(y, "y")
        table = table._replace(values=moved_to(table.values, like.device))
        if lengths is not None:
            counts: Any = check_lengths(lengths_on_axes(lengths, table), table.values)
            table = table._replace(lengths=counts)
        if inputs is not None:
            exog = aligned_inputs(inputs, table).values
        return Observed(self._series(table.values, like), exog, table.lengths, table)

    def _moving_mean(
        self, ar: Tensor, steps: int, exog: Any, lengths: Any = None, axes: Sequence[TimeAxis] = ()
    ) -> Tensor | None:
        """mu[t] - mean, plus the response to the inputs; None if the model has neither."""
        if exog is None and self.exog_dim:
            raise ValueError(f"The model has {self.exog_dim} inputs; pass them as exog.")
        follows_time = self.trend > 0 or self.seasonal > 1
        if exog is None and not follows_time:
            return None
        if exog is not None:
            exog = self._inputs("exog", exog, steps, lengths)
        check_memory(f"A mean over {steps} rows", 4 * steps * (self.dim + self.seasonal))
        clock = None
        if axes and follows_time:
            clock = read_clocks(remembered(self.metadata), axes, steps, self.seasonal)
        terms = calendar(steps, self.trend, self.seasonal, ar, clock)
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
        wait = not records_gradient(self._raw("exog_coef"))
        exog = fill_padding(exog, check_lengths(lengths, exog, wait=wait), 0)
        require_finite(name, exog, wait=wait)
        return widen(exog)

    def _series(self, y: Any, like: Tensor) -> Tensor:
        if getattr(y, "ndim", 2) == 1 and self.dim == 1:
            y = y[:, None] if isinstance(y, Tensor) else [[x] for x in y]
        y = check_series(y, device=like.device)
        check_shape("y", y, T=None, m=self.dim)
        return y if y.is_floating_point() else y.to(like.dtype)

    def _future(self, future_exog: Data, data: Observed, steps: int) -> Table | Any:
        """Labelled inputs as a table on the forecast's dates; others as they are."""
        if not _has_labels(future_exog) or isinstance(future_exog, Table):
            return future_exog
        inputs = self._by_name(future_exog, "future_exog", fill=False)
        return future_inputs(inputs, data.table or Table(data.y), steps, name="future_exog")

    def _means_around(
        self, ar: Tensor, data: Observed, steps: int, future_exog: Table | Any
    ) -> tuple[Tensor, Tensor]:
        """The moving mean over y's rows, and over the steps after each series' end."""
        y, exog, lengths = data.y, data.exog, data.lengths
        rows, axes = y.shape[-2], data.axes
        if isinstance(future_exog, Table):
            if future_exog.axes and len(future_exog.axes) == len(axes):
                axes = _with_future_dates(data, future_exog.axes)
            future_exog = future_exog.values
        check_memory(f"A forecast of {steps} steps", 4 * steps * self.dim**2)
        ends = torch.as_tensor(check_lengths(lengths, y), device=y.device)[..., None, None]
        if self.exog_dim or exog is not None or future_exog is not None:
            past = self._inputs("exog", exog, rows, lengths)
            future = self._inputs("future_exog", future_exog, steps)
            offsets = torch.arange(rows + steps, device=y.device)[:, None] - ends
            placed = take_rows(future, offsets.clamp(0, steps - 1))
            exog = torch.where(offsets < 0, torch.nn.functional.pad(past, (0, 0, 0, steps)), placed)
        moved = self._moving_mean(ar, rows + steps, exog, axes=axes)
        if moved is None:
            return y.new_zeros(()), y.new_zeros(())
        ahead = ends + torch.arange(steps, device=y.device)[:, None]
        return moved[..., :rows, :], take_rows(moved, ahead)
