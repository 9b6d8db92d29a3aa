"""A large text file: its two ends are read cell by cell, and pandas parses what lies between."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchvarma.data.files._cells import COMMENT, Sheet, clean, is_value, text_sheet
from torchvarma.data.files._extent import Extent, find_extent
from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._numbers import is_missing
from torchvarma.data.files._options import Options
from torchvarma.data.files._source import Source, chunks

if TYPE_CHECKING:
    import pandas as pd

LARGE = 1 << 18
_EXACT_UP_TO = 1 << 25
_HEAD_BYTES = 1 << 16
_HEAD_LINES = 30
_MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", ".", "..", "-")
_PLAIN = {
    point: re.compile(rf"[+-]?(?!0\d|\d{{16}}\d*$)(\d+[{point}]?\d*|[{point}]\d+)([eE][+-]?\d+)?")
    for point in ".,"
}
"""Numbers that lose nothing as floats. An id may have leading zeros, or too many digits."""


class Scan(NamedTuple):
    size: int
    line_count: int
    head: bytes
    tail: bytes
    """Both are whole lines."""


def scan(source: Source) -> Scan:
    size = 0
    line_count = 0
    head = b""
    tail = b""
    with source.open() as stream:
        for chunk in chunks(stream):
            size += len(chunk)
            line_count += np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n"))
            head = head or chunk
            tail = (tail + chunk[-_HEAD_BYTES:])[-_HEAD_BYTES:]
    end = 0
    for _ in range(_HEAD_LINES):
        end = head.find(b"\n", end) + 1 or end
    end = max(end, head.rfind(b"\n", 0, _HEAD_BYTES) + 1)
    line_count += not tail.endswith(b"\n")
    return Scan(size, int(line_count), head[:end], tail.partition(b"\n")[2])


def _last_line(found: Scan, sheet: Sheet, extent: Extent, options: Options) -> int:
    """Of the data. Notes may follow it."""
    lines = found.tail.removesuffix(b"\n").split(b"\n") if found.tail else []
    same = replace(
        options, delimiter=sheet.delimiter, encoding=sheet.encoding, skip_lines=frozenset()
    )
    last = found.line_count
    for line in reversed(lines):
        rows = [row for row in text_sheet(line, same).rows if not row.comment]
        if rows and (extent.pattern.fits(rows[0]) or not extent.pattern.is_note(rows[0])):
            break
        last -= 1
    return last


def _decimal_mark(samples: list[list[str]], delimiter: str, options: Options) -> str | None:
    """The mark that the head proves; None if it might be one for thousands."""
    if options.decimal or delimiter == ",":
        return options.decimal or "."
    marked = [cell for cells in samples for cell in cells if not cell.lstrip("+-").isdigit()]
    for point in ".,":
        plain = filter(_PLAIN[point].fullmatch, marked)
        if any(not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in plain):
            return point
    return None if any(re.fullmatch(r"[\d+-]+[.,]\d+", cell) for cell in marked) else "."


def _types(extent: Extent, sheet: Sheet, options: Options) -> dict[str, Any]:
    """The arguments of `read_csv` that say what each column holds."""
    columns = [[row.at(place) for row in extent.data] for place in range(extent.width)]
    marks = {cell for cells in columns for cell in set(cells) if is_missing(cell)}
    marks |= {*_MISSING, *options.na_values}
    samples = [[cell for cell in cells if cell not in marks] for cells in columns]
    point = _decimal_mark(samples, sheet.delimiter, options)
    types: dict[int, Any] = {}
    for place, cells in enumerate(samples):
        if point and all(map(_PLAIN[point].fullmatch, cells)):
            types[place] = np.float64
        else:
            types[place] = (
                "category"
                if 4 * len(set(cells)) < len(cells) and place != extent.pattern.date
                else str
            )
    missing = {place: list(marks) for place, kind in types.items() if kind is np.float64}
    return {"dtype": types, "na_values": missing, "decimal": point or "."}


def _precision(size: int) -> dict[str, str]:
    """Before pandas 3.1, the quick parser may miss the last digits of a number with over 15."""
    import pandas as pd

    version = tuple(map(int, pd.__version__.split(".")[:2]))
    return {"float_precision": "round_trip"} if version < (3, 1) and size <= _EXACT_UP_TO else {}


def _parse(source: Source, arguments: dict[str, Any]) -> "pd.DataFrame | None":
    import pandas as pd

    with source.open() as stream:
        try:
            return pd.read_csv(stream, **arguments)
        except ValueError:
            return None


def _cleaned(cells: "pd.Series") -> "pd.Series":
    """Text as the cell-by-cell reader would have it. Each distinct cell is looked at once."""
    import pandas as pd

    if cells.dtype.kind == "f":
        return cells
    if not isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.fillna("") if cells.hasnans else cells
        if all(cell == clean(cell) for cell in cells.iloc[:: len(cells) // 1000 + 1]):
            return cells
    codes, distinct = cells.factorize()
    texts = pd.Categorical([*map(clean, distinct), ""])  # the code of a null is -1
    return pd.Series(texts.take(codes))


def _blank_rows(columns: list[Column]) -> np.ndarray:
    """Empty lines and comments."""
    rows = np.arange(len(columns[0].cells))
    for column in sorted(columns[1:], key=lambda each: each.is_text):
        cells = column.cells if len(rows) == len(column.cells) else column.cells.iloc[rows]
        rows = rows[(cells == "" if column.is_text else cells.isna()).to_numpy()]
    first = columns[0].cells.iloc[rows]
    if not columns[0].is_text:
        return rows[first.isna().to_numpy()]
    return rows[np.array([not cell or bool(COMMENT.match(cell)) for cell in first], bool)]


def bulk_layout(source: Source, found: Scan, options: Options) -> Layout | None:
    """None if the file is not one plain table, so that each row needs a look."""
    if b"\0" in found.head or b"\r" in found.head.replace(b"\r\n", b"") or options.block:
        return None
    trial = replace(options, notes=[])
    try:
        sheet = text_sheet(found.head, trial)
        extent = find_extent(sheet, trial)
        last = _last_line(found, sheet, extent, trial)
    except ValueError:
        return None
    first = extent.data[0].line
    is_spaced = sheet.delimiter == " "
    if trial.notes or extent.months is not None:
        return None
    if any(line.count(b'"') % 2 for line in found.head.split(b"\n")):
        return None  # a cell spans lines, so that pandas would count rows in another way
    skipped = sorted(line for line in options.skip_lines if first < line <= last)
    arguments = {
        "sep": r"\s+" if is_spaced else sheet.delimiter,
        "header": None,
        "names": range(extent.width),
        "skiprows": [*range(first - 1), *(line - 1 for line in skipped)] if skipped else first - 1,
        "nrows": last - first + 1 - len(skipped),
        "encoding": sheet.encoding,
        "skipinitialspace": True,
        "skip_blank_lines": False,
        "keep_default_na": False,
        **_precision(found.size),
    }
    table = _parse(source, arguments | _types(extent, sheet, options))
    is_typed = table is not None
    if table is None:  # some cell is no plain number
        table = _parse(source, arguments | {"dtype": str})
    if table is None or table.index.dtype.kind != "i" or len(table) != arguments["nrows"]:
        return None
    columns = [Column(name, _cleaned(table[i])) for i, name in enumerate(extent.header.names)]
    lines = np.arange(first, last + 1)
    layout = Layout(
        [column for column in columns if column.name or not column.is_empty],
        np.setdiff1d(lines, skipped) if skipped else lines,
        sheet.delimiter,
        sheet.encoding if sheet.is_encoding_guessed else "",
    )
    blank = _blank_rows(layout.columns)
    if len(blank):
        if len(layout.columns) == 1 or not any(column.is_text for column in columns):
            return None  # pandas does not tell an empty line from a row of NA
        layout = layout.take(np.delete(np.arange(len(table)), blank))
    if is_spaced and (columns[-1].cells.isna() | (columns[-1].cells == "")).any():
        return None  # a short row cannot be told from a missing last value
    if not is_typed:
        if any(column.name and (column.cells == column.name).any() for column in columns):
            return None  # the header is repeated
        leading = columns[extent.pattern.values[0]].cells.unique()
        if not all(is_value(cell) or extent.pattern.is_blank(cell) for cell in leading):
            return None  # a title or another header lies within
    return layout
