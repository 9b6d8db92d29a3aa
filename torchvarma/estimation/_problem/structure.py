"""An estimation problem: the model's structure, and the data checked and standardised."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchvarma.estimation._problem.own_variance import own_variance
from torchvarma.estimation._problem.restrictions import Penalty, Prior, Subspace

Array = np.ndarray


@dataclass(frozen=True)
class Structure:
    dim: int
    p: int
    q: int = 0
    mean: bool = True
    trend: int = 0
    seasonal: int = 0
    exog_dim: int = 0
    diagonal: bool = False
    method: str = "exact"
    max_radius: float = 1.0
    ar_space: Subspace | None = None
    ma_space: Subspace | None = None
    penalty: Penalty | None = None

    @property
    def terms(self) -> int:
        """Regressors that move the mean directly: the constant, then the calendar's."""
        return self.mean + self.trend + max(self.seasonal - 1, 0)

    @property
    def linear(self) -> int:
        return self.terms + self.exog_dim

    @property
    def parts(self) -> tuple[tuple[int, int, Subspace | None], ...]:
        """The order, the sign that makes it stable, and the restriction of `ar` and of `ma`."""
        return (self.p, 1, self.ar_space), (self.q, -1, self.ma_space)

    @property
    def lag_count(self) -> int:
        return sum(order * self.dim**2 if s is None else s.size for order, _, s in self.parts)

    def free_in_block(self, rows: list[int], columns: list[int]) -> int:
        """The dimension in which these entries of `ar` and `ma` can vary."""
        total = 0
        for order, _, space in self.parts:
            block = np.zeros((order, self.dim, self.dim), bool)
            block[np.ix_(range(order), rows, columns)] = True
            if space is None or space.basis is None:
                total += int((block if space is None else block & space.mask).sum())
            elif space.size:
                total += int(np.linalg.matrix_rank(space.basis[block.ravel()]))
        return total

    @property
    def parameter_count(self) -> int:
        m = self.dim
        return self.lag_count + m * self.linear + (m if self.diagonal else m * (m + 1) // 2)

    @property
    def rows_needed(self) -> int:
        """With fewer, some equation can be fitted without error."""
        if self.penalty is not None:
            return self.p + self.linear + 2
        lags = sum(
            order * self.dim if s is None else s.per_equation() for order, _, s in self.parts
        )
        return self.p + lags + self.linear + (1 if self.diagonal else self.dim)


class Coefficients(NamedTuple):
    """In standardised units, with one leading axis. Also used for their gradients."""

    ar: Array
    ma: Array
    cov: Array
    linear: Array
    """(models, m, Structure.linear): for the constant, the calendar and the inputs."""

    def take(self, index: Array) -> "Coefficients":
        return Coefficients(*(part[index] for part in self))


@dataclass(frozen=True)
class Problem:
    structure: Structure
    y: Array
    """(models, sequences, T, m), standardised, with zeros for padding."""
    lengths: Array
    exog: Array
    terms: Array
    """(T, Structure.terms) or, if their dates differ, that for each sequence. Scaled to about 1."""
    center: Array
    scale: Array
    exog_center: Array
    exog_scale: Array
    term_scale: Array
    faults: tuple[str, ...]
    """Why each model's data cannot be fitted, or "". Such data is replaced by zeros."""
    device: torch.device

    def terms_of(self, models: Array) -> Array:
        """Broadcasts against y[models]."""
        return self.terms[None, None] if self.terms.ndim == 2 else self.terms[models]

    @cached_property
    def gaps(self) -> Array:
        return np.isnan(self.y.sum((1, 2, 3)))

    @cached_property
    def rows(self) -> Array:
        """The rows that each model's likelihood counts."""
        given = self.structure.p if self.structure.method == "conditional" else 0
        empty = np.isnan(self.y).all(-1).sum((1, 2)) if self.gaps.any() else 0
        return (self.lengths - given).sum(1) - empty

    @cached_property
    def prior(self) -> Prior:
        """All zeros without a penalty."""
        s = self.structure
        if s.penalty is None:
            return Penalty(0.0)._prior(s.p, s.q, np.ones_like(self.scale))
        regressors = [np.broadcast_to(self.terms, (*self.y.shape[:3], s.terms)), self.exog]
        variance = own_variance(self.y, self.lengths, np.concatenate(regressors, -1), s.p + s.q)
        return s.penalty._prior(s.p, s.q, variance)
