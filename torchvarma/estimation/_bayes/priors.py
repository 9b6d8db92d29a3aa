"""The posterior density, as a function of unconstrained numbers.

A point is [ar | ma | linear | log-Cholesky factor of cov], for the standardised series. The lags
are a bijection's raw weights. Under a mask they are the free coefficients themselves, and the
density is zero outside the region.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchvarma._bijections.forward import Chart, StableMap, cayley_gains
from torchvarma._bijections.inverse import ar_to_raw, cayley_coordinates
from torchvarma._bijections.limits import limits_for
from torchvarma._kernels.cpu.replay import replay
from torchvarma._systems.doubling import eye_like
from torchvarma.estimation._bayes.likelihood import Array, Arrays, log_likelihood
from torchvarma.estimation._problem import Coefficients, Problem

_LINEAR_SCALE = 5.0
"""The prior standard deviation of a standardised mean, trend, season or input coefficient."""


class _Part(NamedTuple):
    """`ar` or `ma`."""

    span: slice
    sign: int
    mask: Array
    is_mapped: bool


class _Unpacked(NamedTuple):
    raw: Arrays
    inputs: list[list[Array]]
    """Each part's inputs to the map."""
    factor: Array
    slopes: Array
    """The derivative of each free entry of the factor."""


@dataclass(frozen=True)
class Density:
    """`chart` is "symmetric" for the PACF prior, and "free" or "cayley" for the VQ prior."""

    problem: Problem
    """On the host."""
    chart: Chart
    scale: float

    @cached_property
    def _parts(self) -> list[_Part]:
        s, parts, first = self.problem.structure, [], 0
        for order, sign, space in s.parts:
            mask = np.ones((order, s.dim, s.dim), bool) if space is None else space.mask
            parts.append(
                _Part(
                    slice(first, first := first + mask.sum()),
                    sign,
                    mask,
                    space is None and order > 0,
                )
            )
        return parts

    @cached_property
    def _linear_span(self) -> slice:
        s = self.problem.structure
        return slice(s.lag_count, s.lag_count + s.dim * s.linear)

    @cached_property
    def _cov_span(self) -> slice:
        return slice(self._linear_span.stop, None)

    @cached_property
    def _cov_entries(self) -> tuple[Array, ...]:
        return np.tril_indices(self.problem.structure.dim)

    @cached_property
    def _on_diagonal(self) -> Array:
        return self._cov_entries[0] == self._cov_entries[1]

    @cached_property
    def _precision(self) -> Array:
        scales = np.full(self.problem.structure.parameter_count, np.inf)
        for part in self._parts:
            lags = part.mask.nonzero()[0] + 1
            scales[part.span] = self.scale / (lags if self.chart == "symmetric" else 1)
        scales[self._linear_span] = _LINEAR_SCALE
        return scales**-2.0

    @property
    def reflection_count(self) -> int:
        return (self.problem.structure.p + self.problem.structure.q) * (self.chart == "cayley")

    @cached_property
    def _program(self) -> StableMap:
        return StableMap(self.chart, limits_for(torch.float64))

    def _unpack(self, theta: Array, reflections: Array) -> _Unpacked:
        s, count, entries = self.problem.structure, len(theta), theta[:, self._cov_span]
        slopes = np.exp(np.clip(entries * self._on_diagonal, -40, 40))
        factor = np.zeros((count, s.dim, s.dim))
        rows, columns = self._cov_entries
        factor[:, rows, columns] = np.where(self._on_diagonal, slopes, entries)
        inputs = []
        for part, signs in zip(
            self._parts, (reflections[:, : s.p], reflections[:, s.p :]), strict=True
        ):
            lags = np.zeros((count, *part.mask.shape))
            lags[:, part.mask] = theta[:, part.span]
            further = factor[:, None] if self.chart == "symmetric" else signs[..., None, None] * 1.0
            inputs.append([lags] if self.chart == "free" else [lags, further])
        linear = theta[:, self._linear_span].reshape(count, s.dim, s.linear)
        raw = Arrays(inputs[0][0], inputs[1][0], factor @ factor.swapaxes(1, 2), linear)
        return _Unpacked(raw, inputs, factor, slopes)

    def _mapped(self, point: _Unpacked) -> Arrays:
        ar, ma = (
            part.sign * replay(self._program, inputs) if part.is_mapped else inputs[0]
            for part, inputs in zip(self._parts, point.inputs, strict=True)
        )
        return point.raw._replace(ar=ar, ma=ma)

    def coefficients(self, theta: Array, reflections: Array) -> Coefficients:
        return self._mapped(self._unpack(theta, reflections)).tensors()

    def averageable(self, theta: Array, reflections: Array) -> Array:
        """The point with Cayley coordinates replaced by their gains, in the free chart."""
        if self.chart != "cayley":
            return theta
        free = theta.copy()
        for part, inputs in zip(self._parts, self._unpack(theta, reflections).inputs, strict=True):
            if part.is_mapped:
                free[:, part.span] = replay(cayley_gains, inputs).reshape(len(theta), -1)
        return free

    def without_reflections(self) -> "Density":
        """The density whose points `averageable` gives."""
        return replace(self, chart="free") if self.chart == "cayley" else self

    def encode(self, at: Coefficients) -> tuple[Array, Array]:
        """A point and its reflections."""
        count, factor = len(at.cov), torch.linalg.cholesky(at.cov)
        weights, signs = [], []
        for part, lags in zip(self._parts, (at.ar, at.ma), strict=True):
            delta = lags.new_zeros(count, lags.shape[1] * (self.chart == "cayley"))
            if part.is_mapped:
                base = factor if self.chart == "symmetric" else None
                lags = ar_to_raw(part.sign * lags, self.chart, base).nan_to_num(0, 0, 0)
                if self.chart == "cayley":
                    lags, delta = cayley_coordinates(lags + 0.01 * eye_like(lags))
            weights.append(lags.numpy()[:, part.mask])
            signs.append(delta.numpy() > 0)
        entries = factor.numpy()[:, *self._cov_entries]
        entries[:, self._on_diagonal] = np.log(entries[:, self._on_diagonal])
        return np.concatenate([*weights, at.linear.flatten(1).numpy(), entries], 1), np.concatenate(
            signs, 1
        )

    def _cov_prior(self, entries: Array) -> tuple[Array, Array]:
        """The log prior of the factor's entries, with the Jacobian of these coordinates."""
        (row, column), diagonal = self._cov_entries, self._on_diagonal
        if self.chart == "symmetric":  # Jeffreys' |cov|^(-(m + 1) / 2)
            slope = np.broadcast_to(-1.0 * row * diagonal, entries.shape)
            return (slope * entries).sum(1), slope
        # The paper's normal prior on l and d, where cov = L diag(exp d) L'.
        logs, variance = entries[:, diagonal], self.scale**2
        unit = np.exp(-logs)[:, column] * ~diagonal
        lower, below = entries * unit, len(logs[0]) - 1 - np.arange(len(logs[0]))
        slope = -lower * unit / variance
        slope[:, diagonal] = (lower**2 @ np.eye(len(below))[column] - 4 * logs) / variance - below
        squares = (lower**2).sum(1) + 4 * (logs**2).sum(1)
        return -squares / (2 * variance) - logs @ below, slope

    def _pull(self, point: _Unpacked, slopes: Arrays) -> Array:
        """From the likelihood's gradient for the coefficients to that for the point."""
        count, pulled = len(point.factor), []
        by_factor = (slopes.cov + slopes.cov.swapaxes(1, 2)) @ point.factor
        for part, inputs, slope in zip(self._parts, point.inputs, slopes, strict=False):
            if not part.is_mapped:
                pulled.append(slope[:, part.mask])
                continue
            by_input = replay(self._program, inputs, part.sign * slope.reshape(count, 1, -1))[:, 0]
            pulled.append(by_input[:, : part.mask.size])
            if self.chart == "symmetric":
                by_factor += by_input[:, part.mask.size :].reshape(by_factor.shape)
        cov = by_factor[:, *self._cov_entries] * point.slopes
        return np.concatenate([*pulled, slopes.linear.reshape(count, -1), cov], 1)

    def __call__(
        self, models: Array, theta: Array, reflections: Array, *, gradient: bool = True
    ) -> tuple[Array, Array]:
        """The unnormalised log posterior, -inf where it is undefined, and its gradient."""
        point = self._unpack(theta, reflections)
        value, slopes = log_likelihood(self.problem, models, self._mapped(point), gradient=gradient)
        prior, prior_slope = self._cov_prior(theta[:, self._cov_span])
        total = -self._precision * theta
        value = value + prior + (total * theta).sum(1) / 2
        if gradient:
            total += self._pull(point, slopes)
            total[:, self._cov_span] += prior_slope
        return np.where(np.isfinite(value + total.sum(1)), value, -np.inf), total
