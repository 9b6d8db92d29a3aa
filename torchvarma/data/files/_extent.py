"""Finds the table among a sheet's rows. Titles, notes and other tables may lie around it."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchvarma.data._dates import looks_like_date
from torchvarma.data.files._cells import Row, Sheet, is_value
from torchvarma.data.files._header import FIRST_DATE, Header, find_header, holds_times
from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._numbers import is_missing
from torchvarma.data.files._options import Options
from torchvarma.data.files._time_words import is_spelled_time, time_label

_SAMPLED_ROWS = 100
_NOTE = re.compile(r"(?i)[^\d:]+:( |$)|copyright|\u00a9|sources?\b|notes?\b")
_FOOTNOTE_MARK = re.compile(r"[(\[]?\d{1,2}[)\].]?")


def _is_footnote(row: Row) -> bool:
    """A small number, and a sentence."""
    mark, *rest = row.filled
    return len(rest) == 1 and _FOOTNOTE_MARK.fullmatch(mark) is not None and rest[0].count(" ") > 1


def _without_closing_notes(rows: list[Row]) -> list[Row]:
    """Legends and footnotes have cells too. They begin at a heading or a number, after all data."""
    end = len(rows)
    for place in range(len(rows) - 1, 0, -1):
        row = rows[place]
        is_footnote = _is_footnote(row)
        if any(map(is_value, row.filled[is_footnote:])):
            break
        if is_footnote or (len(row.filled) == 1 and _NOTE.match(row.filled[0])):
            end = place
    return rows[:end]


class Pattern(NamedTuple):
    """What a row of data looks like."""

    width: int
    values: list[int]
    """The columns of numbers and dates; the others hold labels."""
    date: int | None
    """A column of dates in text, which every row of data must fill."""
    missing: frozenset[str]

    @classmethod
    def of(cls, rows: list[Row], missing: frozenset[str]) -> "Pattern":
        valued = [row for row in rows if any(map(is_value, row.cells))]
        if not valued:
            raise ValueError("it holds no numbers.")
        width = Counter(len(row.cells) for row in valued[::-1]).most_common(1)[0][0]
        usual = [row for row in valued if len(row.cells) == width]
        sample = usual[:: max(len(usual) // _SAMPLED_ROWS, 1)]
        values = []
        dates = []
        for place, cells in enumerate(zip(*(row.cells for row in sample), strict=True)):
            filled = [cell for cell in cells if not is_missing(cell) and cell not in missing]
            if 2 * sum(map(is_value, filled)) >= len(filled) > 0:
                values.append(place)
            late = cells[len(cells) // 2 :]  # past any facts about the series
            times = [cell for cell in late if time_label(cell)]
            if any(map(is_spelled_time, times)) and 2 * len(times) > len(late):
                dates.append(place)
        return cls(width, values, dates[0] if dates else None, missing)

    def is_blank(self, cell: str) -> bool:
        return is_missing(cell) or cell in self.missing

    def fits(self, row: Row) -> bool:
        if row.cells[0].endswith(":") and len(row.cells[0]) > 1:
            return False
        if len(row.filled) == 1 and len(row.cells) < self.width:  # a title
            return False
        if self.date is not None:
            return time_label(row.at(self.date)) is not None
        if set(row.filled) == {"-"}:  # a row of units, with none to give
            return False
        cells = [cell for cell in map(row.at, self.values) if not self.is_blank(cell)]
        if not cells:
            return all(map(self.is_blank, row.cells)) or any(map(row.at, self.values))
        return is_value(cells[0]) and 2 * sum(map(is_value, cells)) >= len(cells)

    def is_names(self, row: Row) -> bool:
        """Whether a row that does not fit may head another table."""
        is_wide = len(row.cells) > 1 and 2 * len(row.filled) >= min(self.width, len(row.cells))
        is_words = not any(is_value(cell) or self.is_blank(cell) for cell in row.filled)
        return is_wide and is_words and any(map(row.at, self.values[-1:] + self.values[1:]))

    def is_note(self, row: Row) -> bool:
        """Whether a row that does not fit can be passed over with nothing lost."""
        if _NOTE.match(row.cells[0]) or _is_footnote(row):
            return True
        return self.width > 1 and not any(is_value(x) and not looks_like_date(x) for x in row.cells)


class Block(NamedTuple):
    above: list[Row]
    data: list[Row]


class Extent(NamedTuple):
    header: Header
    data: list[Row]
    width: int
    pattern: Pattern
    months: range | None = None
    """The rows' dates, in months, where the file states only the first."""


