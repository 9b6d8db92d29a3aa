"""Sequences that share every covariance, as the columns of one matrix."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchvarma._checks import broadcast_batch


class Folding(NamedTuple):
    batch: tuple[int, ...]
    """Of the sequences."""
    shared: tuple[int, ...]
    """The axes of the batch along which the covariances are the same."""

    @classmethod
    def of(cls, covariances: Sequence[int], sequences: Sequence[int]) -> "Folding":
        """From the leading axes of each."""
        batch = broadcast_batch(covariances, sequences)
        if 0 in batch:  # torch 2.7 cannot pad a matrix that has no columns
            return cls(batch, ())
        padded = (1,) * (len(batch) - len(covariances)) + tuple(covariances)
        return cls(batch, tuple(axis for axis, size in enumerate(padded) if size != batch[axis]))

    def _last_axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shared), 0))

    def fold(self, x: Tensor, axes: int) -> Tensor:
        """(*batch, *event) as (*batch with ones for the shared axes, *event, columns)."""
        event = x.shape[-axes:]
        kept = [1 if axis in self.shared else size for axis, size in enumerate(self.batch)]
        columns = math.prod([self.batch[axis] for axis in self.shared])
        moved = x.expand(*self.batch, *event).movedim(self.shared, self._last_axes())
        return moved.reshape(*kept, *event, columns)

    def unfold(self, x: Tensor) -> Tensor:
        """The inverse of `fold`, for any event."""
        own = [size for axis, size in enumerate(self.batch) if axis not in self.shared]
        shared = [self.batch[axis] for axis in self.shared]
        event = x.shape[len(self.batch) : -1]
        return x.reshape((*own, *event, *shared)).movedim(self._last_axes(), self.shared)
