"""The vectors that optimisers and samplers move, and their maps to coefficients.

Each row of a vector belongs to a run; several runs may share one model's data.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch

from torchvarma._bijections.forward import Chart, StableMap
from torchvarma._bijections.inverse import ar_to_raw, cayley_coordinates
from torchvarma._bijections.limits import limits_for
from torchvarma.estimation._problem.restrictions import Subspace
from torchvarma.estimation._problem.structure import Array, Coefficients, Structure


class Lags(Protocol):
    """Coordinates for `ar` or for `ma`."""

    @property
    def size(self) -> int: ...
    def decode(self, theta: Array, runs: Array) -> Array: ...
    def encode(self, lags: Array) -> Array: ...
    def pull(self, theta: Array, runs: Array, cotangents: Array) -> Array:
        """From gradients (runs, k, p m m) for the coefficients to (runs, k, size)."""


def scale_lags(lags: Array, factor: Array | float) -> Array:
    """Multiply the radius by `factor`."""
    return (
        lags
        * np.asarray(factor)[..., None, None, None]
        ** np.arange(1, lags.shape[1] + 1)[:, None, None]
    )


@dataclass(frozen=True)
class RawLags:
    """A bijection's raw weights: every point is stable."""

    shape: tuple[int, int, int]
    sign: int
    chart: Chart
    max_radius: float = 1.0
    reflections: Array | None = None

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    @cached_property
    def program(self) -> StableMap:
        return StableMap(self.chart, limits_for(torch.float64), self.max_radius)

    def _replay(self, theta: Array, runs: Array, cotangents: Array | None = None) -> Array:
        from torchvarma._kernels.cpu.replay import replay

        inputs = [theta.reshape(-1, *self.shape)]
        if self.reflections is not None:
            inputs.append(self.reflections[runs, :, None, None])
        return self.sign * replay(self.program, inputs, cotangents)

    def decode(self, theta: Array, runs: Array) -> Array:
        return self._replay(theta, runs)

    def pull(self, theta: Array, runs: Array, cotangents: Array) -> Array:
        return self._replay(theta, runs, cotangents)[..., : self.size]

    def invert(self, lags: Array) -> Array:
        """Raw weights, or gains for the Cayley chart; zero where `lags` is not stable."""
        unit = torch.from_numpy(scale_lags(self.sign * lags, 1 / self.max_radius))
        return ar_to_raw(unit, self.chart).nan_to_num(0, 0, 0).numpy()

    def encode(self, lags: Array) -> Array:
        raw = self.invert(lags)
        if self.reflections is not None:
            # Give each gain the orientation of its reflection, and keep it clear of singular.
            left, values, right = np.linalg.svd(raw)
            wrong = (np.linalg.det(left @ right) < 0) != (self.reflections > 0)
            values = np.maximum(values, 0.02)
            values[..., -1] = np.where(wrong, -0.05, values[..., -1])
            raw = cayley_coordinates(torch.from_numpy(left * values[..., None, :] @ right))[
                0
            ].numpy()
        return raw.reshape(len(lags), self.size)


@dataclass(frozen=True)
class LinearLags:
    """The free coefficients themselves: a step out of the stable region must be rejected."""

    space: Subspace
    """A basis is orthonormal, and like the offset has one for each run."""

    @classmethod
    def build(
        cls, space: Subspace | None, shape: tuple[int, int, int], scale: Array
    ) -> "LinearLags":
        """For series divided by `scale` (runs, m)."""
        if space is None or space.basis is None or space.offset is None:
            return cls(space or Subspace(np.ones(shape, bool)))
        ratio = np.tile((scale[:, None, :] / scale[:, :, None]).reshape(len(scale), -1), shape[0])
        basis, offset = ratio[..., None] * space.basis, ratio * space.offset
        # Multiplying by R^-1, rather than taking Q, keeps zero rows zero and equal rows equal.
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
        basis = basis @ np.linalg.inv(np.linalg.qr(basis, mode="r"))
        offset = offset - (basis @ (offset[:, None] @ basis).swapaxes(1, 2))[..., 0]
        return cls(Subspace(space.mask, basis, offset))

    @property
    def size(self) -> int:
        return self.space.size

    @cached_property
    def _free(self) -> Array:
        return self.space.mask.ravel().nonzero()[0]

    def push(self, theta: Array, runs: Array) -> Array:
        """The linear part of `decode`, flat."""
        if self.space.basis is not None:
            return (self.space.basis[runs] @ theta[..., None])[..., 0]
        flat = np.zeros((len(theta), self.space.mask.size))
        flat[:, self._free] = theta
        return flat

    def decode(self, theta: Array, runs: Array) -> Array:
        flat = self.push(theta, runs)
        if self.space.offset is not None:
            flat += self.space.offset[runs]
        return flat.reshape(len(theta), *self.space.mask.shape)

    def pull(self, theta: Array, runs: Array, cotangents: Array) -> Array:
        basis = self.space.basis
        return cotangents[..., self._free] if basis is None else cotangents @ basis[runs]

    def encode(self, lags: Array) -> Array:
        return self.pull(
            lags, np.arange(len(lags)), lags.reshape(len(lags), 1, self.space.mask.size)
        )[:, 0]


