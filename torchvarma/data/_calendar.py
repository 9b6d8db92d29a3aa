"""What a model remembers of its time axis, so that its trend and seasons follow the dates."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchvarma._seasons import Seasonal, shortest_period
from torchvarma.data._spacing import DAY, Readings, Spacing, nearest_steps
from torchvarma.data._time import TimeAxis, show

Array = np.ndarray


class Clock(NamedTuple):
    """Each row's place in time, as integers that are 0 at the model's origin."""

    elapsed: Array
    """The t of the trend."""
    season: Array
    """Its remainder by the period is the row's season."""


@dataclass(frozen=True)
class Calendar:
    first: str
    """The label of the origin, for messages."""
    local: int
    """The origin's readings."""
    utc: int
    spacing: Spacing | None
    zone: str | None = None
    period: str | None = None
    """The frequency, if the labels were periods."""
    rows_before: int | None = None
    """Set for a model that recorded its first date alone. It counts rows, from this many after."""

    @classmethod
    def starting(cls, axis: TimeAxis) -> "Calendar":
        """With its origin at the axis's first row."""
        local, utc = axis.readings.at(0)
        first = show(axis.labels[0])
        return cls(first, int(local), int(utc), axis.spacing, axis.zone, axis.period)

    def to_plain(self) -> dict[str, Any]:
        """For `metadata`, which holds plain values alone."""
        return {key: value for key, value in asdict(self).items() if value is not None}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Calendar":
        spacing = plain.get("spacing")
        if spacing is not None:
            weekdays = tuple(spacing["weekdays"])
            times = tuple(spacing["times"])
            spacing = Spacing(spacing["unit"], spacing["step"], weekdays, times)
        return cls(**{**plain, "spacing": spacing})

    @classmethod
    def from_first_date(cls, start: str, rows_before: int) -> "Calendar":
        import pandas as pd

        stamp = pd.Timestamp(start.split("/")[0])  # a week is written "first day/last day"
        axis = TimeAxis.as_given(pd.DatetimeIndex([stamp]), "start")
        return replace(cls.starting(axis), zone=None, rows_before=rows_before)

    def _comparable(self, axis: TimeAxis) -> tuple[Readings, Readings]:
        """The axis's readings and the origin's, whether each is a period, a date or an instant."""
        import pandas as pd

        readings = axis.readings
        origin = Readings(np.array(self.local), np.array(self.utc))
        if axis.period is not None:
            containing = pd.DatetimeIndex([np.datetime64(self.local, "us")]).to_period(axis.period)
            return readings, TimeAxis(containing, True).readings.at(0)
        if self.period is not None and axis.is_dated:
            periods = axis.stamps.tz_localize(None).to_period(self.period)
            return TimeAxis(periods, True).readings, origin
        if self.rows_before is not None and axis.is_dated:
            # Such a model took naive dates as they stood, and other dates as instants.
            values = readings.utc if axis.labels.tz is None else readings.local
            if axis.spacing is None or axis.spacing.unit != "instant":
                return Readings(values, values), origin
        elif axis.zone != self.zone:  # with no common zone, the wall clocks are compared
            return Readings(readings.local, readings.local), Readings(origin.local, origin.local)
        return readings, origin

    def _on_grid(self, axis: TimeAxis) -> tuple[Spacing, Readings, Readings] | None:
        spacing = axis.spacing if self.rows_before is not None else self.spacing
        if spacing is None or axis.is_dated == (spacing.unit == "number"):
            return None
        readings, origin = self._comparable(axis)
        if (
            spacing.unit == "clock"
            and spacing.step % DAY == 0
            and not spacing.holds(readings, origin)
        ):
            moved = origin.local - origin.local % DAY + readings.local[0] % DAY  # the day decides
            origin = Readings(moved, moved)
        return (spacing, readings, origin) if spacing.holds(readings, origin) else None

    def ticks(self, axis: TimeAxis) -> Array | None:
        """Each row's distance from the origin, in steps; None if the axis is off the grid."""
        found = self._on_grid(axis)
        return None if found is None else found[0].ticks(*found[1:])

    def _starts_at_origin(self, axis: TimeAxis) -> bool:
        readings, origin = self._comparable(axis)
        return bool(readings.utc[0] == origin.utc)

    def _refuse(self, axis: TimeAxis, cause: str) -> ValueError:
        return ValueError(
            f"The model's trend and seasons count from {self.first}, and y starts at "
            f"{show(axis.labels[0])}, but {cause}. Pass data with the dates that it was fitted to, "
            "from the same first date."
        )

    def clock(self, axis: TimeAxis, seasonal: int) -> Clock:
        """Raises ValueError if the axis cannot be placed."""
        rows = np.arange(len(axis))
        found = self._on_grid(axis)
        if found is None:
            if self.rows_before is not None or (
                self.spacing is None and self._starts_at_origin(axis)
            ):
                return Clock(rows, rows)
            raise self._refuse(axis, "the two do not lie on one regular grid of dates")
        spacing, readings, origin = found
        ticks = spacing.ticks(readings, origin)
        if self.rows_before is not None:
            rows += ticks[0] - self.rows_before
            return Clock(rows, rows)
        if seasonal < 2:
            return Clock(ticks, ticks)
        cycle = seasonal * spacing.step
        if spacing.unit == "instant" and (cycle % DAY == 0 or DAY % cycle == 0):
            # People keep to the wall clock, so a daily or weekly season moves when it changes.
            return Clock(ticks, nearest_steps(readings.local - origin.local, spacing.step))
        if spacing.has_closures and 2 * spacing.ticks_in_week % seasonal:
            # A period such as 21 or 252 trading days counts the days on which there was trade.
            if ticks[0] != 0:
                raise self._refuse(axis, f"seasonal={seasonal} counts open days, not weekdays")
            return Clock(ticks, rows)
        return Clock(ticks, ticks)


