"""Checks the series and inputs that a model is given, and builds its moving mean."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import check_memory, check_shape
from torchvarma._padding import check_lengths, fill_padding, take_rows
from torchvarma._runtime import moved_to, records_gradient, widen
from torchvarma._seasons import effect_count
from torchvarma.data._alignment import aligned_inputs, future_inputs
from torchvarma.data._calendar import read_clocks, remembered
from torchvarma.data._table import Data, Table, is_labelled, lengths_on_axes, read_table
from torchvarma.data._time import TimeAxis
from torchvarma.functional._arguments import check_series, require_finite
from torchvarma.functional._regression import calendar, moving_mean, steady_response
from torchvarma.models._parameters import Parameters
from torchvarma.models._polynomials import Dynamics


class Observed(NamedTuple):
    """A method's data, with the columns in the model's order and the inputs on y's dates."""

    y: Tensor
    exog: Any
    lengths: Any
    table: Table | None = None
    """y with its labels, if it came with any."""
    regressors: Any = None

    @property
    def axes(self) -> tuple[TimeAxis, ...]:
        return () if self.table is None else self.table.axes

    @property
    def ends(self) -> Tensor:
        """(..., 1, 1): the rows that count."""
        count = check_lengths(self.lengths, self.y)
        return torch.as_tensor(count, device=self.y.device)[..., None, None]


def _has_labels(data: Data) -> bool:
    return not isinstance(data, Tensor) and is_labelled(data)


class Future(NamedTuple):
    """The inputs over a forecast's steps. Those with labels are tables on its dates."""

    exog: Table | Any = None
    regressors: Table | Any = None

    @property
    def dated(self) -> Table | None:
        return next((x for x in self if isinstance(x, Table) and x.axes), None)


