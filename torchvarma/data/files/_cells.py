"""From a file's bytes to rows of text cells, each with its line number."""

import codecs
import csv
import datetime
import io
import re
import warnings
from collections import Counter
from itertools import pairwise
from typing import Any, NamedTuple

from torchvarma.data._dates import DATE_PATTERN, looks_like_date
from torchvarma.data.files._numbers import is_missing, looks_like_number
from torchvarma.data.files._options import Options, listed

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", "|", ",", " ")
_WORD = re.compile(rf'"([^"]*)"|((?:{DATE_PATTERN})(?!\S)|\S+)', re.IGNORECASE | re.VERBOSE)
COMMENT = re.compile(r"\s*(#(?!N/?A|DIV/|VALUE!|NUM!|REF!|NULL!)#*|//|%\s)")
_PLAIN_VALUE = re.compile(r"-?\d+(\.\d+)?|\d{4}-\d\d-\d\d")
_SNIFFED_LINES = 100
_SNIFFED_CHARACTERS = 20_000


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    rows: list[Row]
    """Those that are not empty."""
    delimiter: str = ""
    encoding: str = "utf-8"
    is_encoding_guessed: bool = False


def decode(data: bytes, encoding: str | None) -> tuple[str, str, bool]:
    """The text, its encoding, and whether that is a guess."""
    chosen = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if chosen is None and data[:400].count(0) > len(data[:400]) // 4:
        chosen = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(chosen or "utf-8"), chosen or "utf-8", False
    except (UnicodeError, LookupError) as error:
        if chosen:
            raise ValueError(
                f"it cannot be read as {chosen} ({error}). Set --encoding (encoding=)."
            ) from None
    return data.decode("cp1252", errors="replace"), "cp1252", True


def clean(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b").strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def _words(line: str) -> list[str]:
    return [clean(match[1] or match[2] or "") for match in _WORD.finditer(line)]


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    """Comments are split too, since some programs write the header as one."""
    rows = []
    plain = []
    for number, line in lines:
        mark = COMMENT.match(line)
        if mark and line.startswith("#" + delimiter) and delimiter != " ":
            mark = None  # a column of row numbers, named "#"
        if delimiter == " ":
            rows.append(Row(number, _words(line[mark.end() if mark else 0 :]), bool(mark)))
        elif mark:
            rows.append(Row(number, [clean(x) for x in line[mark.end() :].split(delimiter)], True))
        else:
            plain.append((number, line + "\n"))
    reader = csv.reader(
        (line for _, line in plain), delimiter=delimiter, skipinitialspace=delimiter != " "
    )
    start = 0
    for cells in reader:
        runs_on = reader.line_num > start + 3
        if runs_on and (reader.line_num == len(plain) or max(cells, key=len).count("\n") > 20):
            raise ValueError(
                f"line {plain[start][0]} opens a quote and does not close it. "
                "Mend it, or pass --skip-lines (skip_lines=)."
            )
        rows.append(Row(plain[start][0], [clean(cell) for cell in cells]))
        start = reader.line_num
    return sorted(row for row in rows if any(row.cells))


def is_value(cell: str) -> bool:
    if _PLAIN_VALUE.fullmatch(cell):
        return True
    return looks_like_date(cell) or looks_like_number(cell)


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


def _delimiter(given: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)
    if len(delimiter) != 1:
        raise ValueError(
            f"--delimiter (delimiter=) must be one character, tab or space; got {delimiter!r}."
        )
    return delimiter


def _guessed_delimiter(lines: list[tuple[int, str]]) -> str:
    """The last lines are tried too, since a preamble may be longer than the first ones."""
    longest = max((len(line) for _, line in lines[:_SNIFFED_LINES]), default=1)
    count = min(max(_SNIFFED_CHARACTERS // longest, 20), _SNIFFED_LINES)
    sample = lines[:count] + lines[count:][-count:]
    text = "".join(line for _, line in sample)
    scores = {x: _score(sample, x) if x in text or x == " " else 0 for x in _DELIMITERS}
    if scores["\t"] > 0.8 * scores[" "]:  # white space cuts at tabs too, and must be clearly better
        del scores[" "]
    return max(scores, key=scores.__getitem__)


def text_sheet(data: bytes, options: Options) -> Sheet:
    text, encoding, is_guessed = decode(data, options.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(
            "it is not a text table, nor in a format that is known here. "
            "Save it as CSV, or set --encoding (encoding=)."
        )
    text = re.sub(r"\r+\n|\r", "\n", text)
    text = re.sub(r"(?ms)^[ \t]*/\*.*?\*/", lambda block: "\n" * block[0].count("\n"), text)
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and number not in options.skip_lines
    ]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.IGNORECASE) if lines else None
    if declared:
        lines = lines[1:]
    given = options.delimiter or (declared and declared[1])
    delimiter = _delimiter(given) if given else _guessed_delimiter(lines)
    try:
        return Sheet(_split(lines, delimiter), delimiter, encoding, is_guessed)
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error}).") from None


def as_text(value: Any) -> str:
    """A typed cell as it would stand in a text file."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float):  # an exponent keeps 1.234 from being read as thousands
        return "" if value != value else str(int(value)) if value.is_integer() else f"{value:.17e}"
    return clean(str(value))


def workbook_sheet(data: bytes, options: Options) -> Sheet:
    import pandas as pd

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles
            tables = pd.read_excel(
                io.BytesIO(data),
                None,
                header=None,
                dtype=object,
                na_filter=False,
                engine="openpyxl",
            )
    except Exception as error:  # openpyxl raises many kinds
        raise ValueError(f"it is not a readable .xlsx workbook ({error}).") from None
    sheets = {}
    for name, table in tables.items():
        rows = (
            Row(line, [as_text(x) for x in cells])
            for line, cells in enumerate(table.to_numpy().tolist(), 1)
        )
        sheets[name] = [
            row._replace(comment=row.cells[0].startswith("# "))
            for row in rows
            if any(row.cells) and row.line not in options.skip_lines
        ]
    filled = [
        name
        for name, rows in sheets.items()
        if sum(any(map(is_value, row.cells)) for row in rows[:200]) > 1
    ]
    chosen = options.sheet
    if (chosen is None and len(filled) > 1) or (chosen is not None and chosen not in sheets):
        raise ValueError(
            f"its sheets are {listed(list(sheets))}. Choose one with --sheet (sheet=)."
        )
    return Sheet(sheets[chosen if chosen is not None else next(iter(filled or sheets))])