@dataclass(frozen=True)
class Coordinates:
    """[ar | ma | linear | cov], with cov = B L L' B' for a log-Cholesky factor L.

    With B the start's own factor, the information about L is diagonal.
    """

    structure: Structure
    ar: Lags
    ma: Lags
    base: Array

    @classmethod
    def build(
        cls, structure: Structure, chart: Chart | None, scale: Array, cov: Array
    ) -> "Coordinates":
        """Raw weights in `chart`; or, where that is None or a part is restricted, coefficients."""
        parts: list[Lags] = []
        for order, sign, space in structure.parts:
            shape = (order, structure.dim, structure.dim)
            if chart is None or space is not None or not order:
                parts.append(LinearLags.build(space, shape, scale))
            else:
                parts.append(RawLags(shape, sign, chart, structure.max_radius))
        return cls(structure, parts[0], parts[1], np.linalg.cholesky(cov))

    def with_reflections(self, reflections: Array) -> "Coordinates":
        """Set the Cayley chart's (runs, p + q) reflections."""
        split = np.split(reflections.astype(np.float64), [self.structure.p], 1)
        ar, ma = (
            replace(part, reflections=signs) if isinstance(part, RawLags) else part
            for part, signs in zip((self.ar, self.ma), split, strict=True)
        )
        return replace(self, ar=ar, ma=ma)

    @cached_property
    def cov_entries(self) -> tuple[Array, ...]:
        m = self.structure.dim
        return np.diag_indices(m) if self.structure.diagonal else np.tril_indices(m)

    @cached_property
    def on_diagonal(self) -> Array:
        return self.cov_entries[0] == self.cov_entries[1]

    @cached_property
    def spans(self) -> list[slice]:
        linear = self.structure.dim * self.structure.linear
        edges = np.cumsum([0, self.ar.size, self.ma.size, linear, len(self.on_diagonal)])
        return [slice(edges[i], edges[i + 1]) for i in range(4)]

    def encode(self, at: Coefficients) -> Array:
        """The vector for coefficients whose cov is the one that this was built with."""
        linear, cov = (
            at.linear.reshape(len(at.cov), -1),
            np.zeros((len(at.cov), len(self.on_diagonal))),
        )
        return np.concatenate([self.ar.encode(at.ar), self.ma.encode(at.ma), linear, cov], 1)

    def factor(self, theta: Array, runs: Array) -> tuple[Array, Array]:
        """B L, and the derivative of each entry of L."""
        entries = theta[:, self.spans[3]]
        slopes = np.exp(np.clip(entries * self.on_diagonal, -40, 40))
        factor = np.zeros((len(theta), self.structure.dim, self.structure.dim))
        factor[:, self.cov_entries[0], self.cov_entries[1]] = np.where(
            self.on_diagonal, slopes, entries
        )
        return self.base[runs] @ factor, slopes

    def decode(self, theta: Array, runs: Array) -> Coefficients:
        ar, ma, linear = (theta[:, span] for span in self.spans[:3])
        factor, _ = self.factor(theta, runs)
        linear = linear.reshape(len(theta), self.structure.dim, self.structure.linear)
        cov = factor @ factor.swapaxes(1, 2)
        return Coefficients(self.ar.decode(ar, runs), self.ma.decode(ma, runs), cov, linear)

    def pull_factor(self, slopes: Array, runs: Array, by_factor: Array) -> Array:
        return (self.base[runs].swapaxes(1, 2) @ by_factor)[
            :, self.cov_entries[0], self.cov_entries[1]
        ] * slopes

    def pull(self, theta: Array, runs: Array, grads: Coefficients) -> Array:
        count, (factor, slopes) = len(theta), self.factor(theta, runs)
        lags = [
            part.pull(theta[:, span], runs, grad.reshape(count, 1, -1))[:, 0]
            for part, span, grad in zip((self.ar, self.ma), self.spans, grads, strict=False)
        ]
        cov = self.pull_factor(slopes, runs, (grads.cov + grads.cov.swapaxes(1, 2)) @ factor)
        return np.concatenate([*lags, grads.linear.reshape(count, -1), cov], 1)