def _heads_table(row: Row, pattern: Pattern, blocks: list[Block], above: list[Row]) -> bool:
    """Whether a row of values is a header: of times, or of the numbers that pandas gives."""
    if pattern.date is not None:
        return False
    if blocks:
        return any(row.cells[1:] == x.cells[1:] and holds_times(row) for x in blocks[0].above)
    # Under a name for each column, values that lie near 2000 are not years.
    if any(len(set(x.filled)) == len(x.filled) >= len(row.filled) for x in above if not x.comment):
        return False
    numbered = list(map(str, range(pattern.width)))
    return holds_times(row) or (pattern.width > 1 and row.cells in (numbered, ["", *numbered[:-1]]))


def _blocks(sheet: Sheet, pattern: Pattern, header: bool | None) -> tuple[list[Block], list[Row]]:
    """The runs of data under their headers, and the rows after the last."""
    blocks: list[Block] = []
    pending: list[Row] = []
    for row in sheet.rows:
        is_data = not row.comment and pattern.fits(row)
        if is_data and header and not blocks and all(each.comment for each in pending):
            is_data = False
        elif is_data and header is not False:
            is_data = not _heads_table(row, pattern, blocks, pending)
        if not is_data:
            pending.append(row)
            continue
        strays = [each for each in pending if not each.comment]
        if (
            blocks
            and len(strays) == 1
            and any(strays[0].cells == x.cells for x in blocks[-1].above)
        ):
            strays = []  # the header again, as on each page of a report
        if not blocks or any(pattern.is_names(each) or holds_times(each) for each in strays):
            blocks.append(Block(pending, []))
        else:
            blocks[-1].data.extend(strays)
        blocks[-1].data.append(row)
        pending = []
    return blocks, [row for row in pending if not row.comment]


def is_unobserved_series(row: Row, above: Sequence[Row], pattern: Pattern) -> bool:
    """Under a header of times, a row with labels and no numbers is no note."""
    is_full = len(row.cells) >= pattern.width and len(row.filled) > 1
    is_labels = not _NOTE.match(row.cells[0]) and not any(map(row.at, pattern.values[-2:]))
    return is_full and is_labels and any(map(holds_times, above))


def _add_last_rows(block: Block, after: list[Row], pattern: Pattern, options: Options) -> None:
    """A last row with numbers stays, to be read or refused, unless it has a header of its own."""
    for place, row in enumerate(after):
        if is_unobserved_series(row, block.above, pattern):
            block.data.append(row)
        elif pattern.is_names(row):
            if not all(map(pattern.is_note, after[place:])):
                options.note(f"left out another table, from line {row.line} on.")
            return
        elif not pattern.is_note(row):
            block.data.append(row)


def _chosen_block(blocks: list[Block], options: Options) -> Block:
    if options.block is not None:
        if options.block > len(blocks):
            raise ValueError(f"--block (block=) is {options.block}, but it has {len(blocks)}.")
        return blocks[options.block - 1]
    most = max(len(block.data) for block in blocks)
    chosen = next(block for block in blocks if 2 * len(block.data) > most)
    if len(blocks) > 1:
        starts = ", ".join(str(block.data[0].line) for block in blocks[:10])
        options.note(
            f"it holds {len(blocks)} tables, from lines {starts}. Table {blocks.index(chosen) + 1} "
            "was read; choose another with --block (block=)."
        )
    return chosen


