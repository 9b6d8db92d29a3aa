"""A problem's likelihood and its gradient in NumPy arrays, with no autograd in between.

The model's `assemble` is recorded once, and is replayed with its adjoint around the CPU kernel.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchvarma._engines import Task, for_arrays, kernels_apply
from torchvarma._engines.arrays import Array, ArrayLikelihood
from torchvarma._engines.compiled import spans
from torchvarma._engines.design import flat_block, regression_data
from torchvarma._systems.algebra import Algebra, Value
from torchvarma._terms import Spec, assemble
from torchvarma.estimation._problem import Coefficients, Problem, Structure


@dataclass(unsafe_hash=True)
class BlockProgram:
    """A program from one model's four `Coefficients` to the kernel's block, as a vector."""

    spec: Spec

    def __call__(self, ops: Algebra, *coefficients: Value) -> Value:
        return flat_block(assemble(self.spec, self.spec.named(*coefficients)))


def shapes_of(structure: Structure) -> tuple[tuple[int, ...], ...]:
    """Those of one model's `Coefficients`."""
    dim = structure.dim
    return (structure.p, dim, dim), (structure.q, dim, dim), (dim, dim), (dim, structure.linear)


def flattened(at: Coefficients, out: Array | None = None) -> Array:
    """Each model's coefficients side by side in one row."""
    count = len(at.cov)
    rows = [part.reshape(count, part.size // count) for part in at]
    return np.concatenate(rows, 1, out=out)


def unflattened(rows: Array, shapes: tuple[tuple[int, ...], ...]) -> Coefficients:
    """The inverse of `flattened`."""
    return Coefficients(
        *[rows[:, span].reshape(len(rows), *shape) for span, shape in spans(shapes)]
    )


class DirectLikelihood:
    """The log-likelihood of each model of a problem."""

    def __init__(
        self, structure: Structure, kernel: ArrayLikelihood, models: int, sequences: int
    ) -> None:
        """The kernel's batch lists each model's sequences in turn."""
        self._structure = structure
        self._kernel = kernel
        self._models = models
        self._sequences = sequences
        self._shapes = shapes_of(structure)
        self.block = BlockProgram(structure.searched)

    @cached_property
    def _program(self) -> Any:
        return for_arrays(self.block, self._shapes, self._models)

    @staticmethod
    def applies(problem: Problem) -> bool:
        return problem.engine.has_kernel and kernels_apply(problem.y)

    @classmethod
    def build(cls, problem: Problem, *, tolerant: bool) -> "DirectLikelihood":
        structure = problem.structure
        form = structure.searched.form
        batch = problem.y.shape[:2]
        data = regression_data(form, problem.observations, structure.method)
        kernel = ArrayLikelihood.build(form, Task(structure.method, tolerant=tolerant), data, batch)
        return cls(structure, kernel, *batch)

    def take(self, index: Array) -> "DirectLikelihood":
        """For these models. Their data is not copied."""
        items = np.arange(self._models * self._sequences).reshape(self._models, -1)[index]
        return DirectLikelihood(self._structure, self._kernel.take(items.ravel()), *items.shape)

    def of_blocks(self, rows: Array, gradient: bool) -> tuple[Array, Array]:
        """From each model's output of `BlockProgram`. Without `gradient`, the second is not one."""
        blocks = rows.reshape(len(rows), -1, self._structure.dim)
        if self._sequences == 1:
            return self._kernel(blocks, gradient)[:2]
        value, slopes, _ = self._kernel(blocks.repeat(self._sequences, 0), gradient)
        if gradient:
            slopes = slopes.reshape(-1, self._sequences, *blocks.shape[1:]).sum(1)
        return value.reshape(-1, self._sequences).sum(1), slopes

    def __call__(self, at: Coefficients) -> tuple[Array, Coefficients]:
        flattened(at, self._program.inputs)
        value, slopes = self.of_blocks(self._program.forward(), True)
        return value, unflattened(self._program.backward(slopes), self._shapes)
