"""The vector that the optimiser moves: the free coefficients themselves, and cov's factor.

In raw weights, a root on the unit circle lies at infinity, and a search crawls toward it. In the
coefficients it is an ordinary point. A step that leaves the region is rejected instead.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._arrays import Values, flattened_axes, namespace
from torchvarma._systems.algebra import TorchAlgebra, gram_root
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._problem.restrictions import Subspace


def _placed(entries: Values, places: Values, size: int) -> Values:
    """A vector of this size, which is zero but in these places."""
    shape = (*entries.shape[:-1], size)
    vector = namespace(entries).zeros(shape, dtype=entries.dtype, device=entries.device)
    vector[..., places] = entries
    return vector


class Lags(NamedTuple):
    """The free numbers of `ar` or of `ma`: all entries, those of a mask, or a subspace's."""

    shape: tuple[int, int, int]
    entries: Tensor | None = None
    """For a mask, the free entries' places in the flattened lags."""
    basis: Tensor | None = None
    """(models, p m m, size), orthonormal in standardised units."""
    offset: Tensor | None = None

    @classmethod
    def build(cls, space: Subspace | None, order: int, scale: Tensor) -> "Lags":
        """For series that were divided by `scale` (models, m)."""
        shape = (order, scale.shape[-1], scale.shape[-1])
        if space is None:
            return cls(shape)
        if space.basis is None or space.offset is None:
            return cls(shape, torch.from_numpy(np.flatnonzero(space.mask)).to(scale.device))
        ratio = (scale[:, None, :] / scale[:, :, None]).flatten(1).tile(order)
        basis = ratio[..., None] * torch.from_numpy(space.basis).to(scale)
        offset = ratio * torch.from_numpy(space.offset).to(scale)
        if space.size:
            # Dividing by a triangular factor keeps zero rows zero, and equal rows equal.
            ops = TorchAlgebra(scale)
            basis = basis / basis.norm(dim=1, keepdim=True)
            basis = ops.solve_lower(gram_root(ops, basis.mT), basis.mT).mT
            offset = offset - (basis @ (basis.mT @ offset[..., None]))[..., 0]
        return cls(shape, None, basis, offset)

    @classmethod
    def of_some(cls, free: Tensor, like: Tensor) -> "Lags":
        """Each model has its `free` lags. The others keep their coordinates, which move nothing."""
        dim = like.shape[-1]
        entries = free.repeat_interleave(dim * dim, 1).to(like.dtype)
        return cls((free.shape[1], dim, dim), None, torch.diag_embed(entries), entries * 0)

    @property
    def size(self) -> int:
        if self.basis is not None:
            return self.basis.shape[-1]
        return math.prod(self.shape) if self.entries is None else len(self.entries)

    def take(self, index: Tensor | slice) -> "Lags":
        if self.basis is None or self.offset is None:
            return self
        return self._replace(basis=self.basis[index], offset=self.offset[index])

    def push(self, free: Values) -> Values:
        """The change in the lags for a change (..., models, size) in the free numbers."""
        if self.basis is not None:
            free = (self.basis @ free[..., None])[..., 0]
        elif self.entries is not None:
            free = _placed(free, self.entries, math.prod(self.shape))
        return free.reshape(*free.shape[:-1], *self.shape)

    def pull(self, lags: Values) -> Values:
        """The transpose of `push`. For lags in the subspace it is the inverse of `decode`."""
        flat = flattened_axes(lags, 3)
        if self.basis is not None:
            return (flat[..., None, :] @ self.basis)[..., 0, :]
        return flat if self.entries is None else flat[..., self.entries]

    def decode(self, free: Values) -> Values:
        lags = self.push(free)
        return (
            lags
            if self.offset is None
            else lags + self.offset.reshape(len(self.offset), *self.shape)
        )


class Parts(NamedTuple):
    """A vector of coordinates, or a gradient, in its four parts."""

    ar: Tensor
    ma: Tensor
    linear: Tensor
    cov: Tensor


