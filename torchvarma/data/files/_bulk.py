"""A large text file: its two ends are read cell by cell, and pandas parses what lies between."""

import re
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchvarma.data.files._cells import COMMENT, Sheet, clean, is_value, text_sheet
from torchvarma.data.files._extent import Extent, find_extent, is_unobserved_series
from torchvarma.data.files._layout import Column, Layout, spread
from torchvarma.data.files._numbers import is_missing, looks_like_number
from torchvarma.data.files._options import Options
from torchvarma.data.files._source import Source, chunks

if TYPE_CHECKING:
    import pandas as pd

LARGE = 1 << 18
_EXACT_UP_TO = 1 << 25
_HEAD_BYTES = 1 << 16
_HEAD_LINES = 30
_TRIED_CELLS = 30
"""If none of a column's first cells looks like a number, pandas takes it for text unasked."""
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
            line_count += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
            head = head or chunk
            tail = (tail + chunk[-_HEAD_BYTES:])[-_HEAD_BYTES:]
    end = 0
    for _ in range(_HEAD_LINES):
        end = head.find(b"\n", end) + 1 or end
    end = max(end, head.rfind(b"\n", 0, _HEAD_BYTES) + 1)
    line_count += not tail.endswith(b"\n")
    return Scan(size, line_count, head[:end], tail.partition(b"\n")[2])


def _last_line(found: Scan, sheet: Sheet, extent: Extent, options: Options) -> int:
    """Of the data. Notes may follow it."""
    lines = found.tail.removesuffix(b"\n").split(b"\n") if found.tail else []
    same = replace(
        options, delimiter=sheet.delimiter, encoding=sheet.encoding, skip_lines=frozenset()
    )
    pattern = extent.pattern
    last = found.line_count
    for line in reversed(lines):
        rows = [row for row in text_sheet(line, same).rows if not row.comment]
        if any(
            pattern.fits(row)
            or not pattern.is_note(row)
            or is_unobserved_series(row, extent.header.rows, pattern)
            for row in rows
        ):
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


class _Types(NamedTuple):
    numbers: list[int]
    """The columns that hold plain numbers in the head."""
    arguments: dict[str, Any]
    """For `read_csv`."""


def _types(extent: Extent, sheet: Sheet, options: Options) -> _Types:
    """Only what pandas would get wrong is stated, since it is faster when it infers."""
    columns = [[row.at(place) for row in extent.data] for place in range(extent.width)]
    marks = {cell for cells in columns for cell in set(cells) if is_missing(cell)}
    marks |= {*_MISSING, *options.na_values}
    samples = [[cell for cell in cells if cell not in marks] for cells in columns]
    point = _decimal_mark(samples, sheet.delimiter, options)
    numbers = []
    texts = {}
    for place, cells in enumerate(samples):
        if point and all(map(_PLAIN[point].fullmatch, cells)):
            numbers.append(place)
        elif any(
            looks_like_number(x) or x.lower() in ("true", "false") for x in cells[:_TRIED_CELLS]
        ):
            texts[place] = str
    # In a column of labels, NA may be Namibia.
    has_labels = len(numbers) + (extent.pattern.date is not None) < extent.width
    missing = {place: list(marks) for place in numbers} if has_labels else list(marks)
    return _Types(numbers, {"dtype": texts or None, "na_values": missing, "decimal": point or "."})


def _precision(size: int) -> dict[str, str]:
    """Before pandas 3.1, the quick parser may miss the last digits of a number with over 15."""
    import pandas as pd

    version = tuple(map(int, pd.__version__.split(".")[:2]))
    return {"float_precision": "round_trip"} if version < (3, 1) and size <= _EXACT_UP_TO else {}


def _parse(source: Source, arguments: dict[str, Any]) -> "pd.DataFrame | None":
    """None unless each column is all numbers or all text.

    Given a path, and no count of rows, newer pandas reads with several threads.
    """
    import pandas as pd

    with source.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            content = stream if source.path is None else source.path.absolute()
            table = pd.read_csv(content, compression=None, **arguments)
        except ValueError:
            return None
    others = (table[place] for place, kind in table.dtypes.items() if kind.kind not in "fiu")
    is_pure = all(pd.api.types.infer_dtype(cells) in ("string", "empty") for cells in others)
    return table if is_pure and isinstance(table.index, pd.RangeIndex) else None


