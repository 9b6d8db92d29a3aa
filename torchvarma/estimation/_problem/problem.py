"""An estimation problem: a structure, and standardised data on the device where it came."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._arrays import Values
from torchvarma._padding import fill_padding
from torchvarma._systems.autoregression import Gaps
from torchvarma._systems.integration import interpolated
from torchvarma.estimation._problem.prior import Prior, make_prior
from torchvarma.estimation._problem.structure import Structure


class Coefficients(NamedTuple):
    """In standardised units, with the models' axis last among the leading ones."""

    ar: Values
    ma: Values
    cov: Values
    linear: Values
    """(..., m, Structure.linear): for the constant, the calendar and the inputs."""

    def take(self, index: Tensor | slice) -> "Coefficients":
        return Coefficients(*(part[index] for part in self))

    def where(self, chosen: Tensor, other: "Coefficients") -> "Coefficients":
        """These coefficients for the chosen models, and the other's for the rest."""
        pairs = zip(self, other, strict=True)
        return Coefficients(
            *(torch.where(chosen.reshape(-1, *(1,) * (a.dim() - 1)), a, b) for a, b in pairs)
        )


class TermModes(NamedTuple):
    """Combinations of the calendar terms that are orthonormal, and each near one frequency."""

    basis: Tensor
    frequency: Tensor


class Extent(NamedTuple):
    """What the host knows of the data, so that choosing an algorithm needs no wait."""

    shortest: int
    """The fewest rows in a sequence."""
    most_missing: int
    """The most missing cells in a sequence."""
    densest: int | None = None
    """The most in a run of p + 1 rows, if that is known."""


_PER_MODEL = ("y", "lengths", "exog", "center", "scale", "exog_center", "exog_scale")
_SOMETIMES_PER_MODEL = ("levels", "regressor_center", "regressor_scale", "free")


@dataclass(frozen=True)
class Problem:
    structure: Structure
    y: Tensor
    """(models, sequences, T, m), differenced and standardised. NaN is missing, and padding zero."""
    lengths: Tensor
    exog: Tensor
    terms: Tensor
    """(T, Structure.terms) or, if their dates differ, that for each sequence. Scaled to about 1."""
    center: Tensor
    scale: Tensor
    exog_center: Tensor
    exog_scale: Tensor
    term_scale: Tensor
    extent: Extent
    prior: Prior | None = None
    modes: TermModes | None = None
    imputed: Tensor | None = None
    """`y` with a model's expectations in its gaps. `take` drops it."""
    levels: Tensor | None = None
    """If differenced data has gaps: the levels, with K more rows, whose differences are `y`."""
    regressor_center: Tensor | None = None
    regressor_scale: Tensor | None = None
    free: Tensor | None = None
    """(models, p + q): which matrices of `ar` and `ma` each model has, if their orders differ."""

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: Tensor | slice) -> "Problem":
        """The problem of these models. One may be listed several times, for several searches."""
        changes: dict[str, Any] = {name: getattr(self, name)[index] for name in _PER_MODEL}
        for name in _SOMETIMES_PER_MODEL:
            if getattr(self, name) is not None:
                changes[name] = getattr(self, name)[index]
        if self.terms.dim() > 2:
            changes["terms"] = self.terms[index]
        return replace(self, prior=self.prior and self.prior.take(index), imputed=None, **changes)

    @property
    def count(self) -> int | Tensor:
        """The rows of each sequence, as the likelihoods take it."""
        steps = self.y.shape[2]
        return steps if self.extent.shortest == steps else self.lengths

    @property
    def unsettled_rows(self) -> int:
        """The first rows, which lack some lags, and which the guiding regressions leave out.

        Models of different orders leave out none, so that none depends on the others' orders.
        """
        return self.structure.orders[0] if self.free is None else 0

    @cached_property
    def gaps(self) -> Gaps | None:
        most = self.extent.most_missing
        return Gaps.find(self.y.isnan(), most, self.extent.densest or most) if most else None

    @property
    def _observed(self) -> Tensor:
        """The rows as they were observed: the levels if those are kept, or else `y`."""
        return self.y if self.levels is None else self.levels

    @property
    def _absent(self) -> Tensor:
        """The missing cells. A missing level spoils several differences, but counts once."""
        return self._observed.isnan()

    @cached_property
    def never_together(self) -> np.ndarray:
        """(models, m, m), on the host: whether two series share no observed row."""
        lengths = self.lengths + self._observed.shape[2] - self.y.shape[2]
        seen = fill_padding(self._observed, lengths, torch.nan).isfinite().flatten(1, 2).to(self.y)
        return (seen.mT @ seen == 0).numpy(force=True)

    @cached_property
    def rows(self) -> Tensor:
        """The rows that each model's likelihood counts."""
        rows = (self.lengths - self.structure.rows_given).sum(1)
        return rows - self._absent.all(-1).sum((1, 2)) if self.extent.most_missing else rows

    @property
    def cells(self) -> Tensor:
        """(models, m or 1): the same for each series."""
        cells = (self.lengths - self.structure.rows_given).sum(1, keepdim=True)
        return cells - self._absent.sum((1, 2)) if self.extent.most_missing else cells

    @cached_property
    def filled(self) -> Tensor:
        """The data with its gaps imputed, or else bridged by lines. It serves as a guide."""
        if self.imputed is not None:
            return self.imputed
        if not self.extent.most_missing:
            return self.y
        bridged = interpolated(fill_padding(self.y, self.lengths, torch.nan))
        return torch.where(self.y.isnan(), bridged, self.y)

    def on_host(self) -> "Problem":
        """On the CPU, in float64."""
        held = {x.name: getattr(self, x.name) for x in fields(self)}
        moved: dict[str, Any] = {
            name: x.cpu().double() for name, x in held.items() if isinstance(x, Tensor)
        }
        moved["lengths"] = self.lengths.cpu()
        return replace(self, **moved)

    def with_prior(self) -> "Problem":
        s = self.structure
        if s.penalty is None:
            return self
        terms = self.terms.expand(*self.y.shape[:3], s.terms)
        regressors = torch.cat([terms, self.exog], -1)
        return replace(self, prior=make_prior(s, self.y, self.lengths, regressors))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "extent" not in state:  # an older pickle, which held NumPy arrays
            missing = np.isnan(state["y"]).sum((2, 3)).max()
            arrays = {x.name: state.get(x.name) for x in fields(self)}
            tensors: dict[str, Any] = {
                k: torch.tensor(x) for k, x in arrays.items() if isinstance(x, np.ndarray)
            }
            extent = Extent(int(state["lengths"].min()), int(missing))
            state = vars(Problem(state["structure"], extent=extent, **tensors).with_prior())
        self.__dict__.update(state)
