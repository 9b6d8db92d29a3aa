"""Finds the columns that tell which series a row belongs to, in a table with one value a row."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from torchvarma.data.files._layout import Column, Layout, first_rows
from torchvarma.data.files._options import Options

_ID_NAME = re.compile(
    r"(?i)(.*[_ .])?(id|series|variable|item|ticker|symbol|country|entity|location|station|store)"
)
_LEAST_SHARE = 0.02
"""A column that tells fewer rows apart is more likely a remark on a revised value."""


def _combined(keys: np.ndarray, columns: Sequence[Column]) -> np.ndarray:
    """Codes from 0, in order of appearance, for the distinct rows of the keys and the columns."""
    import pandas as pd

    for column in columns:
        codes, distinct = column.cells.factorize(use_na_sentinel=False)
        keys = pd.factorize(keys * len(distinct) + codes)[0]
    return keys


def _repeats(keys: np.ndarray, columns: Sequence[Column] = ()) -> int:
    return len(keys) - int(_combined(keys, columns).max()) - 1


def identifying(candidates: Iterable[Column], keys: np.ndarray, least: float) -> list[Column]:
    """As few as tell apart the rows with equal keys. Earlier candidates are preferred.

    Each must tell at least `least` rows apart that the others do not.
    """
    chosen = []
    combined = keys
    for column in candidates:
        if not _repeats(combined):
            break
        finer = _combined(combined, [column])
        if finer.max() > combined.max():
            chosen.append(column)
            combined = finer
    left = _repeats(combined)
    for column in chosen[::-1]:
        others = [each for each in chosen if each is not column]
        without = _repeats(keys, others)
        if without - left < least:
            chosen = others
            left = without
    return chosen


def series_names(ids: Sequence[Column], count: int) -> tuple[np.ndarray, list[str]]:
    """Each row's series, and the series' names: their ids, joined by spaces."""
    codes = _combined(np.zeros(count, np.int64), ids)
    firsts = first_rows(codes)
    parts = []
    for column in ids:
        places, texts = column.take(firsts).as_codes()
        parts.append([texts[place] for place in places])
    names = [" ".join(filter(None, cells)) for cells in zip(*parts, strict=True)]
    if len(set(names)) < len(names):  # as for "a b", "c" and "a", "b c"
        names = [" | ".join(cells) for cells in zip(*parts, strict=True)]
    return codes, names or [""]


def _starts(codes: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(codes)) + 1


def _may_identify(column: Column, times: np.ndarray, options: Options) -> bool:
    """Text may. Numbers must be named so, come in runs, or fill a grid with the times."""
    if column.name in options.columns:
        return False
    codes, distinct = column.cells.factorize(use_na_sentinel=False)
    if not 1 < len(distinct) <= len(codes) / 2:
        return False
    if column.is_label(options.na_values) or _ID_NAME.fullmatch(column.name):
        return True
    is_in_runs = len(_starts(codes)) == len(distinct) - 1
    return is_in_runs or 2 * len(codes) >= len(distinct) * (times.max() + 1)


def _with_times_of_their_own(layout: Layout, times: np.ndarray, options: Options) -> list[Column]:
    """Series that share no date: an id changes exactly where the times jump."""
    for column in layout.columns:
        if _ID_NAME.fullmatch(column.name) and _may_identify(column, times[:1] * 0, options):
            starts = _starts(column.cells.factorize()[0])
            steps = np.abs(np.diff(times))
            is_in_runs = len(starts) == column.cells.nunique() - 1
            if is_in_runs and steps[starts - 1].max() > 10 * np.median(steps):
                return [column]
    return []


def find_ids(layout: Layout, times: np.ndarray | None, options: Options) -> list[Column]:
    import pandas as pd

    if layout.ids:
        return list(layout.ids)
    if options.id_columns:
        return [layout.named(name, "--id-columns") for name in options.id_columns]
    if times is None:
        return []
    if pd.Index(times).is_unique:
        return _with_times_of_their_own(layout, times, options)
    keys = pd.factorize(times)[0]
    labels = [column for column in layout.columns if column.is_label(options.na_values)]
    numbers = layout.without(labels).columns
    numbers = sorted(numbers[:-1], key=lambda column: not _ID_NAME.fullmatch(column.name))
    candidates = (each for each in [*labels, *numbers] if _may_identify(each, keys, options))
    ids = identifying(candidates, keys, least=max(2, _LEAST_SHARE * len(keys)))
    # Numbers that leave many rows untold are measurements that happen to repeat.
    if _repeats(keys, ids) > 0.1 * _repeats(keys):
        return [column for column in ids if column in labels or _ID_NAME.fullmatch(column.name)]
    return ids


def is_constant_within(column: Column, series: np.ndarray) -> bool:
    """Whether the column describes each series, and not its single observations."""
    head = slice(1000)  # which settles most columns at once
    few = Column(column.name, column.cells.iloc[head])
    for some, cells in ((series[head], few), (series, column)):
        if _combined(some, [cells]).max() > some.max():
            return False
    return True
