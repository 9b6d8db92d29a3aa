"""Names for time zones, which a saved model needs in order to follow a local clock."""

import datetime
import zoneinfo
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_POPULOUS = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "Australia/Sydney",
)
"""Tried first, since zones that agree on the given dates may differ on later ones."""


def zone_with_offsets(utc: np.ndarray, offsets: np.ndarray) -> str | None:
    """A zone that has these offsets at these instants, both in microseconds; None if none has."""
    if (offsets == offsets[0]).all():
        return str(datetime.timezone(datetime.timedelta(microseconds=int(offsets[0]))))
    order = np.argsort(utc)
    changes = np.flatnonzero(np.diff(offsets[order]))
    rows = order[np.unique([0, *changes, *(changes + 1), len(utc) - 1])]
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    instants = [epoch + datetime.timedelta(microseconds=int(each)) for each in utc[rows]]
    wanted = [datetime.timedelta(microseconds=int(each)) for each in offsets[rows]]
    known = zoneinfo.available_timezones()
    for name in (*(each for each in _POPULOUS if each in known), *sorted(known)):
        zone = zoneinfo.ZoneInfo(name)
        pairs = zip(instants, wanted, strict=True)
        if all(instant.astimezone(zone).utcoffset() == offset for instant, offset in pairs):
            return name
    return None


def zone_name(stamps: "pd.DatetimeIndex") -> str:
    """A name that pandas accepts for the zone of these stamps."""
    name = getattr(stamps.tz, "key", None) or getattr(stamps.tz, "zone", None)
    if name:
        return str(name)
    utc = stamps.as_unit("us").asi8
    return zone_with_offsets(utc, stamps.tz_localize(None).as_unit("us").asi8 - utc) or "UTC"
