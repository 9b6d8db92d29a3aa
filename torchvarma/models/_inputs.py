"""Checks the inputs that a model is given, and makes its terms' columns of them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvarma._checks import check_memory, check_shape
from torchvarma._engines import Columns
from torchvarma._engines.observations import NO_COLUMNS
from torchvarma._padding import Lengths, check_lengths, fill_padding, take_rows
from torchvarma._runtime import moved_to, records_gradient, widen
from torchvarma._terms import INPUTS, Rows
from torchvarma.data._alignment import future_inputs
from torchvarma.data._calendar import read_clocks, remembered
from torchvarma.data._table import Data, Table
from torchvarma.data._time import TimeAxis
from torchvarma.functional._arguments import check_series, require_finite
from torchvarma.models._parameters import Parameters
from torchvarma.models._tables import Inputs, Observed, ReadsTables, has_labels


def first_dated(future: Inputs) -> Table | None:
    """The first of the inputs over a forecast's steps that has dates."""
    return next((x for x in future.values() if isinstance(x, Table) and x.axes), None)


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


class WithInputs(Parameters, ReadsTables):
    def _without_series(self, **inputs: Data) -> Observed:
        """The inputs alone. The first that has dates places the rows in time."""
        tables = {name: self._by_name(x, name) for name, x in inputs.items() if has_labels(x)}
        like = self._raw("cov")
        inputs |= {name: moved_to(table.values, like.device) for name, table in tables.items()}
        return Observed(like, inputs, None, next(iter(tables.values()), None))

    def _input_width(self, argument: str) -> int:
        return getattr(self, f"{INPUTS[argument].stem}_dim")

    def _columns(self, steps: int, data: Observed) -> Columns:
        """The columns of the model's terms, over `steps` rows that begin where the data does."""
        spec = self._spec
        if not (spec.has_columns or data.inputs):
            return NO_COLUMNS
        inputs = {
            name: self._checked_input(name, data.inputs.get(name), steps, data.lengths)
            for name in INPUTS
            if self._input_width(name) or data.inputs.get(name) is not None
        }
        check_memory(f"A mean over {steps} rows", 4 * steps * (self.dim + spec.width("mean")))
        clock = None
        if data.axes and spec.follows_time:
            clock = read_clocks(remembered(self.metadata), data.axes, steps, self.seasonal)
        buffers = {name: getattr(self, name) for name in spec.buffers}
        return spec.columns(Rows.of(steps, data.y, clock, inputs, buffers))

    def _checked_input(
        self, name: str, inputs: Data, steps: int, lengths: Lengths = None
    ) -> Tensor:
        """`name` is that of an input's argument, perhaps after "future_"."""
        kind = INPUTS[name.removeprefix("future_")]
        width = self._input_width(kind.argument)
        if not width:
            raise ValueError(
                f"{name} was given, but the model has no {kind.noun}s ({kind.stem}_dim=0)."
            )
        if inputs is None:
            raise ValueError(
                f"The model has {kind.noun}s; pass {name}, of shape ({steps}, {width})."
            )
        if getattr(inputs, "ndim", 2) == 1 and width == 1:
            inputs = inputs[:, None] if isinstance(inputs, Tensor) else [[x] for x in inputs]
        weight = self._raw(f"{kind.stem}_coef")
        values = check_series(inputs, name, weight.device)
        check_shape(f"{name} (one row for each step)", values, steps=steps, inputs=width)
        wait = not records_gradient(weight)
        values = fill_padding(values, check_lengths(lengths, values, wait=wait), 0)
        require_finite(name, values, wait=wait)
        return widen(values)

    def _future(self, data: Observed, steps: int, **inputs: Data) -> Inputs:
        """The inputs over a forecast's steps. Those with labels become tables on its dates."""
        for argument, given in inputs.items():
            if has_labels(given) and not isinstance(given, Table):
                name = f"future_{argument}"
                labelled = self._by_name(given, name, fill=False)
                inputs[argument] = future_inputs(
                    labelled, data.table or Table(data.y), steps, name=name
                )
        return inputs

    def _continued(self, name: str, data: Observed, future: Inputs, steps: int) -> Tensor | None:
        """Those inputs over y's rows and `steps` more, with the future after each series' end."""
        past = data.inputs.get(name)
        later = future.get(name)
        if not self._input_width(name) and past is None and later is None:
            return None
        rows = data.y.shape[-2]
        past = self._checked_input(name, past, rows, data.lengths)
        later = later.values if isinstance(later, Table) else later
        later = self._checked_input(f"future_{name}", later, steps)
        offsets = torch.arange(rows + steps, device=past.device)[:, None] - data.ends
        placed = take_rows(later, offsets.clamp(0, steps - 1))
        return torch.where(offsets < 0, torch.nn.functional.pad(past, (0, 0, 0, steps)), placed)

    def _columns_ahead(self, data: Observed, future: Inputs, steps: int) -> Columns:
        """`_columns` over y's rows and `steps` more."""
        check_memory(f"A forecast of {steps} steps", 4 * steps * self.dim**2)
        table = data.table
        dated = first_dated(future)
        if table is not None and dated is not None and len(dated.axes) == len(data.axes):
            table = table._replace(axes=_with_future_dates(data, dated.axes))
        inputs = {name: self._continued(name, data, future, steps) for name in INPUTS}
        return self._columns(data.y.shape[-2] + steps, Observed(data.y, inputs, None, table))
