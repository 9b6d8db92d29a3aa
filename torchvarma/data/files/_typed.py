"""Parquet, Feather and Stata files, whose columns have types. pandas reads them."""

import io
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from torchvarma._checks import check_memory
from torchvarma.data.files._cells import as_text
from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._options import Options
from torchvarma.data.files._source import MEMORY_PER_BYTE, Source, chunks

if TYPE_CHECKING:
    import pandas as pd


def _cell_count(content: io.BytesIO, form: str) -> int:
    """From the file's footer: its size on disk says little, as it is compressed."""
    from pyarrow import dataset, py_buffer

    reader = dataset.ParquetFileFormat() if form == "parquet" else dataset.IpcFileFormat()
    fragment = reader.make_fragment(py_buffer(content.getbuffer()))
    return fragment.count_rows() * len(fragment.physical_schema)


def _read(source: Source) -> "pd.DataFrame":
    import pandas as pd

    name = source.format.capitalize()
    uses_arrow = source.format != "stata"
    if uses_arrow and find_spec("pyarrow") is None:
        raise ValueError(f"it is a {name} file, which needs pyarrow: pip install pyarrow.")
    with source.open() as stream:
        content = io.BytesIO(b"".join(chunks(stream)))

    def guarded(function: Any, *arguments: Any) -> Any:
        try:
            return function(content, *arguments)
        except Exception as error:  # a damaged file raises many kinds
            raise ValueError(f"it is not a readable {name} file ({error}).") from None

    if uses_arrow:
        cells = guarded(_cell_count, source.format)
        check_memory(f"reading its {cells:,} cells", cells * MEMORY_PER_BYTE)
    return guarded(getattr(pd, f"read_{source.format}"))


def _column(label: Any, cells: "pd.Series") -> Column:
    import pandas as pd

    name = " ".join(filter(None, map(as_text, label if isinstance(label, tuple) else [label])))
    if isinstance(cells.dtype, pd.PeriodDtype):
        return Column(name, cells.dt.start_time)
    if cells.dtype.kind == "M" or (cells.dtype.kind in "iu" and isinstance(cells.dtype, np.dtype)):
        return Column(name, cells)
    if cells.dtype.kind == "m":
        return Column(name or "time", cells.dt.total_seconds())
    if cells.dtype.kind in "fiub":
        return Column(name, pd.Series(cells.to_numpy(np.float64, na_value=np.nan)))
    try:
        codes, distinct = cells.factorize()
    except TypeError:  # lists and records
        codes, distinct = cells.astype(str).factorize()
    texts = np.array([*map(as_text, distinct), ""], object)  # the code of a null is -1
    return Column.of_text(name, texts[codes])


def typed_layout(source: Source, options: Options) -> Layout:
    import pandas as pd

    table = _read(source)
    if table.empty:
        raise ValueError("it holds no rows.")
    levels = [] if isinstance(table.index, pd.RangeIndex) else range(table.index.nlevels)
    indexes = [table.index.get_level_values(level) for level in levels]
    columns = [_column(each.name or "", pd.Series(each)) for each in indexes]
    columns += [_column(*item) for item in table.reset_index(drop=True).items()]
    layout = Layout(columns, np.arange(len(table)) + 1)
    if options.skip_lines:
        return layout.take(np.flatnonzero(~np.isin(layout.lines, list(options.skip_lines))))
    return layout
