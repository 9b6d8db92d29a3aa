"""Takes a model's differences before the search, so that it fits a stationary series."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._padding import fill_padding
from torchvarma._systems.integration import Differences, interpolated
from torchvarma.data._calendar import Clock
from torchvarma.data._table import Table
from torchvarma.estimation._problem.structure import Structure
from torchvarma.functional._integrated import check_enough_rows, from_first_complete_row


class Series(NamedTuple):
    """What a problem is built from. All but `levels` have the same rows."""

    y: Table
    exog: Table | None
    regressors: Table | None
    clock: Clock | None
    levels: Tensor | None = None
    """y before it was differenced, with zeros for padding, if it has gaps."""


def _after(table: Table, rows: int) -> Table:
    """A sequence with no row left keeps one of padding, which the screening finds too few."""
    table = table.drop_rows(rows)
    return table if table.lengths is None else table._replace(lengths=table.lengths.clamp(min=1))


def _differenced(table: Table, differences: Differences) -> Table:
    values = table.values
    changes = differences.apply(values)
    # inf less inf is NaN, which would pass for a missing cell.
    changes = changes.masked_fill(values.isinf().any(-2, keepdim=True), torch.inf)
    # Differences that are constant but for the levels' rounding are made so, for the screening.
    later = changes[..., differences.degree :, :]
    centre = later.nanmean(-2, keepdim=True)
    size = values.abs().nan_to_num(0, 0, 0).amax(-2, keepdim=True)
    rounding = 2 ** (len(differences.factors) + 1) * torch.finfo(values.dtype).eps * size
    is_flat = ~((later - centre).abs() > rounding).any(-2, keepdim=True) & centre.isfinite()
    changes = torch.where(is_flat & ~changes.isnan(), centre, changes)
    return _after(table._replace(values=changes), differences.degree)


def _guide(y: Table, changes: Table, differences: Differences) -> Table:
    """With gaps, the differences serve for units and for starts alone.

    A series that has lost most of them takes those of its bridged levels, where a level is seen.
    """
    seen = ~y.values[..., differences.degree :, :].isnan()
    is_sparse = 2 * (~changes.values.isnan()).sum(-2, keepdim=True) < seen.sum(-2, keepdim=True)
    bridged = _differenced(y._replace(values=interpolated(y.values)), differences).values
    return changes._replace(values=torch.where(is_sparse & seen, bridged, changes.values))


def differenced(series: Series, s: Structure, pooled: bool) -> Series:
    y, exog, regressors, clock, _ = series
    if s.rank is not None and s.method == "exact":
        values = from_first_complete_row(y.values)
        if not (~values.isnan()).any():
            raise ValueError(
                "No row of y is complete, and a cointegrated model starts from one. Drop a column."
            )
        return series._replace(y=y._replace(values=values))
    differences = s.differences
    degree = differences.degree
    if not degree:
        return series
    rows = y.values.shape[-2]
    if y.lengths is not None:
        rows = int(y.lengths.min() if pooled else y.lengths.max())
    check_enough_rows(rows, degree)
    changes = _differenced(y, differences)
    levels = y.values if y.lengths is None else fill_padding(y.values, y.lengths, 0)
    has_gaps = bool(levels.isnan().any())
    if clock is None and s.calendar_terms:
        time = torch.arange(y.values.shape[-2], device="cpu").numpy()
        clock = Clock(time, time)
    if regressors is not None:
        values = regressors.values
        if y.lengths is not None:
            values = fill_padding(values, y.lengths, torch.nan)
        regressors = _differenced(regressors._replace(values=values), differences)
    return Series(
        y=_guide(y, changes, differences) if has_gaps else changes,
        exog=None if exog is None else _after(exog, degree),
        regressors=regressors,
        clock=clock and Clock(*(part[..., degree:] for part in clock)),
        levels=levels if has_gaps else None,
    )
