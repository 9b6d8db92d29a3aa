"""The priors, and the map from unconstrained numbers to coefficients, as one program.

A point is [ar | ma | linear | log-Cholesky factor of cov], for the standardised series. The lags
are a bijection's raw weights, for each factor alone. Under a mask they are the free coefficients
themselves, and the density is zero outside the region.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchvarma._bijections.forward import Chart, StableMap
from torchvarma._bijections.limits import limits_for
from torchvarma._systems.algebra import Algebra, Value
from torchvarma.estimation._problem import Coefficients, Structure
from torchvarma.estimation._search.direct import BlockProgram

Array = np.ndarray

_LINEAR_SCALE = 5.0
"""The prior standard deviation of a standardised mean, trend, season or input's coefficient."""
ABSENT = -1
"""The place of a number that is zero, and so not in the point."""


class Factor(NamedTuple):
    """The ordinary or the seasonal lags, of `ar` or of `ma`."""

    places: Array
    """Of each entry in the point."""
    sign: int
    is_mapped: bool
    reflections: slice


def _numbered(mask: Array, first: int) -> Array:
    return np.where(mask, first + mask.cumsum().reshape(mask.shape) - 1, ABSENT)


@dataclass(frozen=True, eq=False)
class PriorProgram:
    """`chart` is "symmetric" for the PACF prior, and "free" or "cayley" for the VQ prior."""

    structure: Structure
    chart: Chart
    scale: float
    assembles: bool = False
    """Whether it gives the block of `BlockProgram`, in place of the flattened `Coefficients`."""

    @cached_property
    def factors(self) -> list[Factor]:
        s = self.structure
        orders = (s.orders[0], s.season.p, s.orders[1], s.season.q)
        spaces = (s.ordinary_spaces[0], None, s.ordinary_spaces[1], None)
        factors = []
        first = lag = 0
        for order, sign, space in zip(orders, (1, 1, -1, -1), spaces, strict=True):
            mask = np.ones((order, s.dim, s.dim), bool) if space is None else space.mask
            is_mapped = space is None and order > 0
            factors.append(Factor(_numbered(mask, first), sign, is_mapped, slice(lag, lag + order)))
            first += mask.sum()
            lag += order
        return factors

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

        They are the coefficients, and the log prior.
        """
        dim = self.structure.dim
        numbers = ops.join([point, ops.zeros(1, 1)])[0]
        reflections = point[0, self.structure.parameter_count :, None, None]

        entries = numbers[self.factor_places]
        logs = numbers[self.factor_places.diagonal()][None]
        factor = entries.tril(-1) + ops.eye(dim) * logs.clamp(min=-40.0, max=40.0).exp()
        log_prior = self._log_factor_prior(ops, logs, entries.tril(-1))

        polynomials = []
        for part in self.factors:
            lags = numbers[part.places]
            for lag, raw in enumerate(lags.unbind(-3), 1):
                spread = self.scale / (lag if self.chart == "symmetric" else 1)
                log_prior = log_prior - ops.sum_of_squares(raw) * (0.5 / spread**2)
            if part.is_mapped:
                further = {"symmetric": factor[None], "cayley": reflections[part.reflections]}
                stable = StableMap(self.chart, limits_for(torch.float64))
                lags = stable(ops, lags, further.get(self.chart)) * float(part.sign)
            polynomials.append(lags)
        linear = numbers[self.linear_places]
        if self.structure.linear:
            log_prior = log_prior - ops.sum_of_squares(linear) * (0.5 / _LINEAR_SCALE**2)
        ar = ops.concatenate(polynomials[:2], 0)
        ma = ops.concatenate(polynomials[2:], 0)
        at = Coefficients(ar, ma, factor @ factor.mT, linear)
        if self.assembles:
            parts = [BlockProgram(self.structure.searched)(ops, *at)]
        else:
            parts = [part.reshape(-1) for part in at]
        return ops.concatenate([*parts, log_prior[0]], 0)
