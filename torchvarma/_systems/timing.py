"""Where the rows of a batch begin anew, and how far apart they lie in time."""

from typing import NamedTuple

import torch
from torch import Tensor

SHORTEST_STEP = 1e-12
LONGEST_STEP = 1e6
"""A time step is clamped to these, far past any effect, so that no square overflows."""


class Timing(NamedTuple):
    """Each is (batch, T), or None."""

    resets: Tensor | None = None
    """Boolean: whether the state is zeroed before the row."""
    dt: Tensor | None = None
    """The time since the row before, in the recurrence's dtype."""

    @property
    def is_regular(self) -> bool:
        return self.resets is None and self.dt is None


REGULAR = Timing()


def unless_reset(x: Tensor, resets: Tensor | None) -> Tensor:
    """x (batch, T, ...), with zeros in the rows that follow a reset."""
    if resets is None:
        return x
    return torch.where(resets[(..., *(None,) * (x.dim() - resets.dim()))], 0, x)


def scan_with_resets(transition: Tensor, shifts: Tensor, start: Tensor, resets: Tensor) -> Tensor:
    """The states s[t] = s[t-1] transition + shifts[t], where s[t-1] is zero at a reset.

    The shapes are (heads, n, n), (heads, batch, T, n), (heads, batch, n) and (batch, T). It scans
    pairs of rows by the squared transition, and then fills in the rows between.
    """
    carried = torch.where(resets[:, :1], 0, start @ transition).unsqueeze(2)
    shifts = torch.cat([shifts[:, :, :1] + carried, shifts[:, :, 1:]], 2)
    return _scan_pairs(transition, shifts, resets)


def _carried(states: Tensor, transition: Tensor, resets: Tensor) -> Tensor:
    moved = (states.flatten(1, 2) @ transition).view_as(states)
    return torch.where(resets.unsqueeze(-1), 0, moved)


def _scan_pairs(transition: Tensor, shifts: Tensor, resets: Tensor) -> Tensor:
    steps = shifts.shape[2]
    if steps == 1:
        return shifts
    if steps % 2:
        shifts = torch.nn.functional.pad(shifts, (0, 0, 0, 1))
        resets = torch.cat([resets, resets[:, :1]], 1)
    first, second = shifts.unflatten(2, (-1, 2)).unbind(3)
    at_first, at_second = resets.unflatten(1, (-1, 2)).unbind(2)
    pairs = second + _carried(first, transition, at_second)
    odd = _scan_pairs(transition @ transition, pairs, at_first | at_second)
    even = first + _carried(
        torch.nn.functional.pad(odd[:, :, :-1], (0, 0, 1, 0)), transition, at_first
    )
    return torch.stack([even, odd], 3).flatten(2, 3)[:, :, :steps]
