"""Numbers as people and spreadsheets write them."""

import re

_MISSING = re.compile(
    r"(?i)|\.{1,3}|-{1,3}|\*{3,}|[\u2013\u2014\u2026?]|:(?: [a-z]{1,3})?|[#<(]?n[/.]?a\.?[>)]?"
    r"|-?nan|nd|null|none|missing|\\n"
)
_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2013\uff0d", "-")
    | dict.fromkeys("\u00a0\u202f\u2009'\u2019", " ")
    | {"\uff0e": ".", "\uff0c": ","}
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

_FLAG = re.compile(r"(?<=\d)(?: [bcdefprsuz]{1,3}|\*{1,2}| ?[(\[][A-Za-z][)\]])$")
"""A mark such as "provisional" or "estimated", which leaves the number as it is."""
_MAGNITUDE = re.compile(r"(?<=\d)(?:[kKMBT]|[bm]n)$")
_LONGEST = 400
_EXPONENTS = {"k": 3, "m": 6, "b": 9, "t": 12}


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def parse_number(cell: str, point: str) -> float | None:
    """With this decimal mark; None if the cell is no number."""
    exponent = ""
    if not _PATTERNS[point].fullmatch(cell):
        cell = _FLAG.sub("", cell.translate(_SIGNS))
        if cell.startswith("(") and cell.endswith(")"):
            cell = "-" + cell[1:-1]
        elif cell.endswith("-"):
            cell = "-" + cell[:-1]
        cell = _UNITS.sub(r"\1", cell)
        if (suffix := _MAGNITUDE.search(cell)) and "e" not in cell.lower():
            cell = cell[: suffix.start()]
            exponent = f"e{_EXPONENTS[suffix[0][0].lower()]}"
        if not _PATTERNS[point].fullmatch(cell):
            return None
    digits = cell.replace("," if point == "." else ".", "").replace(" ", "").replace(",", ".")
    return float(digits + exponent)


def looks_like_number(cell: str) -> bool:
    if len(cell) > _LONGEST:
        return False
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None
