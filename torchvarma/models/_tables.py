"""Reads a model's data: tensors as they are, and frames by their names and dates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch, check_shape
from torchvarma._padding import Lengths, check_lengths
from torchvarma._portable import Portable
from torchvarma._runtime import moved_to
from torchvarma._terms import NAME_KEYS
from torchvarma.data._alignment import aligned_inputs
from torchvarma.data._calendar import remembered
from torchvarma.data._table import Data, Table, is_labelled, lengths_on_axes, read_table
from torchvarma.data._time import TimeAxis
from torchvarma.functional._arguments import check_series

Inputs = Mapping[str, Data]
"""The columns that the user has passed, by the name of their argument. None means not passed."""


class Observed(NamedTuple):
    """A method's data, with the columns in the model's order and the inputs on y's dates."""

    y: Tensor
    inputs: Inputs
    lengths: Any = None
    table: Table | None = None
    """y with its labels, if it came with any."""

    @property
    def axes(self) -> tuple[TimeAxis, ...]:
        return () if self.table is None else self.table.axes

    @property
    def ends(self) -> Tensor:
        """(..., 1, 1): the rows that count."""
        count = check_lengths(self.lengths, self.y)
        return torch.as_tensor(count, device=self.y.device)[..., None, None]


def has_labels(data: Data) -> bool:
    return data is not None and not isinstance(data, Tensor) and is_labelled(data)


class ReadsTables(Portable):
    dim: int
    batch_shape: torch.Size
    metadata: dict[str, Any]

    def _raw(self, name: str) -> Tensor:
        """What is stored for a coefficient. That of "cov" tells the model's device and dtype."""
        raise NotImplementedError

    def _result_dtype(self, y: Tensor) -> torch.dtype:
        return torch.promote_types(y.dtype, self._raw("cov").dtype)

    def _by_name(self, data: Data, name: str, *, fill: bool = True) -> Table:
        """A lone column needs no name, since it has no order to get wrong."""
        names = self.metadata.get(NAME_KEYS[name.removeprefix("future_")])
        calendars = remembered(self.metadata)
        if names and len(names) > 1:
            return read_table(data, name, names=names, calendars=calendars, fill=fill)
        table = read_table(data, name, calendars=calendars, fill=fill)
        return table.select(names, name) if table.values.shape[-1] > 1 else table

    def _observe(self, y: Data, lengths: Lengths, **inputs: Data) -> Observed:
        like = self._raw("cov")
        table = None
        if has_labels(y):
            table = self._by_name(y, "y")
            table = table._replace(values=moved_to(table.values, like.device))
            if lengths is not None:
                counts: Any = check_lengths(lengths_on_axes(lengths, table), table.values)
                table = table._replace(lengths=counts)
            y = table.values
            lengths = table.lengths
        placed = {
            name: self._on_rows_of(table, x, name) for name, x in inputs.items() if x is not None
        }
        return Observed(self._series(y, like), placed, lengths, table)

    def _on_rows_of(self, table: Table | None, inputs: Data, name: str) -> Data:
        if not has_labels(inputs):
            return inputs
        labelled = self._by_name(inputs, name, fill=False)
        if table is None:
            return moved_to(labelled.values, self._raw("cov").device)
        return aligned_inputs(labelled, table, name=name).values

    def _series(self, y: Data, like: Tensor) -> Tensor:
        if getattr(y, "ndim", 2) == 1 and self.dim == 1:
            y = y[:, None] if isinstance(y, Tensor) else [[x] for x in y]
        y = check_series(y, device=like.device)
        check_shape("y", y, T=None, m=self.dim)
        if y.device != like.device:
            raise ValueError(
                f"The arguments must share a device, got y on {y.device}, the model on "
                f"{like.device}; use .to(device)."
            )
        if self.batch_shape:
            broadcast_batch(y=y.shape[:-2], model=self.batch_shape)
        return y if y.is_floating_point() else y.to(like.dtype)
