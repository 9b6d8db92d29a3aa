"""Columns of numbers, with one decimal mark for the whole file."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._numbers import is_missing, looks_like_number, parse_number
from torchvarma.data.files._options import Options
from torchvarma.data.files._time_words import is_time_name


class Reading(NamedTuple):
    """Of a column of text, under one decimal mark."""

    values: np.ndarray
    unread: np.ndarray
    """The rows that hold no number."""


def _read(column: Column, point: str, missing: frozenset[str]) -> Reading:
    codes, distinct = column.cells.factorize()
    texts = distinct.tolist()
    if point == "." and not missing:
        try:
            return Reading(np.array([x or "nan" for x in texts], float)[codes], codes[:0])
        except ValueError:
            pass
    found = [math.nan if is_missing(x) or x in missing else parse_number(x, point) for x in texts]
    is_unread = np.array([value is None for value in found])
    return Reading(np.array(found, float)[codes], np.flatnonzero(is_unread[codes]))


def _remedy(column: Column, cell: str, layout: Layout) -> str:
    """Advice that cannot lose a number, or the order of the rows, without saying so."""
    is_error_code = re.fullmatch(r"#[A-Z/0]+[!?]", cell)  # a spreadsheet's, such as #DIV/0!
    has_digits = any(map(str.isdigit, cell)) and not is_error_code
    if looks_like_number(cell):
        return "Its decimal mark differs from the other cells'; mend it."
    if column.is_label() and has_digits:
        if is_time_name(column.name) or re.search(r"(19|20)\d\d|\d:\d\d", cell):
            return "If it is a date, its form is not known here; write it as 2024-01-31 18:00."
        return (
            "If the series are the other columns, name them with --columns (columns=). "
            "If each row is a series, put its dates, or the steps' numbers, in the header."
        )
    if layout.columns[0] is column and cell.lower().startswith(("total", "sum", "mean", "average")):
        return "Leave the line out with --skip-lines (skip_lines=)."
    if has_digits:
        return "Mend it, or leave the column out with --columns (columns=)."
    return "If it marks a missing value, pass it to --na-values (na_values=)."


def _refuse_text(column: Column, row: int, layout: Layout) -> ValueError:
    cell = column.cells.iloc[row]
    return ValueError(
        f"line {layout.lines[row]} has the text {cell!r} in the number column {column.name!r}. "
        + _remedy(column, cell, layout)
    )


def _from_text(columns: list[Column], layout: Layout, options: Options) -> list[np.ndarray]:
    has_commas = any("," in "".join(column.cells.tolist()) for column in columns)
    if options.decimal:
        points = [options.decimal]
    elif layout.delimiter == ";":
        points = [",", "."]
    else:
        points = [".", ","] if has_commas else ["."]
    readings = [[_read(each, point, options.na_values) for each in columns] for point in points]
    failures = [sum(len(each.unread) for each in reading) for reading in readings]
    best = readings[failures.index(min(failures))]
    if min(failures):
        row, place = min((each.unread[0], i) for i, each in enumerate(best) if len(each.unread))
        raise _refuse_text(columns[place], row, layout)
    if failures == [0, 0] and not (layout.delimiter == ";" and has_commas):
        for column, one, other in zip(columns, *readings, strict=True):
            differs = (one.values != other.values) & ~np.isnan(one.values)
            if differs.any():
                row = differs.argmax()
                raise ValueError(
                    f"line {layout.lines[row]} has {column.cells.iloc[row]!r}, whose mark may be "
                    "decimal or for thousands. Say which with --decimal . or --decimal , "
                    "(decimal=)."
                )
    return [each.values for each in best]


def number_columns(columns: Sequence[Column], layout: Layout, options: Options) -> np.ndarray:
    """(columns, rows). A missing mark that is a number, as -200, matches -200.0 too."""
    texts = [column for column in columns if column.is_text]
    parsed = dict(zip(texts, _from_text(texts, layout, options), strict=True))
    marks = [parse_number(mark.replace(",", "."), ".") for mark in options.na_values]
    values = np.empty((len(columns), len(layout.lines)))
    for place, column in enumerate(columns):
        values[place] = parsed[column] if column.is_text else column.cells.to_numpy()
        for mark in marks:
            if mark is not None:
                values[place, values[place] == mark] = np.nan
    return values
