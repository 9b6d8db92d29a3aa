"""The CPU kernel of the presample and conditional engines, as one autograd node.

The node's inputs are y, the design's columns, and then the tensors that the coefficients come
from. For a `System` those are the coefficients themselves. For a `RecordedSystem` they are a
module's raw weights, and its program is replayed within the node.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._engines.arrays import Array, ArrayLikelihood
from torchvarma._engines.design import (
    RegressionData,
    flat_block,
    regression_data,
    regression_weights,
)
from torchvarma._engines.interface import Engine, Task
from torchvarma._engines.observations import Columns, Observations, stationary_part
from torchvarma._engines.system import Form, RecordedSystem, System
from torchvarma._kernels.dispatch import Evaluated, flatten, fused, unflatten
from torchvarma._kernels.programs import replay_of
from torchvarma._runtime import is_on_host, records_gradient, widen
from torchvarma._systems.algebra import Algebra, Program, TorchAlgebra, Value
from torchvarma._systems.noise import ILL_CONDITIONED

if TYPE_CHECKING:
    from torchvarma._kernels.cpu.replay import Replay


_Shapes = tuple[tuple[int, ...], ...]


@lru_cache(maxsize=256)
def spans(shapes: _Shapes) -> list[tuple[slice, tuple[int, ...]]]:
    """Where each of these lies, when they are flattened side by side; and its shape."""
    ends = [0, *accumulate(map(math.prod, shapes))]
    return [
        (slice(*pair), tuple(shape)) for pair, shape in zip(pairwise(ends), shapes, strict=True)
    ]


def _side_by_side(tensors: Sequence[Tensor], shapes: _Shapes, batch: Sequence[int]) -> Array:
    """A row for each item of the batch. `shapes` are the tensors' trailing axes."""
    if not batch:
        parts = [x.numpy(force=True) if x.itemsize > 2 else flatten(x, (), 0) for x in tensors]
        return np.concatenate(parts, None, dtype=np.float64)[None]
    count = math.prod(batch)
    parts = [
        flatten(x, batch, len(shape)).reshape(count, math.prod(shape))
        for x, shape in zip(tensors, shapes, strict=True)
    ]
    return np.concatenate(parts, 1)


def _taken_apart(rows: Array, shapes: _Shapes, needs: Sequence[bool]) -> list[Tensor | None]:
    """The needed tensors, from rows (*batch, size) as `_side_by_side` lays them out."""
    batch = rows.shape[:-1]
    return [
        torch.from_numpy(rows[..., span].reshape(batch + shape)) if need else None
        for need, (span, shape) in zip(needs, spans(shapes), strict=True)
    ]


@dataclass(unsafe_hash=True)
class _BlockProgram:
    """The program of a `RecordedSystem`, continued to the kernel's block."""

    program: Program

    def __call__(self, ops: Algebra, *inputs: Value) -> Value:
        """One model's block, and then the determinant of its innovations' correlation matrix."""
        system = self.program(ops, *inputs)
        determinant = ops.eye(1)[0]
        if system.factor is not None:
            for i in range(system.cov.shape[-1]):
                determinant = determinant * system.factor[i, i] ** 2.0 / system.cov[i, i]
        return ops.concatenate([flat_block(system), determinant], 0)


def _summed_by_model(by_blocks: Array, models: tuple[int, ...]) -> Array:
    """Gradients (*batch, size), summed over the sequences that each model scores."""
    if by_blocks.shape[:-1] == models:
        return by_blocks
    return torch.from_numpy(by_blocks).sum_to_size(*models, by_blocks.shape[-1]).numpy()


