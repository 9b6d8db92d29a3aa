"""Takes a data frame apart into numbers, names and an index.

A frame of another library, such as polars or Arrow, is first copied through narwhals into a pandas
frame, since the time axis is built on pandas' indexes.
"""

import datetime
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from torchvarma.data._dates import looks_like_date

if TYPE_CHECKING:
    import narwhals.stable.v2 as nw
    import pandas as pd

ZONE_KEY = "time_zone"
"""In `attrs`, the local zone of a frame whose dates are naive and in UTC."""


class FrameParts(NamedTuple):
    values: np.ndarray
    names: tuple[str, ...]
    named: bool
    """False where pandas only numbered the columns, or a Series has no name."""
    labels: "pd.Index"
    zone: str | None


def _is_pandas(data: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def _wrap(data: Any) -> Any:
    """A narwhals object, or `data` itself if it is no frame."""
    import narwhals.stable.v2 as nw

    return nw.from_native(data, allow_series=True, pass_through=True)


def _is_dask(data: object) -> bool:
    dask = sys.modules.get("dask.dataframe")
    return dask is not None and isinstance(data, dask.DataFrame | dask.Series)


def is_frame(data: object) -> bool:
    if data is None or isinstance(data, Tensor | np.ndarray | list | tuple | int | float | str):
        return False
    return _is_pandas(data) or _is_dask(data) or _wrap(data) is not data


def _column_to_pandas(column: "nw.Series[Any]") -> Any:
    import narwhals.stable.v2 as nw
    import pandas as pd

    dtype = column.dtype
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.DatetimeIndex(utc.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    if dtype == nw.Date:
        return column.cast(nw.Datetime("us")).to_numpy()
    if (dtype.is_numeric() and dtype != nw.Float32) or dtype == nw.Boolean:
        return column.cast(nw.Float64).to_numpy()
    return column.to_numpy()


def to_pandas(data: Any) -> "pd.DataFrame | pd.Series":
    import narwhals.stable.v2 as nw
    import pandas as pd

    if _is_pandas(data):
        return data
    if _is_dask(data):
        return data.compute()
    wrapped = _wrap(data)
    if wrapped.implementation.is_pandas_like():  # Modin and cuDF, which have an index to keep
        return wrapped.to_pandas()
    if isinstance(wrapped, nw.Series):
        return pd.Series(_column_to_pandas(wrapped), name=wrapped.name or None)
    frame = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped
    return pd.DataFrame({name: _column_to_pandas(frame[name]) for name in frame.columns})


def holds_times(column: "pd.Series") -> bool:
    import pandas as pd

    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    first = column.iloc[0] if len(column) else None
    return isinstance(first, datetime.date) or (isinstance(first, str) and looks_like_date(first))


def _numbers(frame: "pd.DataFrame", name: str) -> np.ndarray:
    kinds = set(frame.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in kinds):
        dtype = np.float32 if kinds == {np.dtype(np.float32)} else np.float64
        return np.array(frame.to_numpy(dtype), order="C")
    values = np.empty(frame.shape)
    for i, (key, column) in enumerate(frame.items()):
        try:
            if column.dtype.kind in "Mmc":
                raise TypeError(f"its dtype is {column.dtype}")
            values[:, i] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Column {key!r} of {name} is not numeric ({error}). Drop it, or make it the index."
            ) from None
    return values


def read_frame(data: Any, name: str, wanted: tuple[str, ...] | None = None) -> FrameParts:
    """One column of dates becomes the index. If all `wanted` are there, no others are read."""
    import pandas as pd

    given = to_pandas(data)
    if given.ndim == 1:
        named = given.name is not None
        frame = given.to_frame(given.name if named else name)
    else:
        frame = given
        named = not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    names = tuple(map(str, frame.columns))
    if len(set(names)) < len(names):
        repeated = next(each for each in names if names.count(each) > 1)
        raise ValueError(f"{name} has two columns named {repeated!r}; rename one.")
    frame = frame.set_axis(names, axis=1)
    if not isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        others = [key for key, kind in frame.dtypes.items() if kind.kind not in "fiub"]
        dated = [key for key in others if holds_times(frame[key])]
        if len(dated) == 1 and len(names) > 1:
            frame = frame.set_index(dated[0])
    if wanted is not None and set(wanted) <= set(frame.columns):
        frame = frame[list(wanted)]
    zone = given.attrs.get(ZONE_KEY)
    return FrameParts(_numbers(frame, name), tuple(frame.columns), named, frame.index, zone)