def _is_codes(row: Row) -> bool:
    """A word beside small whole numbers, such as "transform, 5, 2"."""
    label, *rest = row.filled
    return not any(map(str.isdigit, label)) and all(len(x) < 3 and x.isdigit() for x in rest)


def _under_header(block: Block, header: Header, pattern: Pattern) -> list[Row]:
    """The rows between the header and the first that fits, if they may be data all the same."""
    is_timed = pattern.date is not None or time_label(block.data[0].filled[0]) is not None

    def is_data(row: Row) -> bool:
        if is_unobserved_series(row, header.rows, pattern):
            return True
        if pattern.is_note(row) or not any(map(is_value, row.cells)):
            return False
        if not header.rows:  # a title may hold a number too
            return len(row.cells) == pattern.width and all(map(is_value, row.filled[1:]))
        return not (is_timed and _is_codes(row))

    start = header.rows[-1].line if header.rows else 0
    return [row for row in block.above if row.line > start and not row.comment and is_data(row)]


def _counted_months(above: list[Row], count: int) -> range | None:
    for row in above:
        if found := FIRST_DATE.fullmatch(" ".join(row.cells)):
            step = {"Q": 3, "M": 1, None: 12}[found[2]]
            start = 12 * int(found[1]) + step * (int(found[3] or 1) - 1)
            return range(start, start + step * count, step)
    return None


def _aligned(names: list[str], width: int, used: list[int], sheet: Sheet) -> list[str]:
    if len(names) == width - 1 and used[-1] == width - 1:  # R leaves the row names' column unnamed
        return ["", *names]
    if sheet.delimiter == " " and len(names) > width:
        if width > 1:
            raise ValueError(
                f"the header has {len(names)} names for {width} columns. "
                "Quote names that hold spaces, or pass --no-header (header=False)."
            )
        return [" ".join(names)]
    return names


def find_extent(sheet: Sheet, options: Options) -> Extent:
    sheet = sheet._replace(rows=_without_closing_notes(sheet.rows))
    pattern = Pattern.of([row for row in sheet.rows if not row.comment], options.na_values)
    blocks, after = _blocks(sheet, pattern, options.header)
    if not blocks:
        raise ValueError("it holds no rows of numbers. Check --delimiter (delimiter=).")
    _add_last_rows(blocks[-1], after, pattern, options)
    block = _chosen_block(blocks, options)
    width = Counter(len(row.cells) for row in block.data).most_common(1)[0][0]
    used = [place for place in range(width) if any(row.at(place) for row in block.data)]
    if options.header is False:
        header = Header([])
        data = block.data
    else:
        header = find_header(block.above, len(used), options.columns)
        data = _under_header(block, header, pattern) + block.data
    names = _aligned(header.names, width, used, sheet)
    width = max(width, len(names))
    for row in data:
        if any(row.cells[width:]) or (sheet.delimiter == " " and len(row.cells) < width):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} fields where the others have {width}. "
                "Mend it, or pass --skip-lines (skip_lines=)."
            )
    header = header._replace(names=names + [""] * (width - len(names)))
    return Extent(header, data, width, pattern, _counted_months(block.above, len(data)))


def sheet_layout(sheet: Sheet, options: Options) -> Layout:
    extent = find_extent(sheet, options)
    columns = []
    for place, name in enumerate(extent.header.names):
        cells = [row.at(place) for row in extent.data]
        if name or any(cells):
            columns.append(Column.of_text(name, cells))
    if extent.months is not None:
        dates = [f"{month // 12}-{month % 12 + 1:02}" for month in extent.months]
        columns.insert(0, Column.of_text("", dates))
    lines = [row.line for row in extent.data]
    taken = {row.line for row in sheet.rows} | options.skip_lines
    between = (line for ends in pairwise(lines) for line in range(ends[0] + 1, ends[1]))
    return Layout(
        columns,
        np.array(lines),
        sheet.delimiter,
        sheet.encoding if sheet.is_encoding_guessed else "",
        tuple(line for line in between if line not in taken),
    )
