"""The search's loss as one recorded program around the likelihood's kernel.

`Coordinates.decode` and its transpose are some fifty NumPy calls, which cost a small model more
than its likelihood does. Here the same map is recorded with the model's `assemble`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchvarma._engines import for_arrays
from torchvarma._engines.arrays import Array
from torchvarma._systems.algebra import Algebra, Value
from torchvarma.estimation._search.coordinates import Coordinates, Lags
from torchvarma.estimation._search.direct import BlockProgram, DirectLikelihood

_LARGEST_DIM = 8
"""Past this many series, or this many numbers in a basis, NumPy's products are the quicker."""
_LARGEST_BASIS = 200


def _placed(ops: Algebra, entries: Value, places: tuple[int, ...], size: int) -> Value:
    """A vector of this size, which is zero but in these places."""
    source = np.full(size, len(places))
    source[list(places)] = range(len(places))
    return ops.concatenate([entries, ops.zeros(1)], 0)[source]


class _LagLayout(NamedTuple):
    """What of `Lags` is the same for every model."""

    shape: tuple[int, int, int]
    size: int
    entries: tuple[int, ...] | None
    has_basis: bool

    @classmethod
    def of(cls, lags: Lags) -> "_LagLayout":
        entries = None if lags.entries is None else tuple(lags.entries.tolist())
        return cls(lags.shape, lags.size, entries, lags.basis is not None)

    def decode(self, ops: Algebra, free: Value, subspaces: list[Value]) -> Value:
        """It takes its basis and offset, if it has them, from the front of `subspaces`."""
        if self.has_basis:
            free = (subspaces.pop(0) @ free[:, None])[:, 0] + subspaces.pop(0)
        elif self.entries is not None:
            free = _placed(ops, free, self.entries, math.prod(self.shape))
        return free.reshape(*self.shape)


@dataclass(unsafe_hash=True)
class _DecodedBlock:
    """A program from one model's coordinates to the kernel's block."""

    block: BlockProgram
    ar: _LagLayout
    ma: _LagLayout
    cov_entries: tuple[int, ...]

    def __call__(self, ops: Algebra, theta: Value, base: Value, *subspaces: Value) -> Value:
        dim = base.shape[-1]
        first_linear = self.ar.size + self.ma.size
        first_cov = theta.shape[0] - len(self.cov_entries)
        left = list(subspaces)
        ar = self.ar.decode(ops, theta[: self.ar.size], left)
        ma = self.ma.decode(ops, theta[self.ar.size : first_linear], left)
        linear = theta[first_linear:first_cov].reshape(dim, (first_cov - first_linear) // dim)
        raw = _placed(ops, theta[first_cov:], self.cov_entries, dim * dim).reshape(dim, dim)
        factor = base @ (raw.tril(-1) + ops.diagonal_matrix(raw.diagonal(0, 0, 1).exp()))
        return self.block(ops, ar, ma, factor @ factor.mT, linear)


def _constants(coordinates: Coordinates) -> list[Array]:
    """Each model's base, and then any bases and offsets."""
    spaces = [x for x in (coordinates.ar, coordinates.ma) if x.basis is not None]
    parts = [coordinates.base, *(part for x in spaces for part in (x.basis, x.offset))]
    return [np.asarray(part) for part in parts]


class RecordedLoss:
    """An `optimizer.Objective` that equals `objective.Loss` of the same two, which hold arrays."""

    def __init__(self, likelihood: DirectLikelihood, coordinates: Coordinates) -> None:
        self._likelihood = likelihood
        self._coordinates = coordinates
        constants = _constants(coordinates)
        count = len(coordinates.base)
        self._size = sum(coordinates.sizes)
        ar, ma = map(_LagLayout.of, (coordinates.ar, coordinates.ma))
        program = _DecodedBlock(likelihood.block, ar, ma, tuple(coordinates.cov_entries.tolist()))
        shapes = ((self._size,), *(part.shape[1:] for part in constants))
        self._program = for_arrays(program, shapes, count)
        rows = [part.reshape(count, part.size // count) for part in constants]
        self._program.inputs[:, self._size :] = np.concatenate(rows, 1)

    @staticmethod
    def suits(coordinates: Coordinates) -> bool:
        base, *others = _constants(coordinates)
        return base.shape[-1] <= _LARGEST_DIM and sum(x[0].size for x in others) <= _LARGEST_BASIS

    def take(self, index: Array) -> "RecordedLoss":
        return RecordedLoss(self._likelihood.take(index), self._coordinates.take(index))  # type: ignore[arg-type]

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        self._program.inputs[:, : self._size] = theta
        value, slopes = self._likelihood.of_blocks(self._program.forward(), True)
        return -value, -self._program.backward(slopes)[:, : self._size]
