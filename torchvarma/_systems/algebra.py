"""The matrix operations that the bijections and the terms of a model are written in.

A program is a function `program(ops, *inputs)`. Given `TorchAlgebra` it runs on tensors. Given a
`tape.Tape` it is recorded, and one CPU kernel replays it with its adjoint. So each map is written
once, and both backends run the same arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._runtime import allows_own_gradient, records_gradient, widen

Value = Any
"""A tensor, or the `tape.Symbol` that stands for one."""

_POLAR_STEPS = 10
_LARGEST_BATCHED_LU = 128
"""With MKL, a batch of LU factorings of size 150 or more hangs or fails, once
`torch.set_num_threads` has been called. This leaves a margin."""


class Algebra(Protocol):
    largest: float
    """The largest finite number."""
    epsilon: float
    """The spacing of numbers near 1."""

    def eye(self, rows: int) -> Value: ...
    def zeros(self, *shape: int) -> Value: ...
    def arange(self, start: int, stop: int) -> Value: ...
    def diagonal_matrix(self, entries: Value) -> Value: ...
    def join(self, blocks: Sequence[Value]) -> Value:
        """Side by side, with leading axes broadcast."""

    def concatenate(self, parts: Sequence[Value], axis: int) -> Value: ...
    def narrowed(self, x: Value) -> Value:
        """x rounded to float32, and kept in its own dtype."""

    def stack(self, matrices: Sequence[Value]) -> Value:
        """Along a new lag axis."""

    def sum_of_squares(self, x: Value) -> Value:
        """Of each matrix, as a 1 by 1 matrix."""

    def bounded(self, x: Value, largest: float) -> Value:
        """x clamped to this size."""

    def at_least(self, x: Value, least: float) -> Value: ...
    def cholesky(self, x: Value) -> Value: ...
    def solve_lower(self, factor: Value, x: Value) -> Value: ...
    def divide_by_lower(self, x: Value, factor: Value) -> Value:
        """x factor^-1."""

    def inverse(self, x: Value) -> Value: ...


Program = Callable[..., Value]


class TorchAlgebra:
    """Operations that run on every device and never wait for the host."""

    def __init__(self, like: Tensor) -> None:
        self.dtype = like.dtype
        self.device = like.device
        limits = torch.finfo(like.dtype)
        self.largest = limits.max
        self.epsilon = limits.eps

    def eye(self, rows: int) -> Tensor:
        return torch.eye(rows, dtype=self.dtype, device=self.device)

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def arange(self, start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, dtype=self.dtype, device=self.device)

    def diagonal_matrix(self, entries: Tensor) -> Tensor:
        return torch.diag_embed(entries)

    def join(self, blocks: Sequence[Tensor]) -> Tensor:
        if len(blocks) == 1:
            return blocks[0]
        batches = [block.shape[:-2] for block in blocks]
        if any([batch != batches[0] for batch in batches]):
            common = broadcast_batch(*batches)
            blocks = [block.expand(*common, -1, -1) for block in blocks]
        return torch.cat(list(blocks), -1)

    def concatenate(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        return torch.cat(list(parts), axis)

    def narrowed(self, x: Tensor) -> Tensor:
        return x.float().to(x.dtype)

    def stack(self, matrices: Sequence[Tensor]) -> Tensor:
        if len(matrices) == 1:
            return matrices[0].unsqueeze(-3)
        return torch.stack(torch.broadcast_tensors(*matrices), -3)

    def sum_of_squares(self, x: Tensor) -> Tensor:
        return (x * x).sum((-2, -1), keepdim=True)

    def bounded(self, x: Tensor, largest: float) -> Tensor:
        return torch.nn.functional.hardtanh(x, -largest, largest)  # its gradient is one operation

    def at_least(self, x: Tensor, least: float) -> Tensor:
        return torch.nn.functional.hardtanh(x, least, torch.inf)

    def cholesky(self, x: Tensor) -> Tensor:
        factor, info = torch.linalg.cholesky_ex(x)
        return factor.masked_fill(info.bool()[..., None, None], torch.nan)

    def solve_lower(self, factor: Tensor, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor, x, upper=False)

    def divide_by_lower(self, x: Tensor, factor: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor, x, upper=False, left=False)

    def inverse(self, x: Tensor) -> Tensor:
        if x.is_cpu and x.dim() > 2 and x.shape[-1] > _LARGEST_BATCHED_LU and x.numel():
            return torch.stack([self.inverse(each) for each in x])
        return torch.linalg.inv_ex(x)[0]


def algebra_of(value: Value) -> Algebra:
    """The operations that go with a tensor, or the tape on which a symbol is being recorded."""
    return TorchAlgebra(value) if isinstance(value, Tensor) else value.tape


def widened(value: Value) -> Value:
    """A tensor in the widest dtype of its device. A symbol already stands for float64."""
    return widen(value) if isinstance(value, Tensor) else value


def gram_root(ops: Algebra, *blocks: Value) -> Value:
    """The Cholesky factor of X X' for X = [blocks].

    Forming X X' squares the condition number; factoring a second time wins the digits back
    (CholeskyQR2, Yamamoto et al. 2015).
    """
    x = ops.join(blocks)
    if isinstance(x, Tensor) and allows_own_gradient() and records_gradient(x):
        return _GramRoot.apply(x)
    return _factor_twice(ops, x)


def _factor_twice(ops: Algebra, x: Value) -> Value:
    first = ops.cholesky(x @ x.mT)
    x = ops.solve_lower(first, x)
    return first @ ops.cholesky(x @ x.mT)


class _GramRoot(torch.autograd.Function):
    """With L L' = X X', the gradient for X is L'^-1 S L^-1 X, where S is the symmetric matrix that
    has the lower triangle of L' dL. That is a fifth of the operations of retracing both factors."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        factor = _factor_twice(TorchAlgebra(x), x)
        ctx.save_for_backward(x, factor)
        return factor

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        x, factor = ctx.saved_tensors
        lower = factor.mT @ grad
        symmetric = lower.tril() + lower.tril(-1).mT
        pulled = symmetric @ torch.linalg.solve_triangular(factor, x, upper=False)
        return torch.linalg.solve_triangular(factor.mT, pulled, upper=True)


def lower_factor_by_qr(x: Tensor) -> Tensor:
    """The Cholesky factor of x x', by QR."""
    factor = torch.linalg.qr(x.mT)[1].mT
    return factor * factor.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)


def polar(ops: Algebra, x: Value) -> Value:
    """The orthogonal factor of a nonsingular matrix, by the scaled Newton iteration (Higham 1986).

    Unlike a route through `eigh` or `svd`, it has derivatives of every order at repeated singular
    values, and needs no host wait.
    """
    for _ in range(_POLAR_STEPS):
        other = ops.inverse(x).mT
        scale = (ops.sum_of_squares(other) * ops.sum_of_squares(x) ** -1.0) ** 0.25
        x = x * (scale * 0.5) + other * (scale**-1.0 * 0.5)
    return x


def symmetrised(ops: Algebra, factor: Value) -> Value:
    """The symmetric square root of factor factor'."""
    return factor @ polar(ops, factor).mT


def cayley(ops: Algebra, skew: Value) -> Value:
    """The rotation (I - S) (I + S)^-1."""
    eye = ops.eye(skew.shape[-1])
    return ops.inverse(eye + skew) * 2.0 - eye
