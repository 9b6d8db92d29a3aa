"""The time axis of a table. It is built once, where the table comes in.

It checks the order of the rows, finds their spacing, and has a row for each date that the table
skipped. Whatever depends on dates asks it: later labels, new rows, inputs, trends and seasons.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from torchvarma._warnings import warn
from torchvarma.data._labels import read_labels
from torchvarma.data._spacing import (
    DAY,
    Readings,
    Spacing,
    filled_share,
    infer_spacing,
    lone_end,
    months_of,
)
from torchvarma.data._zones import zone_name

if TYPE_CHECKING:
    import pandas as pd

Array = np.ndarray

_FEW_ROWS = 12
"""So few dates may not show their own spacing, so a known one is preferred where it fits."""
_UNEVEN = 4
"""Irregular dates get a warning if one distance is this many times the usual one."""


def show(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")


@dataclass(frozen=True, eq=False)
class TimeAxis:
    labels: "pd.Index"
    """One for each row."""
    is_time: bool = False
    """If not, the labels only name the rows."""
    spacing: Spacing | None = None
    """None if the labels lie on no grid; the rows are then taken as evenly spaced."""
    zone: str | None = None
    """The zone whose clock the series follows. With one, naive labels are in UTC."""
    skipped: Array | None = None
    """Which rows the table lacked; None if it lacked none."""

    @classmethod
    def build(
        cls,
        index: "pd.Index",
        name: str,
        *,
        zone: str | None = None,
        spacing: Spacing | None = None,
        model_zone: str | None = None,
        report: Callable[[str], None] | None = None,
    ) -> "TimeAxis":
        """The axis of a table with this index.

        Args:
            index: The table's own.
            name: What errors call the table.
            zone: The local zone, if the index is naive and in UTC.
            spacing: The model's, if there is one.
            model_zone: The zone whose clock the model follows.
            report: What to do with a doubt about the dates. By default it is a warning.
        """
        axis = cls.as_given(index, name, zone)
        if spacing is not None and spacing.unit == "number" and axis.numbers_rows_onward:
            axis = replace(axis, is_time=True)
        if not axis.is_time:
            return axis
        if model_zone is not None and axis.zone is not None and not axis._is_local_midnights:
            axis = replace(axis, zone=model_zone)
        axis = axis.spaced(spacing)
        if doubt := axis._lone_date(name) or axis._unevenness(name):
            (report or partial(warn, category=UserWarning))(doubt)
        return axis.filled()

    @classmethod
    def as_given(cls, index: "pd.Index", name: str, zone: str | None = None) -> "TimeAxis":
        """An axis with the order checked, but with no spacing and no row added."""
        found = read_labels(index, name)
        if not found.is_time:
            return cls(found.labels)
        _check_order(found.labels, name)
        if getattr(found.labels, "tz", None) is not None:
            return cls(found.labels, True, zone=zone_name(found.labels))
        return cls(
            found.labels, True, zone=found.zone or zone if found.labels.dtype.kind == "M" else None
        )

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: slice) -> "TimeAxis":
        skipped = None if self.skipped is None else self.skipped[rows]
        return replace(self, labels=self.labels[rows], skipped=skipped)

    @property
    def is_dated(self) -> bool:
        return self.is_time and hasattr(self.labels, "year")

    @property
    def period(self) -> str | None:
        """The frequency of the labels, if they are periods."""
        return self.labels.freqstr if hasattr(self.labels, "start_time") else None

    @property
    def numbers_rows(self) -> bool:
        """Whether the labels are rising integers."""
        labels = self.labels
        return labels.dtype.kind in "iu" and labels.is_monotonic_increasing and labels.is_unique

    @property
    def numbers_rows_onward(self) -> bool:
        """The same, but not the 0, 1, 2, ... of any new frame, which say nothing of time."""
        return self.numbers_rows and bool(self.labels[0] != 0)

    @property
    def _is_local_midnights(self) -> bool:
        """Midnights are dates, which are the same in any zone."""
        return len(self) > 1 and not (self.readings.local % DAY).any()

    @cached_property
    def stamps(self) -> "pd.DatetimeIndex":
        """Dated labels as times in the axis's zone; a period stands for its start."""
        if self.period is not None:
            return self.labels.start_time
        if self.zone is None:
            return self.labels
        aware = self.labels.tz_localize("UTC") if self.labels.tz is None else self.labels
        return aware.tz_convert(self.zone)

    @cached_property
    def readings(self) -> Readings:
        if self.is_dated:
            stamps = self.stamps.as_unit("us")
            return Readings(stamps.tz_localize(None).asi8, stamps.asi8)
        is_duration = self.labels.dtype.kind == "m"
        values = self.labels.as_unit("us").asi8 if is_duration else self.labels.to_numpy(np.int64)
        return Readings(values, values)

    def lies_on(self, spacing: Spacing) -> bool:
        same_kind = self.is_dated == (spacing.unit != "number")
        return same_kind and spacing.holds(self.readings, self.readings.at(0))

    def spaced(self, known: Spacing | None) -> "TimeAxis":
        """The axis with its spacing found; a `known` one is kept where the labels agree with it."""
        own = infer_spacing(self.readings, dated=self.is_dated)
        if own is not None and self.labels.dtype.kind in "iu" and self.readings.local[0] > 2200:
            # A code such as 202052, for year and week, jumps where nothing is missing.
            own = own if filled_share(own, self.readings) >= 0.8 else None
        if known is not None and self.lies_on(known):
            same_step = own is not None and own.step == known.step
            if same_step or (len(self) <= _FEW_ROWS and filled_share(known, self.readings) > 0.1):
                return replace(self, spacing=known)
        return replace(self, spacing=own)

    def _lone_date(self, name: str) -> str:
        row = lone_end(self.readings.utc) if self.is_dated else None
        if row is None:
            return ""
        return (
            f"The date {show(self.labels[row])} of {name} lies far from all the others, of which "
            f"the nearest is {show(self.labels[row - 1 if row else 1])}. If it is mistyped, "
            "correct it or drop its row."
        )

    def _unevenness(self, name: str) -> str:
        if self.spacing is not None or not self.is_dated or len(self) < 3 or self.labels.freq:
            return ""
        apart = np.diff(self.readings.utc)
        if apart.max() <= _UNEVEN * np.median(apart):
            return ""
        row = int(apart.argmax())
        return (
            f"The dates of {name} are not evenly spaced: they jump from "
            f"{show(self.labels[row])} to {show(self.labels[row + 1])}, and lie on no regular "
            "grid. Its rows are taken as consecutive steps; resample it if they are not."
        )

    def filled(self, holidays: bool = False) -> "TimeAxis":
        """The axis with a row for each missing date and, if asked, for each holiday."""
        import pandas as pd

        if self.spacing is None or len(self) < 2:
            return self
        missing = self.spacing.missing_after(self.readings, holidays)
        if not missing.any():
            return self
        given = np.arange(len(self)) + np.concatenate([[0], missing.cumsum()])
        skipped = np.ones(given[-1] + 1, bool)
        skipped[given] = False
        rows = np.flatnonzero(skipped)
        previous = np.searchsorted(given, rows) - 1
        ticks = self.spacing.ticks(self.readings, self.readings.at(0))
        added = self._labels_at(ticks[previous] + rows - given[previous])
        labels = pd.Index.append(self.labels, added)[np.argsort(np.concatenate([given, rows]))]
        return replace(self, labels=labels.rename(self.labels.name), skipped=skipped)

    def _days_in_months(self, months: Array) -> Array:
        """Local readings that lie in these months as the labels lie in theirs."""
        local = self.readings.local

        def first_day(month: Array) -> Array:
            return month.astype("M8[M]").astype("M8[D]").astype(np.int64)

        own = months_of(local)
        day = local // DAY - first_day(own)
        days_left = first_day(own + 1) - 1 - local // DAY
        last_day = first_day(months + 1) - 1
        if np.ptp(day) > np.ptp(days_left) or not days_left.any():
            days = last_day - days_left.min()
        else:
            days = np.minimum(first_day(months) + np.bincount(day).argmax(), last_day)
        return days * DAY + local[-1] % DAY

    def _labels_at(self, ticks: Array) -> "pd.Index":
        """Labels of this axis's type, for ticks counted from its first row."""
        import pandas as pd

        assert self.spacing is not None
        values = self.spacing.reading_at(ticks, self.readings.at(0))
        if not self.is_dated:
            return pd.Index(values.astype("m8[us]") if self.labels.dtype.kind == "m" else values)
        if self.spacing.unit == "month":
            values = self._days_in_months(values)
        stamps = pd.DatetimeIndex(values.astype("M8[us]"))
        if self.zone is not None and self.spacing.unit == "instant":
            stamps = stamps.tz_localize("UTC")
        return self.in_own_type(stamps, None)

    def in_own_type(self, labels: "pd.Index", zone: str | None) -> "pd.Index":
        """Other labels of time, as this axis would write them. `zone` is their axis's."""
        if not self.is_dated:
            return labels
        other = TimeAxis(labels, True, zone=zone)
        if other.period is not None and self.period is None and self.spacing is not None:
            # Each period stands for the date within it that this axis would have.
            first = self.stamps[:1].tz_localize(None).to_period(other.period)
            origin = TimeAxis(first, True).readings.at(0)
            if self.spacing.holds(other.readings, origin):
                return self._labels_at(self.spacing.ticks(other.readings, origin))
        stamps = other.stamps
        if self.period is not None:
            return stamps.tz_localize(None).to_period(self.labels.freq)
        if self.zone is None:
            stamps = stamps.tz_localize(None)
        else:
            if stamps.tz is None:
                summer = np.ones(len(stamps), bool)
                stamps = stamps.tz_localize(self.zone, summer, "shift_forward")
            stamps = stamps.tz_convert(self.labels.tz)
        rounded = stamps.as_unit(self.labels.unit)
        return rounded if (rounded == stamps).all() else stamps

    def _frequency(self) -> "pd.DateOffset | None":
        """pandas' rule for the labels, which may know more: the holidays, or "last weekday"."""
        import pandas as pd

        if not isinstance(self.labels, pd.DatetimeIndex):
            return None
        if self.labels.freq is not None:
            return self.labels.freq
        if self.zone is not None and self.labels.tz is None:
            return None
        if self.spacing == Spacing("clock", DAY, (0, 1, 2, 3, 4)):
            return pd.offsets.BusinessDay()
        return pd.DatetimeIndex(self.labels, freq="infer").freq if len(self) > 2 else None

    def following(self, steps: int) -> "pd.Index | None":
        """The labels of the next rows; None if they cannot be known."""
        import pandas as pd

        name = self.labels.name
        if not self.is_time:
            if not self.numbers_rows or len(apart := np.unique(np.diff(self.labels))) != 1:
                return None
            return pd.Index(self.labels[-1] + apart[0] * np.arange(1, steps + 1), name=name)
        frequency = self._frequency()
        if frequency is not None:
            labels = pd.date_range(self.labels[-1], periods=steps + 1, freq=frequency, name=name)
            # A few days in one week look daily, though the calendar shuts at weekends.
            if self.spacing is None or TimeAxis(labels, True, zone=self.zone).lies_on(self.spacing):
                return labels[1:]
        if self.spacing is None:
            return None
        last = self.spacing.ticks(self.readings.at(-1), self.readings.at(0))
        return self._labels_at(last + np.arange(1, steps + 1)).rename(name)

    def continued(self, steps: int) -> "TimeAxis | None":
        """The axis with `steps` more rows; None if their labels cannot be known."""
        labels = self.following(steps) if steps else self.labels[:0]
        if labels is None:
            return None
        return replace(self, labels=self.labels.append(labels), skipped=None)

    def followed_by(self, later: "TimeAxis", name: str) -> "TimeAxis":
        """This axis and then `later`, which must start at the next date.

        `skipped` marks the dates that `later` skips.
        """
        added = self.in_own_type(later.labels, later.zone)
        joined = replace(self, labels=self.labels.append(added), skipped=None)
        joined = replace(joined, labels=joined.labels.rename(self.labels.name))
        ending = f"but must follow {show(self.labels[-1])}"
        if not (joined.labels.is_monotonic_increasing and joined.labels.is_unique):
            raise ValueError(
                f"{name} starts at {show(later.labels[0])}, {ending}: some dates would be counted "
                "twice. Drop the rows up to that date."
            )
        if self.spacing is not None and not joined.lies_on(self.spacing):
            joined = joined.spaced(None)
            if joined.spacing is None or joined.spacing.step != self.spacing.step:
                raise ValueError(
                    f"{name} runs from {show(later.labels[0])} to {show(later.labels[-1])}, "
                    f"{ending} at the same spacing. Resample it to the data's frequency."
                )
        joined = joined.filled()
        if joined.skipped is not None and joined.skipped[len(self)]:
            raise ValueError(
                f"{name} starts at {show(later.labels[0])}, {ending} with no date skipped, and "
                f"{show(joined.labels[len(self)])} is absent. Give skipped dates as rows of NaN."
            )
        return joined

    def describe_skips(self) -> str:
        """A sentence for errors about missing cells, whose cause may be a date that is absent."""
        if self.skipped is None or not self.skipped.any():
            return ""
        first = show(self.labels[int(self.skipped.argmax())])
        return f" The dates skip {first}, which counts as a row of NaN."


def _check_order(labels: "pd.Index", name: str) -> None:
    if labels.hasnans:
        raise ValueError(
            f"Row {labels.isna().argmax()} of {name} has no date. Drop it, or date it."
        )
    if not labels.is_unique:
        raise ValueError(
            f"The dates of {name} must rise from row to row, but "
            f"{show(labels[labels.duplicated()][0])} is repeated. If the rows belong to several "
            "series, give each a column or a frame of its own; if the clocks went back, give the "
            "dates their time zone; otherwise drop the repeats."
        )
    if not labels.is_monotonic_increasing:
        row = int((labels[1:] < labels[:-1]).argmax())
        raise ValueError(
            f"The dates of {name} must rise from row to row, but {show(labels[row + 1])} comes "
            f"after {show(labels[row])}. Sort the rows by date, as with .sort_index()."
        )