def _cleaned(cells: "pd.Series") -> "pd.Series":
    """Text as the cell-by-cell reader would have it. Each distinct cell is looked at once."""
    if cells.dtype.kind in "fiu":
        return cells
    cells = cells.fillna("") if cells.hasnans else cells
    if all(cell == clean(cell) for cell in spread(cells)):
        return cells
    codes, distinct = cells.factorize()
    return Column.of_codes("", list(map(clean, distinct)), codes).cells


def _blank_rows(columns: list[Column]) -> np.ndarray:
    """Empty lines and comments."""
    is_blank = np.ones(len(columns[0].cells), bool)
    for column in sorted(columns[1:], key=lambda each: each.is_text):
        is_blank &= (column.cells == "" if column.is_text else column.cells.isna()).to_numpy()
        if not is_blank.any():
            return np.empty(0, int)
    rows = np.flatnonzero(is_blank)
    first = columns[0].cells.iloc[rows]
    if not columns[0].is_text:
        return rows[first.isna().to_numpy()]
    return rows[np.array([not cell or bool(COMMENT.match(cell)) for cell in first], bool)]


def _is_plain(head: bytes) -> bool:
    """Whether pandas counts lines as we do: no UTF-16, no lone CR, no cell across lines."""
    has_open_quote = any(line.count(b'"') % 2 for line in head.split(b"\n"))
    return not (b"\0" in head or b"\r" in head.replace(b"\r\n", b"") or has_open_quote)


def _body(
    source: Source, found: Scan, sheet: Sheet, extent: Extent, options: Options
) -> Layout | None:
    first = extent.data[0].line
    last = _last_line(found, sheet, extent, options)
    skipped = sorted(line for line in options.skip_lines if first < line <= last)
    lines = np.arange(first, last + 1, dtype=np.int32 if last < 2**31 else np.int64)
    lines = np.setdiff1d(lines, skipped) if skipped else lines
    arguments = {
        "sep": r"\s+" if sheet.delimiter == " " else sheet.delimiter,
        "header": None,
        "names": range(extent.width),
        "skiprows": [*range(first - 1), *(line - 1 for line in skipped)] if skipped else first - 1,
        "nrows": len(lines) if last < found.line_count else None,
        "encoding": sheet.encoding,
        "skipinitialspace": True,
        "skip_blank_lines": False,
        "keep_default_na": False,
        **_precision(found.size),
    }
    types = _types(extent, sheet, options)
    table = _parse(source, arguments | types.arguments)
    if table is None:
        table = _parse(source, arguments | {"dtype": str})
    if table is None or len(table) != len(lines):
        return None
    columns = [Column(name, _cleaned(table[i])) for i, name in enumerate(extent.header.names)]
    if any(columns[place].is_text for place in types.numbers) and _holds_headings(columns, extent):
        return None
    guessed = sheet.encoding if sheet.is_encoding_guessed else ""
    return Layout([x for x in columns if x.name or not x.is_empty], lines, sheet.delimiter, guessed)


def _holds_headings(columns: list[Column], extent: Extent) -> bool:
    """Whether a title or another header lies among the rows."""
    if any(column.name and (column.cells == column.name).any() for column in columns):
        return True
    leading = columns[extent.pattern.values[0]]
    cells = leading.cells.unique() if leading.is_text else ()
    return not all(is_value(cell) or extent.pattern.is_blank(cell) for cell in cells)


def bulk_layout(source: Source, found: Scan, options: Options) -> Layout | None:
    """None if the file is not one plain table, so that each row needs a look."""
    if options.block or not _is_plain(found.head):
        return None
    trial = replace(options, notes=[])
    try:
        sheet = text_sheet(found.head, trial)
        extent = find_extent(sheet, trial)
        is_one_table = not trial.notes and extent.months is None
        layout = _body(source, found, sheet, extent, trial) if is_one_table else None
    except ValueError:
        return None
    if layout is None:
        return None
    last = layout.columns[-1].cells
    if sheet.delimiter == " " and (last.isna() | (last == "")).any():
        return None  # pandas does not tell a short row from a missing last value
    blank = _blank_rows(layout.columns)
    if not len(blank):
        return layout
    if extent.pattern.date is None:
        return None  # nor an empty line from a row of NA
    return layout.take(np.delete(np.arange(len(layout.lines)), blank))
