"""What the series' dates say of their seasons."""

import numpy as np
import torch

from torchvarma.data._panel import Member
from torchvarma.data._spacing import DAY, Spacing
from torchvarma.data._time import TimeAxis

_CYCLES = {
    ("month", 1): ("monthly", 12),
    ("month", 3): ("quarterly", 4),
    ("time", 7 * DAY): ("weekly", 52),
    ("time", DAY): ("daily", 7),
    ("time", DAY // 24): ("hourly", 24),
}


def spacing_of(member: Member) -> Spacing | None:
    return None if member.axis is None else member.axis.spacing


def usual_cycle(spacing: Spacing | None) -> tuple[str, int] | None:
    """The name of this frequency, and the period that its seasons most often have."""
    if spacing is None or spacing.unit == "number":
        return None
    return _CYCLES.get(("month" if spacing.unit == "month" else "time", spacing.step))


def own_period(member: Member, period: int) -> int:
    """`period`, less the closed times if it is a week or a day: 6 for 7, where Sundays are shut."""
    spacing = spacing_of(member)
    return period if spacing is None else max(int(spacing.rows_in_cycle(period)), min(period, 2))


def with_holidays_as_gaps(members: list[Member], period: int) -> list[Member]:
    """Seasons count rows, so after a holiday with no row a weekly cycle would be a day out."""
    filled: dict[int, TimeAxis] = {}
    changed = []
    for member in members:
        spacing = spacing_of(member)
        is_weekly = (
            spacing is not None
            and spacing.has_closures
            and 1 < own_period(member, period) == spacing.ticks_in_week
        )
        if is_weekly and member.axis is not None:
            old = member.axis
            if id(old) not in filled:
                filled[id(old)] = old.filled(holidays=True)
            new = filled[id(old)]
            if len(new) > len(old):
                places = np.searchsorted(new.readings.utc, old.readings.utc)[: len(member.values)]
                values = member.values.new_full((int(places[-1]) + 1,), torch.nan)
                values[torch.from_numpy(places).to(values.device)] = member.values
                member = member._replace(values=values, axis=new[: len(values)])
        changed.append(member)
    return changed
