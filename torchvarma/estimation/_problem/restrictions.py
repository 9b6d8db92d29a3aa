"""Linear restrictions on coefficients, and penalties."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchvarma._checks import as_tensor

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class LinearRestriction:
    """vec([A1 ... Ap]) = J psi + a for free psi, with columns stacked (McElroy and Findley, (8)).

    Entry (i, j) of lag k, all counted from 0, is element `i + m * (j + m * k)` of the vector.

    Attributes:
        J: `(m * m * p, r)`, of full column rank.
        a: `(m * m * p,)`; zero if None.
    """

    J: Any
    a: Any = None


class Subspace(NamedTuple):
    """A restriction on the coefficients in this library's order, flattened from (p, m, m)."""

    mask: Array
    """(p, m, m): the entries that can be nonzero."""
    basis: Array | None = None
    """None for a plain mask, whose J would be large and mostly zero."""
    offset: Array | None = None

    @property
    def size(self) -> int:
        return int(self.mask.sum()) if self.basis is None else self.basis.shape[-1]

    def per_equation(self) -> int:
        """A bound on the free coefficients in one equation."""
        return min(self.size, int(self.mask.sum((0, 2)).max(initial=0)))


def _numbers(name: str, value: Any) -> Array:
    array = as_tensor(name, value).numpy(force=True)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or inf.")
    return array


def as_subspace(restriction: Any, order: int, dim: int, name: str) -> Subspace | None:
    if restriction is None:
        return None
    shape, total = (order, dim, dim), order * dim * dim
    if not isinstance(restriction, LinearRestriction):
        mask = _numbers(name, restriction)
        mask = mask[None] if mask.ndim == 2 and order == 1 else mask
        if mask.shape != shape or mask.dtype != bool:
            raise ValueError(
                f"{name} must be a LinearRestriction, or a boolean mask of shape {shape} in which "
                f"False is a zero; got {mask.dtype} of shape {mask.shape}."
            )
        return Subspace(mask) if order else None
    basis = _numbers(f"{name}.J", restriction.J).astype(np.float64)
    offset = np.zeros(total) if restriction.a is None else _numbers(f"{name}.a", restriction.a)
    if basis.ndim != 2 or len(basis) != total or offset.shape not in ((total,), (total, 1)):
        raise ValueError(
            f"{name} needs J of shape ({total}, r) and a of shape ({total},), for {order} lags of "
            f"{dim} series; got {basis.shape} and {offset.shape}."
        )
    rank = np.linalg.matrix_rank(basis) if basis.size else 0
    if rank < basis.shape[1]:
        raise ValueError(f"{name}.J has {basis.shape[1]} columns but rank {rank}; drop the rest.")
    rows = np.arange(total).reshape(shape).swapaxes(1, 2).ravel()
    basis, offset = basis[rows], offset.ravel()[rows].astype(np.float64)
    return Subspace((basis.any(1) | (offset != 0)).reshape(shape), basis, offset) if order else None


@dataclass(frozen=True)
class Penalty:
    """Shrinkage of `ar` and `ma`, applied to the standardised series so that units do not matter.

    Half the sum of `strength * lag**decay * (coefficient - target)**2` is taken from the
    log-likelihood, with the other series' coefficients weighted `cross` times more. The defaults
    give ridge. So is half the trace of the inverse covariance, without which the likelihood of
    short, wide data has no maximum.

    Attributes:
        strength: The prior precision of a series' own first lag.
        decay: How fast the precision grows with the lag.
        cross: The extra factor on coefficients off the diagonal.
        own_lag: The target of `ar[0]`'s diagonal; all other targets are zero.
    """

    strength: float
    decay: float = 0.0
    cross: float = 1.0
    own_lag: float = 0.0

    def __post_init__(self) -> None:
        for name in ("strength", "decay", "cross"):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(
                    f"The penalty's {name} must be finite and not negative, got "
                    f"{getattr(self, name)!r}."
                )
        if not abs(self.own_lag) <= 1:
            raise ValueError(f"The penalty's own_lag must lie in [-1, 1], got {self.own_lag!r}.")

    @classmethod
    def ridge(cls, strength: float) -> "Penalty":
        """The same weight on every coefficient."""
        return cls(strength)

    @classmethod
    def minnesota(cls, strength: float = 25.0, *, own_lag: float = 0.0) -> "Penalty":
        """Prior standard deviations that fall as 1 / lag, and are halved off the diagonal."""
        return cls(strength, decay=2.0, cross=4.0, own_lag=own_lag)

    def _weights(self, order: int, dim: int) -> Array:
        by_lag = self.strength * np.arange(1.0, order + 1) ** self.decay
        return by_lag[:, None, None] * np.where(np.eye(dim, dtype=bool), 1.0, self.cross)

    def _target(self, order: int, dim: int) -> Array:
        return self.own_lag * np.eye(order, 1)[..., None] * np.eye(dim)


def as_penalty(penalty: Any) -> Penalty | None:
    if penalty is None or isinstance(penalty, Penalty):
        return penalty if penalty is not None and penalty.strength else None
    if not isinstance(penalty, int | float | np.number):
        raise ValueError(f"penalty must be a ridge strength or a Penalty, got {penalty!r}.")
    return as_penalty(Penalty(float(penalty)))