_INPUTS = {"exog": "inputs", "regressors": "regressors"}
NAME_KEYS = {"y": "names", "exog": "exog_names", "regressors": "regressor_names"}
"""Where `metadata` keeps the names of each table's columns."""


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
        names = self.metadata.get(NAME_KEYS[name.removeprefix("future_")])
        calendars = remembered(self.metadata)
        if names and len(names) > 1:
            return read_table(data, name, names=names, calendars=calendars, fill=fill)
        table = read_table(data, name, calendars=calendars, fill=fill)
        return table.select(names, name) if table.values.shape[-1] > 1 else table

    def _observe(self, y: Data, exog: Data, lengths: Any, regressors: Data = None) -> Observed:
        like = self._raw("cov")
        table = None
        if _has_labels(y):
            table = self._by_name(y, "y")
            table = table._replace(values=moved_to(table.values, like.device))
            if lengths is not None:
                counts: Any = check_lengths(lengths_on_axes(lengths, table), table.values)
                table = table._replace(lengths=counts)
            y = table.values
            lengths = table.lengths
        exog = self._on_rows_of(table, exog, "exog")
        regressors = self._on_rows_of(table, regressors, "regressors")
        return Observed(self._series(y, like), exog, lengths, table, regressors)

    def _on_rows_of(self, table: Table | None, inputs: Data, name: str) -> Any:
        if not _has_labels(inputs):
            return inputs
        labelled = self._by_name(inputs, name, fill=False)
        if table is None:
            return moved_to(labelled.values, self._raw("cov").device)
        return aligned_inputs(labelled, table, name=name).values

    @property
    def _rows_given(self) -> int:
        """The first rows, which the differences use up."""
        season = self.seasonal_order
        return self.d + season.d * season.period + (self.cointegration_rank is not None)

    @property
    def _follows_time(self) -> bool:
        return self.trend > 0 or effect_count(self.seasonal) > 0

    def _moving_mean(self, dynamics: Dynamics, steps: int, data: Observed) -> Tensor | None:
        """Of the differences: mu[t] - mean, plus the response to the inputs. None if it is zero."""
        ar = dynamics.ar
        exog = data.exog
        if exog is None and self.exog_dim:
            raise ValueError(f"The model has {self.exog_dim} inputs; pass them as exog.")
        if exog is None and not self._follows_time:
            return None
        if exog is not None:
            exog = self._inputs("exog", exog, steps, data.lengths)
        columns = self.dim + effect_count(self.seasonal)
        check_memory(f"A mean over {steps} rows", 4 * steps * columns)
        clock = None
        if data.axes and self._follows_time:
            clock = read_clocks(remembered(self.metadata), data.axes, steps, self.seasonal)
        terms = calendar(steps, self.trend, self.seasonal, ar, clock)
        term_coef = torch.cat([self.trend_coef, self.seasonal_coef], -1)
        coef = self.exog_coef
        level = self.exog_level
        if exog is None:
            return moving_mean(ar, terms, term_coef, None, coef)
        pushes = exog - level.unsqueeze(-2)
        if given := dynamics.differences.degree:  # those rows are not modelled
            pushes = pushes * (torch.arange(steps, device=exog.device) >= given)[:, None]
        moved = moving_mean(ar, terms, term_coef, pushes, coef)
        return moved + steady_response(ar, coef, level).unsqueeze(-2)

    def _path(self, dynamics: Dynamics, steps: int, data: Observed) -> Tensor | None:
        """All of the series that is not random; None if that is zero.

        A stationary model leaves its constant mean out, since the likelihood's kernel takes that.
        """
        path = self._moving_mean(dynamics, steps, data)
        if dynamics.differences.factors:
            drift = widen(self.mean).unsqueeze(-2)
            drift = drift.expand(*drift.shape[:-2], steps, -1) if path is None else drift + path
            path = dynamics.differences.undo(drift) + self.center.unsqueeze(-2)
        if self.regressor_dim or data.regressors is not None:
            regressors = self._inputs("regressors", data.regressors, steps, data.lengths)
            explained = regressors @ widen(self.regressor_coef).mT
            path = explained if path is None else path + explained
        return path

    def _inputs(self, name: str, inputs: Any, steps: int, lengths: Any = None) -> Tensor:
        """`name` is "exog" or "regressors", perhaps after "future_"."""
        kind = name.removeprefix("future_")
        width = self.exog_dim if kind == "exog" else self.regressor_dim
        if not width:
            size = f"{kind.removesuffix('s')}_dim"
            raise ValueError(f"{name} was given, but the model has no {_INPUTS[kind]} ({size}=0).")
        if inputs is None:
            raise ValueError(
                f"The model has {_INPUTS[kind]}; pass {name}, of shape ({steps}, {width})."
            )
        if getattr(inputs, "ndim", 2) == 1 and width == 1:
            inputs = inputs[:, None] if isinstance(inputs, Tensor) else [[x] for x in inputs]
        weight = self._raw("exog_coef" if kind == "exog" else "regressor_coef")
        inputs = check_series(inputs, name, weight.device)
        check_shape(f"{name} (one row for each step)", inputs, steps=steps, inputs=width)
        wait = not records_gradient(weight)
        inputs = fill_padding(inputs, check_lengths(lengths, inputs, wait=wait), 0)
        require_finite(name, inputs, wait=wait)
        return widen(inputs)

    def _series(self, y: Any, like: Tensor) -> Tensor:
        if getattr(y, "ndim", 2) == 1 and self.dim == 1:
            y = y[:, None] if isinstance(y, Tensor) else [[x] for x in y]
        y = check_series(y, device=like.device)
        check_shape("y", y, T=None, m=self.dim)
        return y if y.is_floating_point() else y.to(like.dtype)

    def _future(self, inputs: Data, name: str, data: Observed, steps: int) -> Table | Any:
        """Labelled inputs as a table on the forecast's dates; others as they are."""
        if not _has_labels(inputs) or isinstance(inputs, Table):
            return inputs
        labelled = self._by_name(inputs, name, fill=False)
        return future_inputs(labelled, data.table or Table(data.y), steps, name=name)

    def _continued(self, name: str, data: Observed, future: Future, steps: int) -> Tensor | None:
        """Those inputs over y's rows and `steps` more, with the future after each series' end."""
        past = getattr(data, name)
        later = getattr(future, name)
        width = self.exog_dim if name == "exog" else self.regressor_dim
        if not width and past is None and later is None:
            return None
        rows = data.y.shape[-2]
        past = self._inputs(name, past, rows, data.lengths)
        later = later.values if isinstance(later, Table) else later
        later = self._inputs(f"future_{name}", later, steps)
        offsets = torch.arange(rows + steps, device=past.device)[:, None] - data.ends
        placed = take_rows(later, offsets.clamp(0, steps - 1))
        return torch.where(offsets < 0, torch.nn.functional.pad(past, (0, 0, 0, steps)), placed)

    def _path_ahead(self, dynamics: Dynamics, data: Observed, future: Future, steps: int) -> Tensor:
        """`_path` over y's rows and `steps` more."""
        check_memory(f"A forecast of {steps} steps", 4 * steps * self.dim**2)
        table = data.table
        dated = future.dated
        if table is not None and dated is not None and len(dated.axes) == len(data.axes):
            table = table._replace(axes=_with_future_dates(data, dated.axes))
        exog, regressors = (self._continued(name, data, future, steps) for name in Future._fields)
        rows = data.y.shape[-2] + steps
        path = self._path(dynamics, rows, Observed(data.y, exog, None, table, regressors))
        return data.y.new_zeros(rows, 1) if path is None else path
