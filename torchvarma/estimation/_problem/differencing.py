"""Takes a model's differences before the search, so that it fits a stationary series."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._padding import check_enough_rows, fill_padding
from torchvarma._systems.integration import Differences, from_first_complete_row, interpolated
from torchvarma.data._calendar import Clock
from torchvarma.data._table import Table
from torchvarma.estimation._problem.structure import Structure


class Series(NamedTuple):
    """What a problem is built from. All but `levels` have the same rows."""

    y: Table
    exog: Table | None
    level_columns: Table | None
    """Those that move y itself, and so are differenced with it."""
    clock: Clock | None
    levels: Tensor | None = None
    """y before it was differenced, with zeros for padding, if it has gaps."""


def _after(table: Table, rows: int) -> Table:
    """A sequence with no row left keeps one of padding, which the screening finds too few."""
    table = table.drop_rows(rows)
    return table if table.lengths is None else table._replace(lengths=table.lengths.clamp(min=1))


def constant_but_for(changes: Tensor, rounding: Tensor) -> tuple[Tensor, Tensor]:
    """Which columns vary by no more than `rounding`, as (..., 1, m); and their constants."""
    centre = changes.nanmean(-2, keepdim=True)
    is_flat = ~((changes - centre).abs() > rounding).any(-2, keepdim=True) & centre.isfinite()
    return is_flat, torch.where(centre.abs() > rounding, centre, 0)


def rounding_of_differences(values: Tensor, differences: Differences) -> Tensor:
    """(..., 1, m): how far the rounding of these levels can move one of their differences."""
    size = values.abs().nan_to_num(0, 0, 0).amax(-2, keepdim=True)
    return 2 ** (len(differences.factors) + 1) * torch.finfo(values.dtype).eps * size


def _rounding_of_columns(values: Tensor, differences: Differences) -> Tensor:
    """A column is often computed, as a sine of a large angle is, and so has lost more digits.

    One that float32 holds exactly, whole numbers apart, is taken to have been rounded to it.
    """
    known = values.nan_to_num(0, 0, 0)
    is_narrow = (known == known.float()).all(-2, keepdim=True)
    is_narrow = is_narrow & (known != known.round()).any(-2, keepdim=True)
    size = known.abs().amax(-2, keepdim=True)
    spread = (values - values.nanmean(-2, keepdim=True)).nan_to_num(0, 0, 0).abs()
    computed = torch.where(is_narrow, 2e-5 * spread.amax(-2, keepdim=True), 1e-11 * size)
    return torch.maximum(computed, rounding_of_differences(values, differences))


def _differenced(table: Table, differences: Differences, rounding: Tensor | None = None) -> Table:
    values = table.values
    changes = differences.apply(values)
    # inf less inf is NaN, which would pass for a missing cell.
    changes = changes.masked_fill(values.isinf().any(-2, keepdim=True), torch.inf)
    # Differences that are constant but for the levels' rounding are made so, for the screening.
    rounding = rounding_of_differences(values, differences) if rounding is None else rounding
    is_flat, constant = constant_but_for(changes[..., differences.degree :, :], rounding)
    changes = torch.where(is_flat & ~changes.isnan(), constant, changes)
    return _after(table._replace(values=changes), differences.degree)


def _guide(y: Table, changes: Table, differences: Differences) -> Table:
    """With gaps, the differences serve for units and for starts alone.

    A series that has lost most of them, or that moves in its gaps alone, takes those of its bridged
    levels, where a level is seen.
    """
    seen = ~y.values[..., differences.degree :, :].isnan()
    is_sparse = 2 * (~changes.values.isnan()).sum(-2, keepdim=True) < seen.sum(-2, keepdim=True)
    is_sparse = (
        is_sparse
        | constant_but_for(changes.values, rounding_of_differences(y.values, differences))[0]
    )
    bridged = _differenced(y._replace(values=interpolated(y.values)), differences).values
    return changes._replace(values=torch.where(is_sparse & seen, bridged, changes.values))


def differenced(series: Series, s: Structure, pooled: bool) -> Series:
    y, exog, level_columns, clock, _ = series
    if s.lags.estimates_unit_roots and s.method == "exact":
        values = from_first_complete_row(y.values)
        if not (~values.isnan()).any():
            raise ValueError(
                "No row of y is complete, and a model that estimates unit roots starts from one. "
                "Drop a column."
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
    if level_columns is not None:
        values = level_columns.values
        if y.lengths is not None:
            values = fill_padding(values, y.lengths, torch.nan)
        rounding = _rounding_of_columns(values, differences)
        level_columns = _differenced(level_columns._replace(values=values), differences, rounding)
    return Series(
        y=_guide(y, changes, differences) if has_gaps else changes,
        exog=None if exog is None else _after(exog, degree),
        level_columns=level_columns,
        clock=clock and Clock(*(part[..., degree:] for part in clock)),
        levels=levels if has_gaps else None,
    )
