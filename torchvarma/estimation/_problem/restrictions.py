"""Linear restrictions on coefficients, and penalties."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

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
    array = as_tensor(name, value, torch.device("cpu")).numpy(force=True)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or inf.")
    return array


def _in_order_of(names: Sequence[str] | None, mask: Any, name: str) -> Any:
    """A mask that is a pandas frame, or a list of them, is matched to the series by its labels."""
    if isinstance(mask, list | tuple):
        return [_in_order_of(names, each, name) for each in mask]
    if names is None or not hasattr(mask, "loc") or mask.ndim != 2:
        return mask
    labelled = mask.rename(index=str, columns=str)
    for axis, labels in enumerate(labelled.axes):
        if set(labels) == set(names):
            labelled = labelled.reindex(list(names), axis=axis)
        elif set(labels) & set(names):
            raise ValueError(f"{name} has the labels {list(labels)}; the series are {list(names)}.")
    return labelled.to_numpy()


def as_subspace(
    restriction: Any, order: int, dim: int, name: str, names: Sequence[str] | None = None
) -> Subspace | None:
    if restriction is None:
        return None
    shape = (order, dim, dim)
    total = order * dim * dim
    if not isinstance(restriction, LinearRestriction):
        mask = _numbers(name, _in_order_of(names, restriction, name))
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
    basis = basis[rows]
    offset = offset.ravel()[rows].astype(np.float64)
    return Subspace((basis.any(1) | (offset != 0)).reshape(shape), basis, offset) if order else None


def with_free_lags(space: Subspace | None, count: int) -> Subspace | None:
    """For a model with seasonal factors, whose lags follow the ordinary ones and are all free."""
    if space is None:
        return None
    mask = np.pad(space.mask, ((0, count), (0, 0), (0, 0)), constant_values=True)
    if space.basis is None or space.offset is None:
        return Subspace(mask)
    added = mask.size - space.mask.size
    basis = np.pad(space.basis, ((0, added), (0, added)))
    basis[space.mask.size :, space.size :] = np.eye(added)
    return Subspace(mask, basis, np.pad(space.offset, (0, added)))


def without_last_lags(space: Subspace | None, count: int) -> Subspace | None:
    """The inverse of `with_free_lags`."""
    if space is None or not count:
        return space
    mask = space.mask[:-count]
    if space.basis is None or space.offset is None:
        return Subspace(mask)
    added = space.mask.size - mask.size
    return Subspace(mask, space.basis[:-added, :-added], space.offset[:-added])


@dataclass(frozen=True)
class Penalty:
    """A normal prior on `ar` and `ma`, scaled so that the series' units and levels do not matter.

    Half the sum of `strength * lag**decay * ((coefficient - target) * s[j] / s[i])**2` is taken
    from the log-likelihood, for the coefficient of series j in equation i. Other series'
    coefficients are weighted `cross` times more. s[i] is the residual standard deviation of series
    i's own autoregression (Litterman 1986). The defaults give ridge.

    In a model that estimates unit roots it acts on the short-run lags and on `ma`, toward zero.

    The covariance gets `strength / (1 + strength)` of an extra row of errors with those standard
    deviations. Without it, the likelihood of short, wide data has no maximum.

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


def as_penalty(penalty: Any) -> Penalty | None:
    """For "auto", the penalty from which the choice of a strength begins."""
    if isinstance(penalty, str) and penalty == "auto":
        return Penalty.minnesota()
    if penalty is None or isinstance(penalty, Penalty):
        return penalty if penalty is not None and penalty.strength else None
    if not isinstance(penalty, int | float | np.number):
        raise ValueError(f'penalty must be "auto", a ridge strength or a Penalty, got {penalty!r}.')
    return as_penalty(Penalty(float(penalty)))