class Coordinates(NamedTuple):
    """cov = B L L' B', for a base factor B and a factor L with the logarithm on its diagonal.

    At the base itself L is the identity, and the information about its entries is diagonal.
    """

    ar: Lags
    ma: Lags
    linear: int
    cov_entries: Tensor
    """The places of L's free entries in the flattened matrix."""
    on_diagonal: Tensor
    base: Tensor

    @classmethod
    def build(cls, problem: Problem) -> "Coordinates":
        s = problem.structure
        like = problem.scale
        ar, ma = (Lags.build(space, order, like) for order, _, space in s.parts)
        if problem.free is not None:
            ar, ma = (Lags.of_some(free, like) for free in problem.free.split([s.p, s.q], 1))
        if s.diagonal:
            places = torch.arange(s.dim, device=like.device) * (s.dim + 1)
        else:
            cell = torch.arange(s.dim**2, device=like.device)
            upper = (cell // s.dim < cell % s.dim).to(torch.int8)
            places = upper.argsort(stable=True)[: s.dim * (s.dim + 1) // 2]
        on_diagonal = places % (s.dim + 1) == 0
        return cls(ar, ma, s.linear, places, on_diagonal, torch.diag_embed(torch.ones_like(like)))

    def take(self, index: Tensor | slice) -> "Coordinates":
        return self._replace(ar=self.ar.take(index), ma=self.ma.take(index), base=self.base[index])

    def centred_on(self, at: Coefficients) -> tuple["Coordinates", Tensor]:
        """The coordinates whose base is this cov's factor, and the vector of `at` in them."""
        zeros = at.cov.new_zeros(len(at.cov), len(self.cov_entries))
        parts = [self.ar.pull(at.ar), self.ma.pull(at.ma), at.linear.flatten(-2), zeros]
        return self._replace(base=TorchAlgebra(at.cov).cholesky(at.cov)), torch.cat(parts, -1)

    @property
    def sizes(self) -> list[int]:
        return [
            self.ar.size,
            self.ma.size,
            self.base.shape[-1] * self.linear,
            len(self.cov_entries),
        ]

    def split(self, theta: Values) -> Parts:
        dim = self.base.shape[-1]
        first_ma = self.ar.size
        first_linear = first_ma + self.ma.size
        first_cov = first_linear + dim * self.linear
        return Parts(
            theta[..., :first_ma],
            theta[..., first_ma:first_linear],
            theta[..., first_linear:first_cov].reshape(*theta.shape[:-1], dim, self.linear),
            theta[..., first_cov:],
        )

    def _triangle(self, entries: Values) -> Values:
        dim = self.base.shape[-1]
        return _placed(entries, self.cov_entries, dim * dim).reshape(*entries.shape[:-1], dim, dim)

    def decode(self, theta: Values) -> tuple[Coefficients, Callable[[Coefficients], Values]]:
        """The coefficients, and the function that takes a gradient for them to that for theta."""
        xp = namespace(theta)
        parts = self.split(theta)
        slopes = xp.exp(parts.cov * self.on_diagonal)
        factor = self.base @ self._triangle(xp.where(self.on_diagonal, slopes, parts.cov))
        at = Coefficients(
            self.ar.decode(parts.ar), self.ma.decode(parts.ma), factor @ factor.mT, parts.linear
        )
        return at, lambda gradient: self._pull(gradient, factor, slopes)

    def _pull(self, gradient: Coefficients, factor: Values, slopes: Values) -> Values:
        by_triangle = self.base.mT @ (gradient.cov + gradient.cov.mT) @ factor
        parts = [
            self.ar.pull(gradient.ar),
            self.ma.pull(gradient.ma),
            flattened_axes(gradient.linear, 2),
            flattened_axes(by_triangle, 2)[..., self.cov_entries] * slopes,
        ]
        return namespace(factor).concatenate(parts, -1)

    def pull(self, gradient: Coefficients) -> Tensor:
        """The transpose of `push`."""
        return self._pull(gradient, self.base, 1)

    def push(self, change: Tensor) -> Coefficients:
        """The derivative of `decode` at the base, along these directions."""
        parts = self.split(change)
        half = self.base @ self._triangle(parts.cov) @ self.base.mT
        return Coefficients(
            self.ar.push(parts.ar), self.ma.push(parts.ma), half + half.mT, parts.linear
        )
