"""From what a data module is given to padded sequences. Tables are keyed "y", "x" and "known"."""

import os
from typing import Any

import torch
from torch import Tensor

from torchvarma._padding import fill_padding
from torchvarma.data import load_macro, make_delay_task, read_series
from torchvarma.data._alignment import aligned_inputs
from torchvarma.data._table import Table, as_table
from torchvarma.functional._arguments import require_finite

_BUNDLED = {"macro": load_macro, "delay": make_delay_task}
_ARGUMENTS = {"y": "data", "x": "inputs", "known": "future_inputs"}


def as_texts(value: Any) -> list[Any]:
    """Names or paths, as a list; empty for anything else."""
    values = value if isinstance(value, list | tuple) else [value]
    return list(values) if values and isinstance(values[0], str | os.PathLike) else []


def read_tables(
    data: Any,
    columns: list[str] | None,
    inputs: dict[str, Any],
    lengths: Any,
    options: dict[str, Any],
) -> dict[str, Table]:
    """Each of `inputs` is the names of columns, or their values, or None."""
    named = [name for given in inputs.values() for name in as_texts(given)]
    listed = [*(columns or ()), *named]
    for name in listed:
        if listed.count(name) > 1:
            raise ValueError(
                f"Column {name!r} is listed twice among columns, inputs, future_inputs and static. "
                "A target that is also an input would predict itself; list it once."
            )
    wanted = listed if columns else None
    if isinstance(data, str) and data in _BUNDLED:
        data = _BUNDLED[data]()
    elif paths := as_texts(data):
        data = read_series([os.path.expandvars(x) for x in paths], columns=wanted, **options)
    table = as_table(data, lengths, "data", names=wanted)
    if listed and table.names is None:
        raise ValueError("columns and inputs are names, but data has none; pass a DataFrame.")
    tables = {
        "y": table.select(columns or [x for x in table.names or () if x not in named], "data")
    }
    for key, given in inputs.items():
        if names := as_texts(given):
            tables[key] = table.select(names, "data")
        elif given is not None:
            tables[key] = aligned_inputs(given, table, name=_ARGUMENTS[key])
    return tables


def within_rows(tables: dict[str, Table], rows: tuple[int, int] | None) -> dict[str, Table]:
    if rows is None:
        return tables
    first, stop = rows
    y = tables["y"]
    if not 0 <= first < stop <= y.values.shape[-2] or y.lengths is not None:
        raise ValueError(
            f"rows={rows} must lie within the {y.values.shape[-2]} rows of unpadded data. Change "
            "it, or leave it out to use all rows."
        )
    return {key: Table(x.values[..., first:stop, :], None, x.names) for key, x in tables.items()}


def as_sequences(tables: dict[str, Table]) -> tuple[dict[str, Tensor], Tensor]:
    """Each table as (sequences, T, columns) on the CPU, checked; and the sequences' lengths."""
    y = tables["y"]
    *batch, steps, _ = y.values.shape
    ends = torch.full(batch, steps, device="cpu") if y.lengths is None else y.lengths.cpu()
    ends = ends.flatten()
    series = {}
    for key, table in tables.items():
        values = table.values.expand(*batch, -1, -1).reshape(len(ends), steps, -1).cpu()
        if key != "y" and values.isnan().any() and (skips := y.describe_skips()):
            raise ValueError(f"The inputs must be complete.{skips} Add that row to the data.")
        require_finite(_ARGUMENTS[key], fill_padding(values, ends, 0), gaps=key == "y")
        series[key] = values
    return series, ends


def moments(values: Tensor, count: int | Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean and standard deviation, over the first `count` rows of each sequence."""
    values = fill_padding(values, count, torch.nan)
    center = values.nanmean((0, 1))
    if center.isnan().any():
        raise ValueError(
            f"Column {int(center.isnan().int().argmax())} has no observed training row. Drop it."
        )
    scale = (values - center).square().nanmean((0, 1)).sqrt()
    return center, torch.where(scale > 0, scale, 1)
