"""The data of a likelihood, and what is left of it once a system's known path is taken out."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._engines.system import System
from torchvarma._kernels.linear import autoregress
from torchvarma._padding import fill_padding
from torchvarma._runtime import widen
from torchvarma._systems.autoregression import Gaps
from torchvarma._systems.integration import interpolated


class Columns(NamedTuple):
    """Known series that explain y, each (..., T, columns) or None. `system` has the equation."""

    mean: Tensor | None = None
    """c, which moves the mean of the differences."""
    level: Tensor | None = None
    """z, which moves y itself, and so is differenced along with it."""
    drive: Tensor | None = None
    """x, which enters the recursion as an innovation does."""

    def tensors(self) -> list[Tensor]:
        return [each for each in self if each is not None]


NO_COLUMNS = Columns()


def holds_nan(y: Tensor) -> bool:
    """For a tensor on the host. torch's threads, once woken, would spin beside the next kernel."""
    values = y if y.dtype is torch.float64 or y.dtype is torch.float32 else y.double()
    return math.isnan(np.minimum.reduce(values.numpy(force=True), None, initial=0))


class Extent(NamedTuple):
    """What the host knows of the data, so that choosing an engine needs no wait."""

    shortest: int
    """The fewest rows in a sequence."""
    most_missing: int
    """The most missing cells in a sequence."""
    densest: int | None = None
    """The most in a run of p + 1 rows, if that is known."""

    @classmethod
    def on_host(cls, y: Tensor, count: int | Tensor, has_gaps: bool, p: int) -> "Extent":
        """Measure CPU data whose padding holds no NaN."""
        shortest = count if isinstance(count, int) else int(count.numpy().min(initial=y.shape[-2]))
        if not has_gaps:
            return cls(shortest, 0)
        cells = np.flatnonzero(np.isnan(widen(y).numpy(force=True)))
        rows = cells // y.shape[-1]
        in_runs = np.searchsorted(rows, rows + p, "right") - np.arange(len(rows))
        most = np.bincount(rows // y.shape[-2]).max(initial=0)
        return cls(shortest, int(most), int(in_runs.max(initial=0)))


@dataclass(eq=False)
class Observations:
    y: Tensor
    """(..., T, m). NaN is missing, and padding is zero."""
    count: int | Tensor
    """The rows that count: T, or a tensor over the batch."""
    has_gaps: bool = False
    columns: Columns = field(default_factory=Columns)
    extent: Extent | None = None
    """None if measuring the data would wait for a device."""
    imputed: Tensor | None = None
    """`y` with good guesses in its gaps, if any are at hand."""

    @cached_property
    def gaps(self) -> Gaps | None:
        """The places of the missing cells. It needs the `extent`."""
        assert self.extent is not None
        most = self.extent.most_missing
        return Gaps.find(self.y.isnan(), most, self.extent.densest or most) if most else None

    @cached_property
    def filled(self) -> Tensor:
        """`y` in the widest dtype, with its gaps imputed, or else bridged by lines."""
        if self.imputed is not None:
            return self.imputed
        y = widen(self.y)
        if not self.has_gaps:
            return y
        missing = y.isnan()
        values = fill_padding(y.detach(), self.count, torch.nan)
        if not y.is_cpu:
            return torch.where(missing, interpolated(values), y)
        # Most series of a wide table have no gap, and bridging costs as much as the likelihood.
        series = missing.flatten(0, -2).any(0).nonzero().squeeze(1)
        bridged = values.index_copy(-1, series, interpolated(values[..., series]))
        return torch.where(missing, bridged, y)


def after_given_rows(drive: Tensor, given: int) -> Tensor:
    """The inputs with zeros in the first rows, which are not modelled, and so move nothing."""
    if not given:
        return drive
    return drive * (torch.arange(drive.shape[-2], device=drive.device) >= given)[:, None]


def moving_mean(system: System, columns: Columns) -> Tensor | None:
    """mean_weights c[t] + Phi(B)^-1 drive_weights x[t], from rest. None stands for zero."""
    moved = None if columns.mean is None else columns.mean @ widen(system.mean_weights).mT
    if columns.drive is None:
        return moved
    drive = after_given_rows(columns.drive, system.differences.degree)
    response = autoregress(drive @ widen(system.drive_weights).mT, widen(system.ar))
    return response if moved is None else moved + response


def known_path(system: System, columns: Columns, steps: int) -> Tensor | None:
    """The part of y that is not random, (..., steps, m). None stands for zero.

    A system with no differences leaves its constant `mean` out, since every consumer takes that.
    """
    path = moving_mean(system, columns)
    if system.differences.factors:
        drift = widen(system.mean).unsqueeze(-2)
        drift = drift.expand(*drift.shape[:-2], steps, -1) if path is None else drift + path
        path = system.differences.undo(drift)
        if system.center is not None:
            path = path + system.center.unsqueeze(-2)
    if columns.level is not None:
        explained = columns.level @ widen(system.level_weights).mT
        path = explained if path is None else path + explained
    return path


def centred_levels(system: System, columns: Columns, y: Tensor) -> Tensor:
    """y less all of it that is not random, in the widest dtype."""
    path = known_path(system, columns, y.shape[-2])
    x = widen(y) if path is None else widen(y) - path
    return x if system.differences.factors else x - widen(system.mean).unsqueeze(-2)


def centred_changes(system: System, columns: Columns, y: Tensor) -> Tensor:
    """w less its mean, for every row of y. Rows before the sample count as zero."""
    x = widen(y)
    if system.center is not None:
        x = x - system.center.unsqueeze(-2)
    if columns.level is not None:
        x = x - columns.level @ widen(system.level_weights).mT
    x = system.differences.apply(x) - widen(system.mean).unsqueeze(-2)
    moved = moving_mean(system, columns)
    return x if moved is None else x - moved


def stationary_part(system: System, data: Observations, method: str) -> tuple[Tensor, int | Tensor]:
    """The VARMA series with mean zero whose density is the likelihood, and its rows that count."""
    x = centred_changes(system, data.columns, data.y)
    given = system.form.rows_given(method) if system.differences.factors else 0
    return (x[..., given:, :], data.count - given) if given else (x, data.count)
