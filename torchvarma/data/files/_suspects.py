"""Warnings for a table that could be read, but may not be what its owner takes it for."""

import re
import unicodedata
from typing import TYPE_CHECKING

import numpy as np

from torchvarma.data._spacing import lone_end
from torchvarma.data._time import show
from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._options import Options, listed
from torchvarma.data.files._time_words import COUNTER_NAME, is_part, is_time_name
from torchvarma.data.files._timing import Timing

if TYPE_CHECKING:
    import pandas as pd

_NINES = re.compile(r"-?9{2,}(\.9+)?")
_LOOKED_AT = 2000


def _is_clock(name: str, values: np.ndarray) -> bool:
    """Whether the values move by equal steps, or are named and move like a part of a date."""
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 3:
        return False
    moves = steps[steps != 0]
    usual = np.median(moves) if len(moves) else 0
    is_usual = np.abs(moves - usual) <= 0.1 * abs(usual)  # as months differ in length
    is_part_of_date = any(
        is_part(name, part) for part in ("month", "quarter", "hour", "day of year")
    )
    if is_time_name(name) or COUNTER_NAME.fullmatch(name) or is_part_of_date:
        return not len(moves) or (moves > 0).mean() >= 0.9 or is_usual.mean() >= 0.7
    return bool(usual) and is_usual.sum() >= 0.85 * len(steps)


def _missing_code(values: np.ndarray) -> str | None:
    """An extreme such as -999 or -200 that stands apart from all the other values."""
    for sign, extreme in ((-1, np.fmin.reduce(values)), (1, np.fmax.reduce(values))):
        text = f"{extreme:g}"
        is_nines = _NINES.fullmatch(text) and sign * extreme > 0
        is_round = extreme < 0 and sign < 0 and re.fullmatch(r"-[1-9]0{2,}", text)
        if not (is_nines or is_round):
            continue
        rest = values[np.isfinite(values) & (values != extreme)]
        if len(rest) < 3 or (is_round and (values == extreme).sum() < 2):
            continue
        gap = np.abs(rest - extreme).min()
        if gap > np.ptp(rest) or extreme < 0 <= rest.min():
            return text
    return None


def note_suspects(
    columns: list[Column], values: np.ndarray, series: np.ndarray, options: Options
) -> None:
    """`values` is (columns, rows), and `series` says which series each row belongs to."""
    pairs = list(zip((column.name for column in columns), values, strict=True))
    rows = np.flatnonzero(series == 0)[:_LOOKED_AT]
    clocks = [name for name, x in pairs if name not in options.columns and _is_clock(name, x[rows])]
    if clocks:
        options.note(
            f"the columns {listed(clocks)} look like a clock or a counter, but are read as series. "
            "To leave them out, name the series with --columns (columns=)."
        )
    codes = {name: code for name, x in pairs if (code := _missing_code(x))}
    if codes:
        marks = " ".join(dict.fromkeys(codes.values()))
        options.note(
            f"{marks} stands far from the other values of {listed(list(codes), 3)}. "
            f"If it marks a missing value, pass --na-values {marks} (na_values=)."
        )


def note_near_twins(labels: list[str], options: Options) -> None:
    """Ids that differ only in case, form or a full stop are more likely a slip than two series."""
    seen: dict[str, str] = {}
    for label in labels:
        first = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            options.note(
                f"the ids {first!r} and {label!r} are read as two series. "
                "If they are one, spell them alike."
            )
            return


def note_lone_date(times: np.ndarray, rows: np.ndarray, layout: Layout, options: Options) -> None:
    """`times` are the distinct dates, rising, and `rows` gives each row's place among them."""
    place = lone_end(times)
    if place is not None:
        date, nearest = (
            show(times[i].view("M8[us]").item()) for i in (place, place - 1 if place else 1)
        )
        options.note(
            f"line {layout.lines[np.argmax(rows == place)]} has the date {date}, far from all the "
            f"others, of which the nearest is {nearest}. If it is mistyped, mend it, or pass "
            "--skip-lines (skip_lines=)."
        )


def on_even_steps(
    frame: "pd.DataFrame", times: np.ndarray, timing: Timing, layout: Layout, options: Options
) -> "pd.DataFrame":
    """A table without dates. A tick that its clock skips becomes a row of NaN."""
    if timing.clock is None:
        is_double_spaced = len(layout.empty_lines) >= len(frame) - 1
        if layout.empty_lines and not is_double_spaced:
            options.note(
                f"left out the empty lines {listed(list(layout.empty_lines))}. "
                "If they are missing observations, write NA in them."
            )
        return frame
    steps = np.diff(times)
    if not len(steps) or steps.max() <= 1.5 * steps.min():
        return frame
    ticks = steps / np.quantile(steps, 0.5, method="lower")
    is_on_grid = (np.abs(ticks - ticks.round()) < 0.3).all() and ticks.min() > 0.5
    rows = np.concatenate([[0], ticks.round().cumsum()])
    if is_on_grid and rows[-1] < 2 * len(frame):
        return frame.set_axis(rows.astype(int)).reindex(range(int(rows[-1]) + 1))
    options.note(
        f"its times are from {steps.min():g} to {steps.max():g} apart. "
        "The rows are taken as consecutive steps; resample them if they are not."
    )
    return frame
