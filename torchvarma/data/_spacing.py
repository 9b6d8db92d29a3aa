"""The grid on which a series is observed: its step, and the days and hours when it is open.

Everything here is integer arithmetic on `Readings`. A *tick* is a point of the grid, counted from
an origin; the closed hours of a market or a shop have no ticks.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

Array = np.ndarray

DAY = 86_400_000_000
"""In microseconds, like every reading of a date."""

_JITTER = 0.3
"""A reading may lie this share of a step off its tick, as when a holiday moves a weekly date."""
_LONGEST_CLOSURE = 14 * DAY
"""Where a calendar has closures, a longer absence is missing data and not a holiday."""
_LEAST_FILLED = 0.5
"""The share of a grid that readings must fill to be taken to lie on it."""
_LEAST_FILLED_IN_RUNS = 0.1
"""The same, where most readings are one step apart, so that the holes are a few long ones."""

Unit = Literal["month", "clock", "instant", "number"]


class Readings(NamedTuple):
    """Times as int64. The two differ only for dates in a time zone."""

    local: Array
    """What the clock on the wall shows; or, for an axis of numbers, the numbers."""
    utc: Array

    def at(self, rows: int | slice | Array) -> "Readings":
        return Readings(self.local[rows], self.utc[rows])


def months_of(local: Array) -> Array:
    return np.asarray(local).astype("M8[us]").astype("M8[M]").astype(np.int64)


def _weekdays_of(local: Array) -> Array:
    """Monday is 0. The epoch, 1 January 1970, was a Thursday."""
    return (local // DAY + 3) % 7


def nearest_steps(distance: Array, step: int) -> Array:
    return (distance + step // 2) // step


@dataclass(frozen=True)
class Spacing:
    unit: Unit
    """What the step counts: months, time on the local clock, elapsed time, or plain numbers."""
    step: int
    weekdays: tuple[int, ...] = ()
    """The open days, for a calendar with closures; otherwise empty."""
    times: tuple[int, ...] = ()
    """The open times of day, for a calendar with closures and a step under a day."""

    @property
    def has_closures(self) -> bool:
        """Whether an absent date may be a holiday, across which the series runs on unbroken."""
        return bool(self.weekdays)

    @property
    def ticks_in_week(self) -> int:
        return len(self.weekdays) * max(len(self.times), 1)

    def rows_in_cycle(self, period: float) -> float:
        """The open ticks in `period` steps, if those make one week or one day; or else `period`."""
        if self.has_closures and period * self.step == 7 * DAY:
            return self.ticks_in_week
        return len(self.times) if self.times and period * self.step == DAY else period

    def _distance(self, readings: Readings, origin: Readings) -> Array:
        if self.unit == "instant":
            return readings.utc - origin.utc
        return readings.local - origin.local

    def _snapped(self, readings: Readings, origin: Readings) -> Array:
        return origin.local + self.step * nearest_steps(readings.local - origin.local, self.step)

    def _open_ticks_before(self, local: Array) -> Array:
        """Counted from the Monday before the epoch."""
        weeks, weekday = np.divmod(local // DAY + 3, 7)
        days = weeks * len(self.weekdays) + np.searchsorted(self.weekdays, weekday)
        if not self.times:
            return days
        return days * len(self.times) + np.searchsorted(self.times, local % DAY)

    def ticks(self, readings: Readings, origin: Readings) -> Array:
        """The nearest tick to each reading."""
        if self.unit == "month":  # by whole quarters or years, so any day in one stands for it
            return months_of(readings.local) // self.step - months_of(origin.local) // self.step
        if self.has_closures:
            snapped = self._snapped(readings, origin)
            return self._open_ticks_before(snapped) - self._open_ticks_before(origin.local)
        return nearest_steps(self._distance(readings, origin), self.step)

    def holds(self, readings: Readings, origin: Readings) -> bool:
        """Whether each reading lies on a tick of its own."""
        if self.unit == "month":
            apart = np.diff(months_of(readings.local))
            return bool(((apart > 0) & (apart % self.step == 0)).all())
        distance = self._distance(readings, origin)
        off_grid = np.abs(distance - self.step * nearest_steps(distance, self.step))
        if off_grid.max() > (0 if self.unit == "number" else _JITTER * self.step):
            return False
        if self.has_closures:
            snapped = self._snapped(readings, origin)
            if not np.isin(_weekdays_of(snapped), self.weekdays).all():
                return False
            if self.times and not np.isin(snapped % DAY, self.times).all():
                return False
        return bool((np.diff(self.ticks(readings, origin)) > 0).all())

    def reading_at(self, ticks: Array, origin: Readings) -> Array:
        """The inverse of `ticks`: months for that unit, UTC for "instant", else local readings."""
        if self.unit == "month":
            return months_of(origin.local) + self.step * ticks
        if not self.has_closures:
            return (origin.utc if self.unit == "instant" else origin.local) + self.step * ticks
        times = np.array(self.times or [origin.local % DAY])
        days, slot = np.divmod(ticks + self._open_ticks_before(origin.local), len(times))
        weeks, weekday = np.divmod(days, len(self.weekdays))
        return (7 * weeks + np.array(self.weekdays)[weekday] - 3) * DAY + times[slot]

    def missing_after(self, readings: Readings, holidays: bool = False) -> Array:
        """How many rows are missing after each reading but the last; holidays count if asked."""
        absent = np.diff(self.ticks(readings, readings.at(0))) - 1
        if holidays or not self.has_closures:
            return absent
        within_one_day = np.diff(readings.local // DAY) == 0
        too_long = np.diff(readings.local) > _LONGEST_CLOSURE
        return np.where(within_one_day | too_long, absent, 0)


def _with_closures(spacing: Spacing, readings: Readings) -> Spacing:
    """The same grid, less the weekdays and the times of day that the readings keep avoiding."""
    if DAY % spacing.step:
        return spacing
    snapped = spacing._snapped(readings, readings.at(0))
    days = np.unique(snapped // DAY)
    seen = np.bincount(_weekdays_of(days * DAY), minlength=7)
    passed = np.bincount(_weekdays_of(np.arange(days[0], days[-1] + 1) * DAY), minlength=7)
    # One absence may be chance, unless it is a whole weekend.
    weekend_absent = not seen[5:].any() and passed[5:].all()
    closed = (seen == 0) & ((passed >= 2) | (weekend_absent & (np.arange(7) >= 5)))
    # An exchange may hold a rare session on a day when it is otherwise shut.
    rarely_open = (passed >= 8) & (seen < passed / 4) & (seen.max() > 0.75 * passed.max())

    slots = DAY // spacing.step
    times = np.unique(snapped % DAY)
    shut_at_night = len(days) >= 3 and len(times) < slots
    if not (closed.any() or rarely_open.any() or shut_at_night):
        return spacing
    return replace(
        spacing,
        weekdays=tuple(np.flatnonzero(~closed).tolist()),
        times=tuple(times.tolist()) if slots > 1 else (),
    )


def _monthly(readings: Readings) -> Spacing | None:
    months = months_of(readings.local)
    apart = np.diff(readings.local)
    if np.diff(months).min() < 1 or apart.min() < 25 * DAY:
        return None
    day_of_month = readings.local // DAY - months.astype("M8[M]").astype("M8[D]").astype(np.int64)
    at_month_end = months_of(readings.local + DAY) > months
    if not (apart % apart.min()).any() and np.ptp(day_of_month) > 0 and not at_month_end.all():
        return None  # a fixed step that is near a month, such as four weeks
    return Spacing("month", int(np.gcd.reduce(np.diff(months))))


def _candidates(readings: Readings, dated: bool) -> list[Spacing]:
    """The usual distance between readings, and the largest step that divides all distances."""
    zoned = bool((readings.local != readings.utc).any())
    clocks: list[tuple[Unit, Array]] = [("clock" if dated else "number", readings.local)]
    if zoned and np.diff(readings.utc).min() < 20 * DAY // 24:
        clocks.insert(0, ("instant", readings.utc))
    found = []
    for unit, values in clocks:
        apart = np.diff(values)
        if apart.min() <= 0:  # the hour that is repeated when clocks go back
            continue
        usual = int(np.sort(apart)[(len(apart) - 1) // 2])
        for step in dict.fromkeys([usual, int(np.gcd.reduce(apart))]):
            spacing = Spacing(unit, step)
            if spacing.holds(readings, readings.at(0)):
                found.append(_with_closures(spacing, readings) if unit == "clock" else spacing)
    return found


def filled_share(spacing: Spacing, readings: Readings) -> float:
    return len(readings.local) / (int(spacing.ticks(readings.at(-1), readings.at(0))) + 1)


def _is_filled(spacing: Spacing, readings: Readings) -> bool:
    ticks = spacing.ticks(readings, readings.at(0))
    in_runs = not spacing.has_closures and (np.diff(ticks) == 1).mean() >= 0.75
    least = _LEAST_FILLED_IN_RUNS if in_runs else _LEAST_FILLED
    return filled_share(spacing, readings) >= least


def infer_spacing(readings: Readings, *, dated: bool = True) -> Spacing | None:
    """The grid that rising readings fill best, or None if they fill none."""
    if len(readings.local) < 2:
        return None
    monthly = _monthly(readings) if dated else None
    grids = [monthly] if monthly else _candidates(readings, dated)
    grids = [each for each in grids if _is_filled(each, readings)]

    def rank(spacing: Spacing) -> tuple[int, float, bool]:
        exact = not (spacing._distance(readings, readings.at(0)) % spacing.step).any()
        return spacing.step, filled_share(spacing, readings), exact

    return max(grids, key=rank, default=None)


def lone_end(times: Array) -> int | None:
    """The place of a first or last time that lies far from all others, as a mistyped year does.

    Its distance must be ten usual steps, three times any other distance, and a twentieth of all.
    """
    apart = np.diff(times)
    if len(apart) < 5:
        return None
    least = max(3 * apart[1:-1].max(), (times[-1] - times[0]) / 20)
    if max(apart[0], apart[-1]) < least:
        return None
    least = max(least, 10 * np.median(apart))
    return len(apart) if apart[-1] >= least else 0 if apart[0] >= least else None
