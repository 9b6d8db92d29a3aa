"""Runs a program of `algebra` on tensors, through the CPU kernel where that is quicker."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._kernels.dispatch import Evaluated, flatten, fused, kernels_apply, unflatten
from torchvarma._kernels.tape import record
from torchvarma._systems.algebra import Program, TorchAlgebra

if TYPE_CHECKING:
    from torchvarma._kernels.cpu.replay import Replay


def suits_kernel(lags: int, dim: int) -> bool:
    """Above these sizes torch's BLAS wins, and the tape would be long."""
    return dim <= 24 and lags * dim <= 256


def run_in_torch(program: Program, *inputs: Tensor) -> Tensor:
    return program(TorchAlgebra(inputs[0]), *inputs)


def _pull_back(
    program: Program, grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
) -> list[Tensor]:
    from torchvarma._kernels.cpu.replay import prepared

    batch = grad.shape[:-3]
    replay = prepared(program, [flatten(x, batch, 3) for x in inputs])
    gradient = replay.backward(flatten(grad, batch, 3))
    found = []
    first = 0
    for x in inputs:
        size = math.prod(x.shape[-3:])
        part = gradient[:, first : first + size].reshape(*batch, *x.shape[-3:])
        found.append(torch.from_numpy(part))
        first += size
    return found


def _run_in_kernel(program: Program, needs: Sequence[bool], *inputs: Tensor) -> Evaluated:
    from torchvarma._kernels.cpu.replay import replay

    batch = broadcast_batch(*(x.shape[:-3] for x in inputs))
    output = replay(program, [flatten(x, batch, 3) for x in inputs])
    return Evaluated(unflatten(output, batch), partial(_pull_back, program))


def run(program: Program, *inputs: Tensor) -> Tensor:
    """Inputs and output are stacks of matrices, (..., k, rows, columns), in the widest dtype."""
    if kernels_apply(*inputs) and suits_kernel(*inputs[0].shape[-3:-1]):
        return fused(partial(_run_in_kernel, program), partial(run_in_torch, program), *inputs)
    return run_in_torch(program, *inputs)


def run_if_small(program: Program, is_small: bool, *inputs: Tensor) -> Tensor:
    """`run`, for inputs of any dtype, and a caller that knows when the kernel is the quicker."""
    if is_small and inputs[0].dtype == torch.float64:
        return run(program, *inputs)
    return run_in_torch(program, *inputs)


class _TorchReplay:
    """The twin of the kernel's `Replay`, for a process without Numba."""

    def __init__(self, program: Program, shapes: tuple[tuple[int, ...], ...], count: int) -> None:
        self._program = program
        self._shapes = shapes
        self.inputs = np.zeros((count, sum(map(math.prod, shapes))))
        self.output_size = self._run_one(torch.zeros(self.inputs.shape[1]).double()).numel()

    def _run_one(self, numbers: Tensor) -> Tensor:
        parts = numbers.split([math.prod(shape) for shape in self._shapes])
        return run_in_torch(self._program, *map(Tensor.reshape, parts, self._shapes))

    def forward(self) -> np.ndarray:
        return torch.vmap(self._run_one)(torch.from_numpy(self.inputs)).numpy()

    def backward(self, seeds: np.ndarray) -> np.ndarray:
        output, pull = torch.func.vjp(torch.vmap(self._run_one), torch.from_numpy(self.inputs))[:2]
        return pull(torch.from_numpy(seeds).reshape(output.shape))[0].numpy()


class _Permutation:
    """Stands in for the `Replay` of a program that only rearranges its inputs."""

    def __init__(self, places: np.ndarray, inverse: np.ndarray, count: int) -> None:
        self._places = places
        self._inverse = inverse
        self.inputs = np.empty((count, len(inverse)))
        self.output_size = len(inverse)

    def forward(self) -> np.ndarray:
        return self.inputs.take(self._places, 1)

    def backward(self, seeds: np.ndarray) -> np.ndarray:
        return seeds.reshape(self.inputs.shape).take(self._inverse, 1)


@lru_cache(maxsize=256)
def _permutation(
    program: Program, shapes: tuple[tuple[int, ...], ...]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The input that each output is, and the reverse; or None if the program does more."""
    recording = record(program, shapes)
    places = recording.output.astype(np.intp)
    if not np.array_equal(np.sort(places, None), np.arange(recording.input_size)):
        return None
    return places, places.argsort(None)


@cache
def _replay_class() -> type["Replay"]:
    """Numba is imported on first use."""
    from torchvarma._kernels.cpu.replay import Replay

    return Replay


def replay_of(program: Program, shapes: tuple[tuple[int, ...], ...], count: int) -> "Replay":
    """`for_arrays`, for a caller that has seen that the kernels apply."""
    return _replay_class()(program, shapes, count)


def for_arrays(
    program: Program, shapes: tuple[tuple[int, ...], ...], count: int
) -> "Replay | _TorchReplay | _Permutation":
    """A program, ready for `count` items of these shapes at a time, in NumPy arrays."""
    if (permutation := _permutation(program, shapes)) is not None:
        return _Permutation(*permutation, count)
    if not kernels_apply():
        return _TorchReplay(program, shapes, count)
    return replay_of(program, shapes, count)


def run_on_arrays(program: Program, inputs: Sequence[np.ndarray]) -> np.ndarray:
    """Run a program once, on arrays whose first axis is the batch."""
    replay = for_arrays(program, tuple([part.shape[1:] for part in inputs]), len(inputs[0]))
    replay.inputs[:] = np.concatenate([part.reshape(len(part), -1) for part in inputs], 1)
    return replay.forward()
