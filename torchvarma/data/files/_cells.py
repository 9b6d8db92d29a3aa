"""From a file's bytes to rows of text cells, each with its line number."""

import codecs
import csv
import datetime
import io
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from torchvarma.data._dates import DATE_PATTERN, looks_like_date
from torchvarma.data.files._numbers import is_missing, looks_like_number

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", "|", ",", " ")
_WORD = re.compile(rf'"([^"]*)"|((?:{DATE_PATTERN})(?!\S)|\S+)', re.IGNORECASE | re.VERBOSE)
_COMMENT = re.compile(r"\s*(#(?!N/?A|DIV/|VALUE!|NUM!|REF!|NULL!)#*|//|%\s)")
_SNIFFED_LINES = 300


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


class Sheet(NamedTuple):
    rows: list[Row]
    delimiter: str = ""
    guessed_encoding: str = ""


def _decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the code page if one had to be guessed."""
    chosen = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if chosen is None and data[:400].count(0) > len(data[:400]) // 4:
        chosen = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(chosen or "utf-8"), ""
    except (UnicodeError, LookupError) as error:
        if chosen:
            raise ValueError(
                f"it cannot be read as {chosen} ({error}). Set --encoding (encoding=)."
            ) from None
    return data.decode("cp1252", errors="replace"), "cp1252"


def _clean(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b").strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def _words(line: str) -> list[str]:
    return [_clean(match[1] or match[2] or "") for match in _WORD.finditer(line)]


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    """Comments are split too, since some programs write the header as one."""
    rows, plain = [], []
    for number, line in lines:
        mark = _COMMENT.match(line)
        if delimiter == " ":
            rows.append(Row(number, _words(line[mark.end() if mark else 0 :]), bool(mark)))
        elif mark:
            rows.append(Row(number, [_clean(x) for x in line[mark.end() :].split(delimiter)], True))
        else:
            plain.append((number, line + "\n"))
    reader, start = (
        csv.reader(
            (line for _, line in plain), delimiter=delimiter, skipinitialspace=delimiter != " "
        ),
        0,
    )
    for cells in reader:
        if reader.line_num > start + 3:
            raise ValueError(
                f"line {plain[start][0]} opens a quote and does not close it. "
                "Mend it, or pass --skip-lines (skip_lines=)."
            )
        rows.append(Row(plain[start][0], [_clean(cell) for cell in cells]))
        start = reader.line_num
    return sorted(row for row in rows if any(row.cells))


def is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_date(cell)


def _score(lines: list[tuple[int, str]], delimiter: str) -> float:
    """How well this delimiter cuts the lines into equal rows of values, under a header."""
    try:
        rows = [row.cells for row in _split(lines, delimiter) if not row.comment]
    except (ValueError, csv.Error):
        return -1
    data = [cells for cells in rows if any(map(is_value, cells))]
    if not data or (delimiter != " " and max(map(len, data)) == 1):
        return 0
    width = Counter(map(len, data)).most_common(1)[0][0]
    shares = [
        sum(is_value(x) or is_missing(x) for x in cells) / width
        for cells in data
        if len(cells) == width
    ]
    header = next(
        (len(cells) for cells, after in pairwise(rows) if after is data[0]),
        width,
    )
    # Above one column, a name may hold spaces.
    return (
        sum(shares)
        + 0.25 * (width == 1 < header)
        + 0.5 * ((header in (width, width - 1) and header > 1) or header == width)
    )


def _from_text(data: bytes, encoding: str | None, delimiter: str | None, skip: set[int]) -> Sheet:
    text, guessed = _decode(data, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(
            "it is not a text table or an .xlsx workbook. "
            "Save it as CSV, or set --encoding (encoding=)."
        )
    text = re.sub(
        r"(?ms)^\s*/\*.*?\*/",
        lambda block: "\n" * block[0].count("\n"),
        re.sub(r"\r+\n|\r", "\n", text),
    )
    lines = [
        (n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip() and n not in skip
    ]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.IGNORECASE)):
        delimiter, lines = delimiter or declared[1], lines[1:]
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda each: _score(lines[:_SNIFFED_LINES], each))
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    if len(delimiter) != 1:
        raise ValueError(
            f"--delimiter (delimiter=) must be one character, tab or space; got {delimiter!r}."
        )
    try:
        return Sheet(_split(lines, delimiter), delimiter, guessed)
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error}).") from None


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float):  # an exponent keeps 1.234 from being read as thousands
        return "" if value != value else str(int(value)) if value.is_integer() else f"{value:.17e}"
    return _clean(str(value))


def _from_workbook(data: bytes, sheet: str | None, skip: set[int]) -> Sheet:
    import pandas as pd

    try:
        tables = pd.read_excel(
            io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except Exception as error:  # openpyxl raises many kinds
        raise ValueError(f"it is not a readable .xlsx workbook ({error}).") from None
    sheets = {}
    for name, table in tables.items():
        rows = (
            Row(n, [_as_text(x) for x in cells])
            for n, cells in enumerate(table.to_numpy().tolist(), 1)
        )
        sheets[name] = [
            row._replace(comment=row.cells[0].startswith("# "))
            for row in rows
            if any(row.cells) and row.line not in skip
        ]
    filled = [
        name
        for name, rows in sheets.items()
        if sum(any(map(is_value, row.cells)) for row in rows[:200]) > 1
    ]
    if (sheet is None and len(filled) > 1) or (sheet is not None and sheet not in sheets):
        raise ValueError(
            f"its sheets are {', '.join(map(repr, sheets))}. Choose one with --sheet (sheet=)."
        )
    return Sheet(sheets[sheet if sheet is not None else next(iter(filled or sheets))])


def read_cells(
    path: Path, encoding: str | None, delimiter: str | None, sheet: str | None, skip: set[int]
) -> Sheet:
    data = path.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, sheet, skip)
    return _from_text(data, encoding, delimiter, skip)
