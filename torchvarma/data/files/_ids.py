"""Finds the columns that tell which series a row belongs to, in a table with one value a row."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from torchvarma.data.files._layout import Column, Layout, first_rows
from torchvarma.data.files._options import Options
from torchvarma.data.files._repetition import run_starts

_ID_NAME = re.compile(
    r"(?i)(.*[_ .])?(id|series|variable|item|ticker|symbol|country|entity|location|station|store)"
)
_LEAST_SHARE = 0.02
"""A column that tells fewer rows apart is more likely a remark on a revised value."""
_SPARSEST = 8
"""How many possible keys there may be for each row, before they are numbered afresh."""


def _combined(keys: np.ndarray, columns: Sequence[Column]) -> np.ndarray:
    """Equal where the keys and the columns are, and below a few times the number of rows."""
    import pandas as pd

    for column in columns:
        keys = np.multiply(keys, column.codes.max() + 1, dtype=np.int64)
        keys += column.codes
        if keys.max() > _SPARSEST * len(keys):
            keys = pd.factorize(keys)[0]
    return keys


def count_repeats(keys: np.ndarray, columns: Sequence[Column] = ()) -> int:
    """How many rows equal an earlier one."""
    places = (*(column.codes for column in columns), keys)
    shape = [int(each.max()) + 1 for each in places]
    if math.prod(shape) > _SPARSEST * len(keys):
        places = (_combined(keys, columns),)
        shape = [places[0].max() + 1]
    is_seen = np.zeros(shape, bool)
    is_seen[places] = True
    return len(keys) - int(np.count_nonzero(is_seen))


def identifying(candidates: Iterable[Column], keys: np.ndarray, least: float) -> list[Column]:
    """As few as tell apart the rows with equal keys. Earlier candidates are preferred.

    Each must tell at least `least` rows apart that the others do not.
    """
    chosen: list[Column] = []
    at_first = count_repeats(keys)
    left = at_first
    for column in candidates if left else ():
        if (fewer := count_repeats(keys, [*chosen, column])) < left:
            chosen.append(column)
            left = fewer
        if not left:
            break
    for column in chosen[::-1]:
        others = [each for each in chosen if each is not column]
        without = count_repeats(keys, others) if others else at_first
        if without - left < least:
            chosen = others
            left = without
    return chosen


def series_names(ids: Sequence[Column], count: int) -> tuple[np.ndarray, list[str]]:
    """Each row's series, and the series' names: their ids, joined by spaces."""
    import pandas as pd

    codes = np.zeros(count, np.int64)
    if not ids:
        return codes, [""]
    codes = ids[0].codes if len(ids) == 1 else pd.factorize(_combined(codes, ids))[0]
    firsts = first_rows(codes)
    parts = []
    for column in ids:
        places, texts = column.take(firsts).as_codes()
        parts.append([texts[place] for place in places])
    names = [" ".join(filter(None, cells)) for cells in zip(*parts, strict=True)]
    if len(set(names)) < len(names):  # as for "a b", "c" and "a", "b c"
        names = [" | ".join(cells) for cells in zip(*parts, strict=True)]
    return codes, names


def _may_identify(column: Column, time_count: int, options: Options) -> bool:
    """Text may. Numbers must be named so, come in runs, or fill a grid with the times."""
    if column.name in options.columns:
        return False
    rows = len(column.codes)
    count = column.codes.max() + 1
    if not 1 < count <= rows / 2:
        return False
    if column.is_label(options.na_values) or _ID_NAME.fullmatch(column.name):
        return True
    return len(run_starts(column.codes)) == count or 2 * rows >= count * time_count


def _with_times_of_their_own(layout: Layout, times: np.ndarray, options: Options) -> list[Column]:
    """Series that share no date: an id changes where the times jump."""
    for column in layout.columns:
        if _ID_NAME.fullmatch(column.name) and _may_identify(column, len(times), options):
            starts = run_starts(column.codes)[1:]
            steps = np.abs(np.diff(times))
            is_in_runs = len(starts) == column.codes.max()
            if is_in_runs and steps[starts - 1].max() > 10 * np.median(steps):
                return [column]
    return []


def given_ids(layout: Layout, options: Options) -> list[Column]:
    return list(layout.ids) or [layout.named(name, "--id-columns") for name in options.id_columns]


def find_ids(layout: Layout, rows: np.ndarray, times: np.ndarray, options: Options) -> list[Column]:
    """`rows` gives each row's place among the distinct `times`."""
    repeats = len(rows) - len(times)
    if not repeats:
        return _with_times_of_their_own(layout, times[rows], options)
    labels = [column for column in layout.columns if column.is_label(options.na_values)]
    numbers = layout.without(labels).columns
    # The last column of numbers is taken to hold values, unless its name says otherwise.
    named = [column for column in numbers if _ID_NAME.fullmatch(column.name)]
    others = [column for column in numbers if column not in named][:-1]
    candidates = (x for x in [*labels, *named, *others] if _may_identify(x, len(times), options))
    ids = identifying(candidates, rows, least=max(2, _LEAST_SHARE * len(rows)))
    # Numbers that leave many rows untold are measurements that happen to repeat.
    if any(column in others for column in ids) and count_repeats(rows, ids) > 0.1 * repeats:
        return [column for column in ids if column not in others]
    return ids


def is_constant_within(column: Column, series: np.ndarray) -> bool:
    """Whether the column describes each series, and not its single observations."""
    head = np.arange(min(len(series), 1000))  # which settles most columns at once
    return all(
        count_repeats(some, [cells]) == count_repeats(some)
        for some, cells in ((series[head], column.take(head)), (series, column))
    )
