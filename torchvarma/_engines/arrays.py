"""The CPU kernel of the presample and conditional engines, on NumPy arrays.

A search or a sampler calls it thousands of times, and on a small model autograd would cost many
times what the kernel does. `compiled` joins the same object to autograd.
"""

import math
from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchvarma._checks import broadcast_batch
from torchvarma._engines.design import RegressionData
from torchvarma._engines.interface import Task
from torchvarma._engines.system import Form
from torchvarma._kernels.backends import flat_counts
from torchvarma._kernels.dispatch import flatten

if TYPE_CHECKING:
    from torchvarma._kernels.cpu.likelihood import Likelihood, Series

Array = np.ndarray

_MOST_KERNEL_COLUMNS = 24
"""The kernel copies its columns into lanes at each call. Past this, that costs too much."""


@cache
def _kernels() -> ModuleType:
    """Numba is imported on first use."""
    from torchvarma._kernels.cpu import likelihood

    return likelihood


class Evaluation(NamedTuple):
    """For each item of the batch. A gradient that was not asked for has no meaning."""

    value: Array
    gradient: Array
    """Shaped as the blocks."""
    data_gradient: Array


class ArrayLikelihood:
    """A flat batch of sequences, each to be scored under a block of coefficients of its own."""

    def __init__(self, form: Form, task: Task, series: "Series", shared: Array | None) -> None:
        """`shared` (rows, columns) is the start of the design, if that is kept from the kernel."""
        self._form = form
        self._task = task
        self._series = series
        self._shared = shared
        self._kernel = self._kernel_of(series) if shared is None else None

    @classmethod
    def build(
        cls, form: Form, task: Task, data: RegressionData, batch: Sequence[int]
    ) -> "ArrayLikelihood":
        """For these leading axes, to which the data's broadcast."""
        columns = data.columns
        shared = None
        is_shared = len(columns) > bool(data.drives) and columns[0].dim() == 2
        if is_shared and columns[0].shape[1] > _MOST_KERNEL_COLUMNS:
            shared = flatten(columns[0], (), 2)[0]
            columns = columns[1:]
        sequences: Sequence[int] = data.y.shape[:-2]
        if columns:
            sequences = broadcast_batch(sequences, *(each.shape[:-2] for each in columns))
        source = np.arange(math.prod(sequences))  # a series that many models share is not copied
        if sequences != batch:
            source = np.broadcast_to(source.reshape(sequences), batch).ravel()
        series = _kernels().Series(
            flatten(data.y, sequences, 2), source, flat_counts(data.lengths, batch)
        )
        if columns:
            arrays = [flatten(each, sequences, 2) for each in columns]
            design = arrays[0] if len(arrays) == 1 else np.concatenate(arrays, 2)
            series = series._replace(design=design, inputs=data.drives)
        return cls(form, task, series, shared)

    def _kernel_of(self, series: "Series") -> "Likelihood":
        exact = self._task.method == "exact"
        form = self._form
        return _kernels().Likelihood(
            series, form.p, form.q, exact=exact, tolerant=self._task.tolerant
        )

    def take(self, index: Array) -> "ArrayLikelihood":
        """For these items of the batch. Their data is not copied."""
        series = self._series
        series = series._replace(source=series.source[index], lengths=series.lengths[index])
        return ArrayLikelihood(self._form, self._task, series, self._shared)

    def __call__(self, blocks: Array, gradient: bool, for_data: bool = False) -> Evaluation:
        """`blocks` is (items, rows, m), as `design.regression_weights` orders them."""
        if self._kernel is not None:
            return Evaluation(*self._kernel(blocks, gradient, for_data))
        # The shared columns are one matrix product for all models. With x = y - shared @ weights,
        # the gradient for the weights is -shared' times that for x.
        shared = self._shared
        assert shared is not None
        first = (self._form.p + self._form.q + 1) * self._form.dim + 1
        rows = slice(first, first + shared.shape[1])
        series = self._series
        x = series.y[series.source] - np.tensordot(blocks[:, rows], shared, (1, 1)).swapaxes(1, 2)
        own = series._replace(y=np.ascontiguousarray(x), source=np.arange(len(x)))
        if series.design.size:
            own = own._replace(design=series.design[series.source])
        value, by_rest, by_x = self._kernel_of(own)(np.delete(blocks, rows, 1), gradient, gradient)
        if not gradient:
            return Evaluation(value, blocks, by_x)
        by_shared = -np.tensordot(by_x, shared, (1, 0)).swapaxes(1, 2)
        by_blocks = np.concatenate([by_rest[:, :first], by_shared, by_rest[:, first:]], 1)
        return Evaluation(value, by_blocks, by_x)
