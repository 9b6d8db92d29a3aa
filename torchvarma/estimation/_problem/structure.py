"""The form of the model that is to be fitted."""

from dataclasses import dataclass

import numpy as np

from torchvarma.estimation._problem.restrictions import Penalty, Subspace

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
    pulses: int = 0
    """Regressors that stand in for gaps during the search."""

    @property
    def terms(self) -> int:
        """Regressors that move the mean directly: the constant, the calendar's, and the pulses."""
        return self.mean + self.trend + max(self.seasonal - 1, 0) + self.pulses

    @property
    def linear(self) -> int:
        return self.terms + self.exog_dim

    @property
    def parts(self) -> tuple[tuple[int, int, Subspace | None], ...]:
        """The order, the sign that makes it stable, and the restriction of `ar` and of `ma`."""
        return (self.p, 1, self.ar_space), (self.q, -1, self.ma_space)

    @property
    def active_lags(self) -> list[int]:
        """The lags, from 1, at which `ar` may be nonzero."""
        used = (
            range(self.p)
            if self.ar_space is None
            else np.flatnonzero(self.ar_space.mask.any((1, 2)))
        )
        return [int(lag) + 1 for lag in used]

    @property
    def is_restricted(self) -> bool:
        return self.ar_space is not None or self.ma_space is not None

    @property
    def allows_reflection(self) -> bool:
        """Whether reflecting an MA root in the circle keeps the likelihood and the form."""
        free = self.ma_space is None and self.max_radius == 1
        return (
            self.q > 0 and self.method == "exact" and free and (self.dim == 1 or not self.diagonal)
        )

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