def calendars_of(axes: Sequence[TimeAxis], pooled: bool) -> list[Calendar]:
    """One for each axis or, if they share a model, one for all. Empty if any is not of time."""
    if not axes or not all(axis.is_time for axis in axes):
        return []
    if not pooled:
        return [Calendar.starting(axis) for axis in axes]
    earliest = min(axes, key=lambda axis: axis.readings.utc[0])
    return [replace(Calendar.starting(earliest), spacing=max(axes, key=len).spacing)]


def remembered(metadata: Mapping[str, Any]) -> list[Calendar]:
    """The calendars in a model's metadata: none, one, or one for each model of a batch."""
    if "calendars" in metadata:
        return [Calendar.from_plain(each) for each in metadata["calendars"]]
    if metadata.get("start"):
        differenced = any("diff" in kind for kind in metadata.get("transform") or ())
        return [Calendar.from_first_date(metadata["start"], int(differenced))]
    return []


def read_clocks(
    calendars: Sequence[Calendar], axes: Sequence[TimeAxis], rows: int, seasonal: Seasonal
) -> Clock | None:
    """`(rows,)` for one axis and one calendar, else `(sequences, rows)`. None if y is undated.

    Rows past an axis's end continue it.
    """
    if not axes or not all(axis.is_time for axis in axes):
        return None
    calendars = calendars or calendars_of(axes, pooled=False)
    count = max(len(calendars), len(axes))
    if {len(calendars), len(axes)} - {1, count}:
        raise ValueError(f"y has {len(axes)} sequences, for a batch of {len(calendars)} models.")
    clocks = []
    for i in range(count):
        axis = axes[i % len(axes)][:rows]
        clock = calendars[i % len(calendars)].clock(
            axis.continued(rows - len(axis)) or axis, shortest_period(seasonal)
        )
        more = np.arange(1, rows - len(clock.elapsed) + 1)
        clocks.append(np.concatenate([clock, np.array(clock)[:, -1:] + more], 1))
    return Clock(*(clocks[0] if count == 1 else np.stack(clocks, 1)))
