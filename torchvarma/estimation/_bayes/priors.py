"""The priors, and the map from unconstrained numbers to coefficients, as one program.

A point is [ar | ma | linear | log-Cholesky factor of cov], for the standardised series. The lags
are a bijection's raw weights. Under a mask they are the free coefficients themselves, and the
density is zero outside the region.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchvarma._bijections.forward import Chart, StableMap
from torchvarma._bijections.limits import limits_for
from torchvarma._systems.algebra import Algebra, Value
from torchvarma.estimation._problem import Structure

Array = np.ndarray

_LINEAR_SCALE = 5.0
"""The prior standard deviation of a standardised mean, trend, season or input coefficient."""
ABSENT = -1
"""The place of a number that is zero, and so not in the point."""


class Part(NamedTuple):
    """`ar` or `ma`."""

    places: Array
    """Of each entry in the point."""
    sign: int
    is_mapped: bool
    reflections: slice


def _numbered(mask: Array, first: int) -> Array:
    return np.where(mask, first + mask.cumsum().reshape(mask.shape) - 1, ABSENT)


@dataclass(frozen=True, eq=False)
class Prior:
    """`chart` is "symmetric" for the PACF prior, and "free" or "cayley" for the VQ prior."""

    structure: Structure
    chart: Chart
    scale: float

    @cached_property
    def parts(self) -> list[Part]:
        s = self.structure
        parts = []
        first = 0
        for (order, sign, space), lags in zip(s.parts, (slice(s.p), slice(s.p, None)), strict=True):
            mask = np.ones((order, s.dim, s.dim), bool) if space is None else space.mask
            parts.append(Part(_numbered(mask, first), sign, space is None and order > 0, lags))
            first += mask.sum()
        return parts

    @cached_property
    def linear_places(self) -> Array:
        s = self.structure
        return _numbered(np.ones((s.dim, s.linear), bool), s.lag_count)

    @cached_property
    def factor_places(self) -> Array:
        s = self.structure
        return _numbered(np.tri(s.dim, dtype=bool), s.lag_count + s.dim * s.linear)

    @property
    def reflection_count(self) -> int:
        return (self.structure.p + self.structure.q) * (self.chart == "cayley")

    def _log_factor_prior(self, ops: Algebra, logs: Value, lower: Value) -> Value:
        """From the logarithms of the factor's diagonal, as a row, and its other entries.

        It includes the Jacobian of these coordinates.
        """
        dim = self.structure.dim
        if self.chart == "symmetric":  # Jeffreys' |cov|^(-(m + 1) / 2)
            return logs @ ops.arange(0, dim)[:, None] * -1.0
        # The paper's normal prior on l and d, where cov = L diag(exp d) L'.
        squares = ops.sum_of_squares(lower * (logs * -1.0).exp()) + ops.sum_of_squares(logs) * 4.0
        entries_below = ops.arange(0, dim)[:, None] * -1.0 + (dim - 1.0)
        return squares * (-0.5 / self.scale**2) - logs @ entries_below

    def __call__(self, ops: Algebra, point: Value) -> Value:
        """A program from a row of a point and its reflections, to a row of two things.

        They are the coefficients, as `direct.as_blocks` orders them, and the log prior.
        """
        dim = self.structure.dim
        numbers = ops.join([point, ops.zeros(1, 1)])[0]
        reflections = point[0, self.structure.parameter_count :, None, None]

        entries = numbers[self.factor_places]
        logs = numbers[self.factor_places.diagonal()][None]
        factor = entries.tril(-1) + ops.eye(dim) * logs.clamp(min=-40.0, max=40.0).exp()
        log_prior = self._log_factor_prior(ops, logs, entries.tril(-1))

        matrices = []
        for part in self.parts:
            lags = numbers[part.places]
            for lag, raw in enumerate(lags.unbind(-3), 1):
                spread = self.scale / (lag if self.chart == "symmetric" else 1)
                log_prior = log_prior - ops.sum_of_squares(raw) * (0.5 / spread**2)
            if part.is_mapped:
                further = {"symmetric": factor[None], "cayley": reflections[part.reflections]}
                stable = StableMap(self.chart, limits_for(torch.float64))
                lags = stable(ops, lags, further.get(self.chart)) * float(part.sign)
            matrices += lags.unbind(-3)
        matrices.append(factor @ factor.mT)
        if not self.structure.mean:
            matrices.append(ops.zeros(1, dim))
        if self.structure.linear:
            matrices.append(numbers[self.linear_places].mT)
            log_prior = log_prior - ops.sum_of_squares(matrices[-1]) * (0.5 / _LINEAR_SCALE**2)
        rows = [each[row : row + 1] for each in matrices for row in range(each.shape[0])]
        return ops.join([*rows, log_prior])
