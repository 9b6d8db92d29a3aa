"""Names the columns, from the rows above the data."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

from torchvarma.data._dates import looks_like_date
from torchvarma.data.files._cells import Row, is_value
from torchvarma.data.files._time_words import is_part, is_time_name, time_label

FIRST_DATE = re.compile(r"<\s*(\d{4})\s*(?:([QM])\s*(\d+))?\s*>")
"""How JMulTi's files give the date of their first row."""
_FACT = re.compile(r"(?i)release|update|download|base")
"""As in "Release date", which heads a fact about the series and not their dates."""
_IDENTIFIER = re.compile(r"(?i).*(id|code|key|mnemonic|ticker|symbol):?")
_SERIAL = re.compile(r"\S*\d{4}\S*")
"""A code such as A2325846C, which tells a reader nothing."""
_UNIT = re.compile(r"(?i)\w+/\w+|deg.?|\u00b0.?|[hk]?pa|[kcm]?m|k?g|[kmg]?wh?|mbar|ft|sec|kts?|nmi")


class Header(NamedTuple):
    names: list[str]
    rows: tuple[Row, ...] = ()
    """That the names come from."""


def holds_times(row: Row) -> bool:
    """Whether the row is a header of years or dates: labels, then times and no other values."""
    labels = [time_label(cell) for cell in row.filled if is_value(cell) or time_label(cell)]
    times = [label for label in labels if label]
    if len(times) < len(labels) or len(set(times)) < 2 or 2 * len(times) < len(row.filled) - 4:
        return False
    if not all(map(str.isdigit, times)):
        return True
    years = [int(year) for year in dict.fromkeys(times)]  # or values that happen to lie near 2000
    steps = {later - earlier for earlier, later in pairwise(years)}
    is_labelled = not time_label(row.cells[0])
    in_order = min(steps) > 0 or max(steps) < 0
    return (
        in_order
        and max(map(abs, steps)) <= 25
        and (is_labelled or len(steps) == 1 < len(years) - 1)
    )


def _is_units(row: Row, above: Row) -> bool:
    return (
        all(cell[0] in "([" for cell in row.filled)
        or len(set(row.filled)) < len(row.filled)
        or bool(above.cells[0] and not row.cells[0])
        or any(cell == "%" or "=100" in cell for cell in row.filled)
        or row.filled[0].lower().startswith("unit")
        or (is_part(row.cells[0], "year") and is_part(above.cells[0], "year"))
        or 3 * sum(_UNIT.fullmatch(cell) is not None for cell in row.filled) > len(row.filled)
    )


def _candidates(above: list[Row], count: int) -> list[Row]:
    """The rows that have a cell for nearly all of this many columns."""

    def is_wide(comment: Row) -> bool:
        return len(comment.filled) == count > 1 and ":" not in comment.cells[0]

    def is_full(row: Row) -> bool:
        if FIRST_DATE.fullmatch(" ".join(row.cells)):
            return False
        if row.comment:
            last = above[-1]
            is_over_units = row is above[-2:][0] and last.comment and is_wide(last)
            is_last = row is last or (is_over_units and _is_units(last, row))
            return is_last and is_wide(row)
        is_alone = count == 2 and not any(row.cells[1:])
        is_title = is_alone and (len(row.cells) > 1 or row is not above[-1])
        is_over_values = len(row.cells) == count and not row.cells[0] and all(row.cells[2:])
        return (len(row.filled) >= max(count - 1, 1) and not is_title) or is_over_values

    def is_names(row: Row) -> bool:
        values = sum(map(is_value, row.filled))
        if row.cells[0].endswith(":") or _FACT.search(row.cells[0]):
            return not values
        is_mostly_text = 2 * values < len(row.filled)
        return is_mostly_text or is_time_name(row.cells[0]) or holds_times(row)

    full = list(filter(is_full, above))
    plain = [row for row in full if not row.comment]
    # Series may be named by numbers, but then the first column's name is a word, or pandas' 0.
    numbered = [row for row in plain if re.fullmatch(r"[^\d:]*|0", row.cells[0])][:1]
    return list(filter(is_names, plain)) or numbered or [row for row in full if row.comment]


def _main_row(rows: list[Row], count: int, wanted: Collection[str]) -> Row:
    """The last, unless that holds units, or the rows describe each series one fact at a time."""
    last = rows[-1]
    whole = [row for row in rows if len(row.filled) >= count]
    if len(rows) > 1 and _is_units(last, rows[-2]):
        is_as_full = rows[-2] in whole or (
            not last.cells[0] and len(rows[-2].filled) >= len(last.filled)
        )
        last = rows[-2] if is_as_full else last
        if is_as_full and is_time_name(last.cells[0]):
            return last
    for row in reversed(whole):
        if (is_time_name(row.cells[0]) and not _FACT.search(row.cells[0])) or holds_times(row):
            return row
    distinct = [row for row in rows if not _repeats(row.cells) and all(row.cells[1:count])]
    codes = next((row for row in distinct if _IDENTIFIER.fullmatch(row.cells[0])), None)
    if len(whole) <= 2:
        return last
    # Over a list of facts, the row that is labelled as no fact holds the series' own names.
    names = next((row for row in distinct if not row.cells[0]), None)
    if codes is None or names is None:
        return codes or names or last
    are_serials = all(map(_SERIAL.fullmatch, codes.filled[1:]))
    return names if are_serials and not set(wanted) & set(codes.filled) else codes


def _repeats(names: Sequence[str]) -> int:
    filled = [name for name in names if name]
    return len(filled) - len(set(filled))


def _dates(names: Sequence[str]) -> int:
    return sum(map(looks_like_date, names))


def _joined(rows: list[Row], width: int) -> list[str]:
    """A name in an upper row spans the empty cells to its right, as a merged cell does."""
    levels = [[row.at(i) for i in range(width)] for row in rows]
    for level in levels[:-1]:
        for place in range(1, width):
            level[place] = level[place] or level[place - 1]
    names = [
        " ".join(" ".join(dict.fromkeys(parts)).split()) for parts in zip(*levels, strict=True)
    ]
    # Beside the levels' own titles, the lowest name of a label column is enough.
    lowest = levels[-1]
    return [low if is_time_name(low) else name for name, low in zip(names, lowest, strict=True)]


def find_header(above: list[Row], count: int, wanted: Collection[str]) -> Header:
    """For data with this many filled columns, of which the caller may want some by name.

    Further rows join in where names would repeat, or where years stand over quarters.
    """
    candidates = _candidates(above, count)
    if not candidates:
        return Header([])
    rows = [_main_row(candidates, count, wanted)]
    width = len(rows[0].cells)
    names = _joined(rows, width)
    place = above.index(rows[0])
    for neighbour in [*above[place + 1 : place + 3], *above[max(place - 2, 0) : place][::-1]]:
        if len(neighbour.filled) < 2:
            continue
        extended = sorted([*rows, neighbour])
        longer = _joined(extended, width)
        if _repeats(longer) < _repeats(names) or _dates(longer) > max(_dates(names), 1):
            rows = extended
            names = longer
    return Header(names, tuple(rows))