class _Node(NamedTuple):
    """All that the autograd node needs but its tensors."""

    form: Form
    task: Task
    engine: Engine
    program: _BlockProgram | None
    """None if the last inputs are the `regression_weights` themselves."""
    shapes: _Shapes
    """The trailing axes of those last inputs."""
    lengths: int | Tensor
    columns: int
    """How many of the inputs after y are columns of the design."""
    drives: int
    batch: tuple[int, ...]

    def _replay(self, inputs: Array) -> "Replay":
        assert self.program is not None
        replay = replay_of(self.program, self.shapes, len(inputs))
        replay.inputs = inputs
        return replay

    def _replayed_blocks(self, inputs: Array) -> Array:
        rows = self._replay(inputs).forward()
        if not np.minimum.reduce(rows[:, -1]) > 3 / ILL_CONDITIONED:  # as in `is_well_conditioned`
            rows[:] = np.nan
        if self.batch == self.form.batch:
            return rows[:, :-1]
        models = np.arange(len(rows)).reshape(self.form.batch)
        return rows[np.broadcast_to(models, self.batch).ravel(), :-1]

    def kernel(self, needs: Sequence[bool], y: Tensor, *others: Tensor) -> Evaluated:
        form, task, _, program, shapes, lengths, columns, drives, batch = self
        data = RegressionData(y, lengths, list(others[:columns]), drives)
        inputs = _side_by_side(others[columns:], shapes, batch if program is None else form.batch)
        rows = inputs if program is None else self._replayed_blocks(inputs)
        blocks = rows.reshape(len(rows), rows.shape[1] // form.dim, form.dim)
        is_wanted = any(needs)
        likelihood = ArrayLikelihood.build(form, task, data, batch)
        value, by_blocks, by_data = likelihood(blocks, is_wanted, needs[0])
        kept = []
        if is_wanted:
            kept.append(torch.from_numpy(by_blocks.reshape(*batch, rows.shape[1])))
            if program is not None:
                kept.append(torch.from_numpy(inputs))
            if needs[0]:
                kept.append(unflatten(by_data, batch))
        return Evaluated(
            torch.from_numpy(value.reshape(batch)), partial(self._pull_back, needs), kept
        )

    def _pull_back(
        self, needs: Sequence[bool], grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
    ) -> list[Tensor | None]:
        weights = grad.numpy(force=True)[..., None]
        by_data = torch.from_numpy(kept[-1].numpy() * weights[..., None]) if needs[0] else None
        rows = kept[0].numpy() * weights
        if self.program is not None:
            models = self.form.batch
            replay = self._replay(kept[1].numpy())
            seeds = np.zeros((len(replay.inputs), replay.output_size))
            seeds[:, :-1] = _summed_by_model(rows, models).reshape(len(seeds), -1)
            rows = replay.backward(seeds).reshape(*models, -1)
        by_tensors = _taken_apart(rows, self.shapes, needs[1 + self.columns :])
        return [by_data, *[None] * self.columns, *by_tensors]

    def twin(self, y: Tensor, *others: Tensor) -> Tensor:
        """The same value in torch operations, for derivatives beyond the first."""
        columns = [widen(x) for x in others[: self.columns]]
        tensors: Sequence[Tensor] = others[self.columns :]
        if self.program is not None:
            wide = [widen(x) for x in tensors]
            tensors = regression_weights(self.program.program(TorchAlgebra(wide[0]), *wide))
        ar, ma, cov, mean, *rows = tensors
        weights = [widen(x).mT for x in rows]
        system = System(ar, ma, cov, mean)
        drive = None
        if self.drives:
            drive = columns.pop()
            system.drive_weights = weights.pop()
        if columns:
            ops = TorchAlgebra(columns[0])
            y = y - ops.join(columns) @ ops.join(weights).mT
        data = Observations(y, self.lengths, columns=Columns(drive=drive))
        return self.engine.evaluate(system, data, self.task).value


def log_likelihood(
    model: System | RecordedSystem, form: Form, data: Observations, task: Task, engine: Engine
) -> Tensor | None:
    """`engine`'s value, which is not finite outside its domain; or None if `in_torch` is needed."""
    y, count, columns, drives = regression_data(form, data, task.method)
    if columns and (records_gradient(*columns) or not is_on_host(*columns)):
        # The kernel has no gradient for its design, so the design is applied in torch.
        if isinstance(model, RecordedSystem):
            return None
        y, count = stationary_part(model, data, task.method)
        model = System(model.ar, model.ma, model.cov, y.new_zeros(form.dim))
        columns = []
        drives = 0
    batch = form.batch
    if columns or y.dim() > 2 or not isinstance(count, int):
        leading = [x.shape[:-2] for x in (y, *columns)]
        batch = broadcast_batch(batch, *leading, () if isinstance(count, int) else count.shape)
    if isinstance(model, RecordedSystem):
        program = _BlockProgram(model.program)
        tensors = model.tensors
        axes = len(form.batch)
        shapes: _Shapes = tuple([x.shape[axes:] if axes else x.shape for x in tensors])
    else:
        program = None
        tensors = regression_weights(model)
        dim = form.dim
        weights = [x.shape[-2:] for x in tensors[4:]]
        shapes = ((form.p, dim, dim), (form.q, dim, dim), (dim, dim), (dim,), *weights)
    node = _Node(form, task, engine, program, shapes, count, len(columns), drives, batch)
    return fused(node.kernel, node.twin, y, *columns, *tensors)
