"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np

_MISSING = re.compile(
    r"(?i)|\.{1,3}|--?|[\u2013\u2014?:]|[#<(]?n[/.]?a\.?[>)]?|-?nan|nd|null|none|missing|\\n"
)
_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", **dict.fromkeys("\u00a0\u202f\u2009'\u2019", " ")}
)
_UNITS = re.compile(r"^([+-]?) ?[$\u20ac\u00a3\u00a5] ?| ?[%$\u20ac\u00a3\u00a5]$")
_PATTERNS = {
    point: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.IGNORECASE,
    )
    for point, group in (".,", ",.")
}

Column = tuple[str, Sequence[str]]


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def _parse(cell: str, point: str) -> float | None:
    if not _PATTERNS[point].fullmatch(cell):
        cell = cell.translate(_SIGNS)
        if cell.startswith("(") and cell.endswith(")"):
            cell = "-" + cell[1:-1]
        elif cell.endswith("-"):
            cell = "-" + cell[:-1]
        cell = _UNITS.sub(r"\1", cell)
        if not _PATTERNS[point].fullmatch(cell):
            return None
    return float(cell.replace("," if point == "." else ".", "").replace(" ", "").replace(",", "."))


def looks_like_number(cell: str) -> bool:
    return _parse(cell, ".") is not None or _parse(cell, ",") is not None


def _read(
    columns: Sequence[Column], point: str, missing: Collection[str]
) -> list[list[float | None]]:
    return [
        [math.nan if is_missing(x) or x in missing else _parse(x, point) for x in cells]
        for _, cells in columns
    ]


def parse_numbers(
    columns: Sequence[Column],
    lines: Sequence[int],
    delimiter: str,
    decimal: str | None,
    missing: Collection[str],
) -> np.ndarray:
    """(rows, columns), with one decimal mark for the whole file."""
    commas = any("," in cell for _, cells in columns for cell in cells)
    points = [decimal] if decimal else [",", "."] if delimiter == ";" else [".", ","][: 1 + commas]
    readings = [_read(columns, point, missing) for point in points]
    failures = [sum(values.count(None) for values in reading) for reading in readings]
    best = readings[failures.index(min(failures))]
    if min(failures):
        row, column = min(
            (values.index(None), i) for i, values in enumerate(best) if None in values
        )
        name, cells = columns[column]
        remedy = (
            "Its decimal mark differs from the other cells'; mend it, or set --decimal (decimal=)."
            if looks_like_number(cells[row])
            else "If it marks a missing value, pass it to --na-values (na_values=); "
            "to leave the column out, use --columns (columns=)."
        )
        raise ValueError(
            f"line {lines[row]} has the text {cells[row]!r} in the number column {name!r}. {remedy}"
        )
    values = np.array(best, float).T
    if failures == [0, 0] and not (delimiter == ";" and commas):
        differs = np.argwhere((values != np.array(readings[1], float).T) & ~np.isnan(values))
        if len(differs):
            row, column = differs[0]
            raise ValueError(
                f"line {lines[row]} has {columns[column][1][row]!r}, whose mark may be decimal or "
                "for thousands. Say which with --decimal . or --decimal , (decimal=)."
            )
    return values
