"""An estimation problem: a structure, and standardised data on the device where it came."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._arrays import Values, taken
from torchvarma._engines import (
    Columns,
    Engine,
    Extent,
    Observations,
    System,
    Task,
    choose,
    situation_of,
)
from torchvarma._padding import fill_padding
from torchvarma._systems.integration import Differences, interpolated
from torchvarma._terms import assemble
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
        return Coefficients(*[taken(part, index) for part in self])

    def assembled(self, structure: Structure) -> System:
        """The system of the differenced data, with the factors multiplied out."""
        return assemble(structure.searched, structure.searched.named(*self))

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


_PER_MODEL = ("y", "lengths", "exog", "center", "scale", "exog_center", "exog_scale")
_SOMETIMES_PER_MODEL = ("levels", "level_center", "level_scale", "level_columns", "free")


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
    level_center: Tensor | None = None
    level_scale: Tensor | None = None
    level_columns: Tensor | None = None
    """Those that an estimated difference is still to act on. Any others are among the `terms`."""
    free: Tensor | None = None
    """(models, p + q): which matrices of `ar` and `ma` each model has, if their orders differ."""

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: Tensor | slice) -> "Problem":
        """The problem of these models. One may be listed several times, for several searches."""
        changes: dict[str, Any] = {name: taken(getattr(self, name), index) for name in _PER_MODEL}
        for name in _SOMETIMES_PER_MODEL:
            if getattr(self, name) is not None:
                changes[name] = taken(getattr(self, name), index)
        if self.terms.dim() > 2:
            changes["terms"] = taken(self.terms, index)
        return replace(self, prior=self.prior and self.prior.take(index), imputed=None, **changes)

    @property
    def count(self) -> int | Tensor:
        """The rows of each sequence, as the likelihoods take it."""
        steps = self.y.shape[2]
        return steps if self.extent.shortest == steps else self.lengths

    @cached_property
    def longest(self) -> Tensor:
        """The rows of each model's longest sequence, in the data's dtype."""
        return self.lengths.amax(1).to(self.y.dtype)

    @property
    def unsettled_rows(self) -> int:
        """The first rows, which lack some lags, and which the guiding regressions leave out.

        Models of different orders leave out none, so that none depends on the others' orders.
        """
        return self.structure.orders[0] if self.free is None else 0

    @cached_property
    def columns(self) -> Columns:
        """Those of `Structure.searched`, over the rows of `y`."""
        s = self.structure
        mean = self.terms[..., int(s.mean) :] if s.terms > s.mean else None
        return Columns(mean, self.level_columns, self.exog if s.exog_dim else None)

    @cached_property
    def waves(self) -> Tensor:
        """(2, terms, lags): the real and imaginary parts of exp(-i lag w), for each mode's w."""
        assert self.modes is not None
        lags = torch.arange(-1, -max(self.structure.degrees) - 1, -1, device=self.y.device)
        angles = torch.outer(self.modes.frequency, lags)
        return torch.stack([angles.cos(), angles.sin()])

    @property
    def differences(self) -> Differences:
        """The fixed differences that `observations` still need: none, unless they have gaps."""
        is_in_levels = self.levels is not None and self.extent.most_missing
        return self.structure.differences if is_in_levels else Differences()

    @cached_property
    def observations(self) -> Observations:
        """The data as the engines take it."""
        has_gaps = self.extent.most_missing > 0
        given = self.differences.degree
        if self.levels is None or not given:
            return Observations(
                self.y, self.count, has_gaps, self.columns, self.extent, self.imputed
            )
        columns = Columns(*(x if x is None else pad(x, (0, 0, given, 0)) for x in self.columns))
        extent = self.extent._replace(shortest=self.extent.shortest + given)
        return Observations(self.levels, self.count + given, True, columns, extent)

    @cached_property
    def engine(self) -> Engine:
        """The one that its likelihood will take."""
        spec = self.structure.spec if self.differences.factors else self.structure.searched
        return choose(situation_of(spec.form, self.observations, Task(self.structure.method)))

    def system_at(self, at: Coefficients) -> System:
        """The system of `y`, with an axis for the sequences after the models'."""
        by_sequence = Coefficients(
            at.ar.unsqueeze(-4), at.ma.unsqueeze(-4), at.cov.unsqueeze(-3), at.linear.unsqueeze(-3)
        )
        system = by_sequence.assembled(self.structure)
        system.active_lags = self.structure.active_delays
        return system

    def observed_system_at(self, at: Coefficients) -> System:
        """The same, of the `observations`."""
        system = self.system_at(at)
        if self.differences.factors:
            system.differences = self.differences
        return system

    def penalty_at(self, at: Coefficients) -> Tensor | float:
        """What is taken from each model's log-likelihood."""
        if self.prior is None:
            return 0.0
        return self.prior.cost(self.structure.lags.penalised(at.ar), at.ma, at.cov)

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
        columns = [terms, self.exog] + ([] if self.level_columns is None else [self.level_columns])
        return replace(self, prior=make_prior(s, self.y, self.lengths, torch.cat(columns, -1)))
