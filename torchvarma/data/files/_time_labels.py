"""A column of dates in text, which may be long, and may mix years, quarters and months."""

import re
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchvarma.data._dates import parse_dates
from torchvarma.data._zones import zone_with_offsets
from torchvarma.data.files._layout import Column, first_rows, spread
from torchvarma.data.files._time_words import seconds_of, time_label

if TYPE_CHECKING:
    import pandas as pd

_MANY = 2000
_BLOCK = 1 << 17
"""The rows that a thread casts at a time."""
_NAIVE_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_DAY_AND_CLOCK = re.compile(r"\S+?([T ])\d\d?:\d\d.*")
_ZONED = re.compile(r"(?i)(.*?) ?(?:Z|UTC|([+-])(\d\d):?(\d\d)?)")
_YEAR = re.compile(r"(?i)(\d{4})(?:[-_ ]?M13)?")
_FISCAL_YEAR = re.compile(r"(\d{4})[-/](?:\d\d)?(\d\d)")
_FREQUENCIES = {
    "year": _YEAR,
    "half": re.compile(r"(?i)\d{4}.?[HS]\d+"),
    "quarter": re.compile(r"(?i).*Q.*"),
    "week": re.compile(r"(?i)\d{4}.?W\d+"),
    "month": re.compile(r"(?i)\d{4}.?(M?\d\d?|[a-z]+\.?)|([a-z]+\.?|\d\d?).?\d{4}|[a-z]+.?\d\d"),
}


class Stamps(NamedTuple):
    dates: np.ndarray
    """Of type M8[us]; in UTC if there is a zone."""
    zone: str | None = None
    frequencies: "pd.Categorical | None" = None
    """How long each row's period is, where the labels say."""


class Axis(NamedTuple):
    stamps: Stamps
    columns: list[Column]
    """That it is made of."""


def _cast_by_arrow(cells: "pd.Series") -> np.ndarray:
    """In blocks and on several threads, since Arrow's cast uses one."""
    import pyarrow

    texts = pyarrow.array(cells)
    dates = np.empty(len(cells), "M8[us]")

    def cast(start: int) -> None:
        block = texts.slice(start, _BLOCK).cast(pyarrow.timestamp("us"))
        dates[start : start + _BLOCK] = block.to_numpy(zero_copy_only=False)

    with ThreadPoolExecutor(pyarrow.cpu_count()) as pool:
        list(pool.map(cast, range(0, len(cells), _BLOCK)))
    return dates


def _from_iso(cells: "pd.Series") -> Stamps | None:
    import pandas as pd

    if not all(map(_NAIVE_ISO.fullmatch, spread(cells))):
        return None
    try:
        if getattr(cells.dtype, "storage", None) == "pyarrow":  # ten times as fast
            return Stamps(_cast_by_arrow(cells))
        found = pd.to_datetime(cells.to_numpy(), format="ISO8601", cache=False)
    except ValueError:
        return None
    is_short = min(map(len, cells.to_numpy())) < len("2001-01-01")  # as a year among the days
    if is_short or found.dtype.kind != "M" or found.tz is not None or found.hasnans:
        return None
    return Stamps(found.as_unit("us").to_numpy())


def _clock_and_offset(text: str) -> tuple[float | None, float | None]:
    """Both in seconds."""
    zoned = _ZONED.fullmatch(text)
    if zoned is None:
        return seconds_of(text), None
    offset = 3600 * int(zoned[3] or 0) + 60 * int(zoned[4] or 0)
    return seconds_of(zoned[1]), -offset if zoned[2] == "-" else offset


def _from_days_and_clocks(
    cells: "pd.Series", lines: np.ndarray, dayfirst: bool | None
) -> Stamps | None:
    """Many times have few distinct days and few times of day, so each of those is parsed once."""
    found = _DAY_AND_CLOCK.fullmatch(cells.iloc[0])
    if found is None:
        return None
    separator = found[1]
    cut = found.start(1)
    if (cells.str.slice(cut, cut + 1) == separator).all():
        day, days = cells.str.slice(0, cut).factorize()
        clock, clocks = cells.str.slice(cut + 1).factorize()
    else:
        day, days = cells.str.replace(f"{separator}.*", "", regex=True).factorize()
        clock, clocks = cells.str.replace(f"^[^{separator}]*.?", "", n=1, regex=True).factorize()
    seconds, offsets = np.array([_clock_and_offset(text or "0:00") for text in clocks], float).T
    is_zoned = ~np.isnan(offsets)
    if np.isnan(seconds).any() or not seconds.any() or is_zoned.any() != is_zoned.all():
        return None
    midnights = parse_dates(list(days), lines[first_rows(day)].tolist(), dayfirst).stamps.to_numpy()
    local = midnights[day] + (seconds * 1e6).round().astype("m8[us]")[clock]
    if not is_zoned.any():
        return Stamps(local)
    shifts = (offsets * 1e6).astype(np.int64)[clock]
    utc = local.view(np.int64) - shifts
    return Stamps(utc.view("M8[us]"), zone_with_offsets(utc, shifts))


def are_fiscal_years(labels: list[str]) -> bool:
    """2001-02, 2002-03 and so on, which would pass for months."""
    matches = map(_FISCAL_YEAR.fullmatch, labels)
    return len(set(labels)) > 1 and all(x and (int(x[1]) + 1) % 100 == int(x[2]) for x in matches)


def _frequency_of(label: str) -> str:
    return next((name for name, form in _FREQUENCIES.items() if form.fullmatch(label)), "day")


def parse_labels(cells: "pd.Series", lines: np.ndarray, dayfirst: bool | None) -> Stamps:
    import pandas as pd

    is_long = len(cells) > _MANY and not isinstance(cells.dtype, pd.CategoricalDtype)
    if is_long and (quick := _from_iso(cells) or _from_days_and_clocks(cells, lines, dayfirst)):
        return quick
    codes, distinct = cells.factorize()
    labels = [time_label(cell) or cell for cell in distinct]
    if are_fiscal_years(list(distinct)):
        labels = [cell[:4] for cell in distinct]
    frequencies = pd.Categorical(list(map(_frequency_of, labels)))
    spelled = [f"{year[1]}-01" if (year := _YEAR.fullmatch(x)) else x for x in labels]
    dates, zone = parse_dates(spelled, lines[first_rows(codes)].tolist(), dayfirst)
    return Stamps(dates.to_numpy()[codes], zone, frequencies.take(codes))
