"""The CPU kernel of the presample and conditional engines, as one autograd node.

The node's inputs are y, the design's columns, and then the tensors that the coefficients come
from. For a `System` those are the coefficients themselves. For a `RecordedSystem` they are a
module's raw weights, and its program is replayed within the node.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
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
from torchvarma._runtime import is_on_host, records_gradient, widen
from torchvarma._systems.algebra import Algebra, Program, TorchAlgebra, Value
from torchvarma._systems.noise import ILL_CONDITIONED

if TYPE_CHECKING:
    from torchvarma._kernels.cpu.replay import Replay


class _Joined:
    """Makes blocks of the tensors of `regression_weights`."""

    @staticmethod
    def blocks(form: Form, tensors: Sequence[Tensor], batch: Sequence[int]) -> Array:
        axes = (3, 3, 2, 1, *(2,) * (len(tensors) - 4))
        parts = [flatten(x, batch, count) for x, count in zip(tensors, axes, strict=True)]
        rows = [x.reshape(len(x), math.prod(x.shape[1:-1]), form.dim) for x in parts]
        return np.concatenate(rows, 1)

    @staticmethod
    def gradients(
        form: Form, tensors: Sequence[Tensor], needs: Sequence[bool], by_blocks: Array
    ) -> list[Tensor | None]:
        batch = by_blocks.shape[:-2]
        dim = form.dim
        shapes = [(form.p, dim, dim), (form.q, dim, dim), (dim, dim), (dim,)]
        shapes += [tuple(x.shape[-2:]) for x in tensors[4:]]
        gradients: list[Tensor | None] = []
        first = 0
        for shape, need in zip(shapes, needs, strict=True):
            last = first + math.prod(shape[:-1])
            part = by_blocks[..., first:last, :]
            gradients.append(torch.from_numpy(part.reshape(batch + shape)) if need else None)
            first = last
        return gradients

    @staticmethod
    def weights(form: Form, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        return tensors


@dataclass(unsafe_hash=True)
class _Replayed:
    """Makes blocks by replaying the program of a `RecordedSystem`."""

    program: Program

    def __call__(self, ops: Algebra, *inputs: Value) -> Value:
        """One model's block, and then the determinant of its innovations' correlation matrix."""
        system = self.program(ops, *inputs)
        determinant = ops.eye(1)[0]
        if system.factor is not None:
            for i in range(system.cov.shape[-1]):
                determinant = determinant * system.factor[i, i] ** 2.0 / system.cov[i, i]
        return ops.concatenate([flat_block(system), determinant], 0)

    def _replay(self, form: Form, tensors: Sequence[Tensor]) -> "Replay":
        from torchvarma._kernels.cpu.replay import prepared

        arrays = [x.numpy(force=True) for x in tensors]
        if not form.batch:
            return prepared(self, [x[None] for x in arrays])
        count = math.prod(form.batch)
        return prepared(self, [x.reshape(count, *x.shape[len(form.batch) :]) for x in arrays])

    def blocks(self, form: Form, tensors: Sequence[Tensor], batch: Sequence[int]) -> Array:
        rows = self._replay(form, tensors).forward()
        if not rows[:, -1].min() > 3 / ILL_CONDITIONED:  # the bound of `is_well_conditioned`
            rows[:] = np.nan
        blocks = rows[:, :-1].reshape(len(rows), -1, form.dim)
        if len(rows) == math.prod(batch):
            return blocks
        models = np.arange(len(rows)).reshape(form.batch)
        return blocks[np.broadcast_to(models, batch).ravel()]

    def gradients(
        self, form: Form, tensors: Sequence[Tensor], needs: Sequence[bool], by_blocks: Array
    ) -> list[Tensor | None]:
        replay = self._replay(form, tensors)
        seeds = np.zeros((len(replay.inputs), replay.output_size))
        if by_blocks.size > seeds[:, :-1].size:  # a model scores several sequences
            shape = (*form.batch, *by_blocks.shape[-2:])
            by_blocks = torch.from_numpy(by_blocks).sum_to_size(shape).numpy()
        seeds[:, :-1] = by_blocks.reshape(len(seeds), -1)
        by_inputs = replay.backward(seeds)
        gradients: list[Tensor | None] = []
        first = 0
        for x, need in zip(tensors, needs, strict=True):
            last = first + x.numel() // len(seeds)
            part = by_inputs[:, first:last].reshape(x.shape) if need else None
            gradients.append(None if part is None else torch.from_numpy(part))
            first = last
        return gradients

    def weights(self, form: Form, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        wide = [widen(x) for x in tensors]
        return regression_weights(self.program(TorchAlgebra(wide[0]), *wide))


class _Node(NamedTuple):
    """All that the autograd node needs but its tensors."""

    form: Form
    task: Task
    engine: Engine
    source: type[_Joined] | _Replayed
    lengths: int | Tensor
    columns: int
    """How many of the inputs after y are columns of the design."""
    drives: int
    batch: tuple[int, ...]

    def kernel(self, needs: Sequence[bool], y: Tensor, *others: Tensor) -> Evaluated:
        data = RegressionData(y, self.lengths, list(others[: self.columns]), self.drives)
        likelihood = ArrayLikelihood.build(self.form, self.task, data, self.batch)
        blocks = self.source.blocks(self.form, others[self.columns :], self.batch)
        value, *gradients = likelihood(blocks, any(needs), needs[0])
        kept = [unflatten(each, self.batch) for each in gradients[: any(needs) + needs[0]]]
        return Evaluated(unflatten(value, self.batch), partial(self._pull_back, needs), kept)

    def _pull_back(
        self, needs: Sequence[bool], grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
    ) -> list[Tensor | None]:
        weights = grad.numpy(force=True)[..., None, None]
        by_data = torch.from_numpy(kept[1].numpy() * weights) if needs[0] else None
        first = 1 + self.columns
        by_blocks = kept[0].numpy() * weights
        by_tensors = self.source.gradients(self.form, inputs[first:], needs[first:], by_blocks)
        return [by_data, *[None] * self.columns, *by_tensors]

    def twin(self, y: Tensor, *others: Tensor) -> Tensor:
        """The same value in torch operations, for derivatives beyond the first."""
        columns = [widen(x) for x in others[: self.columns]]
        ar, ma, cov, mean, *rows = self.source.weights(self.form, others[self.columns :])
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
    source: type[_Joined] | _Replayed = _Joined
    if isinstance(model, RecordedSystem):
        source = _Replayed(model.program)
        tensors = model.tensors
    else:
        tensors = regression_weights(model)
    shapes = [x.shape[:-2] for x in (y, *columns)]
    batch = broadcast_batch(form.batch, *shapes, () if isinstance(count, int) else count.shape)
    node = _Node(form, task, engine, source, count, len(columns), drives, batch)
    return fused(node.kernel, node.twin, y, *columns, *tensors)
