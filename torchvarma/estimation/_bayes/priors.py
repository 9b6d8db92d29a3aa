"""The posterior density, as a function of unconstrained numbers.

A point is [raw ar | raw ma | mean | log-Cholesky factor of cov], for the standardised series.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchvarma._bijections.forward import Chart, StableMap, cayley_gains
from torchvarma._bijections.inverse import ar_to_raw, cayley_coordinates
from torchvarma._bijections.limits import limits_for
from torchvarma._kernels.cpu.replay import replay
from torchvarma._systems.doubling import eye_like
from torchvarma.estimation._problem.structure import Array, Coefficients, Problem
from torchvarma.estimation._search.coordinates import Coordinates
from torchvarma.estimation._search.objective import log_likelihood

_MEAN_SCALE = 5.0
"""The prior standard deviation of a mean, in units of its series' own."""


@dataclass(frozen=True)
class Density:
    """`chart` is "symmetric" for the PACF prior, and "free" or "cayley" for the VQ prior."""

    problem: Problem
    chart: Chart
    scale: float

    @cached_property
    def _layout(self) -> Coordinates:
        """Its lags are read as raw weights, and its one base serves every run."""
        s = self.problem.structure
        return Coordinates.build(s, None, np.ones((1, s.dim)), np.eye(s.dim)[None])

    @cached_property
    def _precision(self) -> Array:
        s, spans = self.problem.structure, self._layout.spans
        scales = np.full(spans[3].stop, np.inf)
        for span, order in zip(spans, (s.p, s.q), strict=False):
            lags = np.arange(1, order + 1).repeat(s.dim**2)
            scales[span] = self.scale / (lags if self.chart == "symmetric" else 1)
        scales[spans[2]] = _MEAN_SCALE
        return scales**-2.0

    @property
    def reflection_count(self) -> int:
        return (self.problem.structure.p + self.problem.structure.q) * (self.chart == "cayley")

    @cached_property
    def _program(self) -> StableMap:
        return StableMap(self.chart, limits_for(torch.float64))

    def _unpack(
        self, theta: Array, reflections: Array
    ) -> tuple[list[list[Array]], Coefficients, Array, Array]:
        """Each part's inputs to the map, the raw coefficients, cov's factor and its slopes."""
        base = np.zeros(len(theta), int)
        raw, (factor, slopes) = self._layout.decode(theta, base), self._layout.factor(theta, base)
        inputs = [[raw.ar], [raw.ma]]
        for part, signs in zip(inputs, np.split(reflections, [raw.ar.shape[1]], 1), strict=True):
            if self.chart != "free":
                part.append(
                    factor[:, None] if self.chart == "symmetric" else signs[..., None, None] * 1.0
                )
        return inputs, raw, factor, slopes

    def _mapped(self, inputs: list[list[Array]], raw: Coefficients) -> Coefficients:
        ar, ma = (replay(self._program, part) if part[0].shape[1] else part[0] for part in inputs)
        return raw._replace(ar=ar, ma=-ma)

    def coefficients(self, theta: Array, reflections: Array) -> Coefficients:
        return self._mapped(*self._unpack(theta, reflections)[:2])

    def averageable(self, theta: Array, reflections: Array) -> Array:
        """The point with Cayley coordinates replaced by their gains, in the free chart."""
        if self.chart != "cayley":
            return theta
        parts = [
            replay(cayley_gains, x) if x[0].shape[1] else x[0]
            for x in self._unpack(theta, reflections)[0]
        ]
        return np.concatenate(
            [*(x.reshape(len(theta), -1) for x in parts), theta[:, self._layout.spans[2].start :]],
            1,
        )

    def without_reflections(self) -> "Density":
        """The density whose points `averageable` gives."""
        return replace(self, chart="free") if self.chart == "cayley" else self

    def encode(self, at: Coefficients) -> tuple[Array, Array]:
        """A point and its reflections."""
        factor, raws, signs = np.linalg.cholesky(at.cov), [], [np.zeros((len(at.cov), 0), bool)]
        for lags in map(torch.from_numpy, (at.ar, -at.ma)):
            if lags.shape[1]:
                base = torch.from_numpy(factor) if self.chart == "symmetric" else None
                lags = ar_to_raw(lags, self.chart, base).nan_to_num(0, 0, 0)
                if self.chart == "cayley":
                    lags, delta = cayley_coordinates(lags + 0.01 * eye_like(lags))
                    signs.append(delta.numpy() > 0)
            raws.append(lags.numpy().reshape(len(factor), -1))
        entries, diagonal = (
            factor[:, self._layout.cov_entries[0], self._layout.cov_entries[1]],
            self._layout.on_diagonal,
        )
        entries[:, diagonal] = np.log(entries[:, diagonal])
        return np.concatenate(
            [*raws, at.linear.reshape(len(factor), -1), entries], 1
        ), np.concatenate(signs, 1)

    def _cov_prior(self, entries: Array) -> tuple[Array, Array]:
        """The log prior of the factor's entries, with the Jacobian of these coordinates."""
        (row, column), diagonal = self._layout.cov_entries, self._layout.on_diagonal
        if self.chart == "symmetric":  # Jeffreys' |cov|^(-(m + 1) / 2)
            slope = np.broadcast_to(-1.0 * row * diagonal, entries.shape)
            return (slope * entries).sum(1), slope
        # The paper's normal prior on l and d, where cov = L diag(exp d) L'.
        logs = entries[:, diagonal]
        unit = np.exp(-logs)[:, column] * ~diagonal
        lower, below = entries * unit, len(logs[0]) - 1 - np.arange(len(logs[0]))
        slope = -lower * unit / self.scale**2
        slope[:, diagonal] = (
            lower**2 @ np.eye(len(below))[column] - 4 * logs
        ) / self.scale**2 - below
        return -((lower**2).sum(1) + 4 * (logs**2).sum(1)) / (
            2 * self.scale**2
        ) - logs @ below, slope

    def __call__(
        self, models: Array, theta: Array, reflections: Array, *, gradient: bool = True
    ) -> tuple[Array, Array]:
        """The unnormalised log posterior, -inf where it is undefined, and its gradient."""
        spans, count = self._layout.spans, len(theta)
        inputs, raw, factor, slopes = self._unpack(theta, reflections)
        value, grads = log_likelihood(
            self.problem, models, self._mapped(inputs, raw), gradient=gradient
        )
        prior, prior_slope = self._cov_prior(theta[:, spans[3]])
        total = -self._precision * theta
        value = value + prior + (total * theta).sum(1) / 2
        if gradient:
            by_factor = (grads.cov + grads.cov.swapaxes(1, 2)) @ factor
            for part, span, grad in zip(inputs, spans, (grads.ar, -grads.ma), strict=False):
                if size := span.stop - span.start:
                    pulled = replay(self._program, part, grad.reshape(count, 1, size))[:, 0]
                    total[:, span] += pulled[:, :size]
                    if self.chart == "symmetric":
                        by_factor += pulled[:, size:].reshape(factor.shape)
            total[:, spans[2]] += grads.linear.reshape(count, -1)
            total[:, spans[3]] = prior_slope + self._layout.pull_factor(
                slopes, np.zeros(count, int), by_factor
            )
        return np.where(np.isfinite(value + total.sum(1)), value, -np.inf), total
