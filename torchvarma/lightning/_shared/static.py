"""The attributes of a panel's series, as numbers. A category becomes one column for each value."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvarma._checks import as_tensor
from torchvarma._padding import fill_padding
from torchvarma.data._table import Table
from torchvarma.functional._arguments import require_finite

Coding = list[list[Any]]
"""For each attribute its name, and its categories or None. It is empty if they have no names."""


def _columns(static: Any, count: int) -> dict[str, np.ndarray] | None:
    """Each named attribute's values. Those of a category are objects.

    A pandas Series is one attribute of several sequences, or else one sequence's row.
    """
    if isinstance(static, pd.Series) and len(static) == count > 1:
        static = static.to_frame()
    elif isinstance(static, pd.Series | Mapping):
        static = _frame_of(dict(static.items()))
    if not isinstance(static, pd.DataFrame):
        frame = nw.from_native(static, pass_through=True, eager_only=True)
        if not isinstance(frame, nw.DataFrame):
            return None
        static = pd.DataFrame(frame.to_dict(as_series=False))
    return {
        str(name): values.to_numpy(float, na_value=np.nan)
        if pd.api.types.is_numeric_dtype(values)
        else values.to_numpy(object)
        for name, values in static.items()
    }


def _frame_of(attributes: dict[Any, Any]) -> pd.DataFrame:
    return pd.DataFrame({name: np.atleast_1d(x).tolist() for name, x in attributes.items()})


def _as_text(value: Any) -> str:
    """A category's code may come back as a float, from a row of mixed types."""
    return str(
        int(float(value)) if isinstance(value, Real) and float(value).is_integer() else value
    )


def _coded(name: str, values: np.ndarray, categories: list[str] | None) -> np.ndarray:
    if pd.isna(values).any():
        raise ValueError(
            f"The static attribute {name!r} is missing in row {pd.isna(values).argmax()}. Fill it."
        )
    if categories is None:
        return as_tensor(f"The static attribute {name!r}", values[:, None]).numpy()
    texts = [_as_text(value) for value in values]
    if unknown := sorted(set(texts) - set(categories)):
        raise ValueError(
            f"The static attribute {name!r} is {unknown[0]!r}, which training never saw. Use one "
            f"of {categories}, or train again."
        )
    return np.array(texts)[:, None] == np.array(categories)


def encode(static: Any, count: int, coding: Coding | None = None) -> tuple[Tensor, Coding]:
    """(count, columns) in float64, by a trained model's `coding` or else by a new one."""
    columns = _columns(static, count)
    if columns is None:
        values = as_tensor("static", static, torch.device("cpu")).cpu().double()
        is_one_row = values.dim() < 2 and count == 1
        values = values.reshape(1, -1) if is_one_row else values.reshape(len(values), -1)
    else:
        coding = coding or [
            [name, sorted(set(map(_as_text, x))) if x.dtype == object else None]
            for name, x in columns.items()
        ]
        if lacking := [name for name, _ in coding if name not in columns]:
            raise ValueError(f"static lacks the attribute {lacking[0]!r}; it has {list(columns)}.")
        parts = [_coded(name, columns[name], categories) for name, categories in coding]
        values = torch.from_numpy(np.concatenate(parts, 1, dtype=np.float64))
    if len(values) != count:
        raise ValueError(
            f"static must have a row for each of the {count} sequences, got {len(values)}. If the "
            "series of a panel are columns, pass the data as (series, T, 1), or as a list."
        )
    require_finite("static", values)
    return values, coding or []


def constant_columns(table: Table) -> dict[str, list[float]]:
    """Attributes from columns of the data, each of which holds one value in a sequence."""
    values = table.values.cpu()
    if table.lengths is not None:
        values = fill_padding(values, table.lengths.cpu(), torch.nan)
    values = values.reshape(-1, *values.shape[-2:])
    lowest = values.nan_to_num(torch.inf).amin(1)
    varies = ((values != lowest[:, None]) & ~values.isnan()).any(1)
    names = list(table.names or ())
    if varies.any():
        sequence, column = varies.nonzero()[0].tolist()
        raise ValueError(
            f"The static column {names[column]!r} varies within sequence {sequence}. List it among "
            "inputs or future_inputs instead."
        )
    return dict(zip(names, lowest.mT.tolist(), strict=True))
