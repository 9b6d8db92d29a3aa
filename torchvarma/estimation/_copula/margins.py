"""Quantile functions that are linear in the normal score, between the given levels and beyond.

So a forecast that is normal is reproduced exactly, tails included.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Tails(NamedTuple):
    """What past outcomes tell of each series beyond its quantiles. Each is (m,)."""

    lower_slope: Tensor
    """For a forecast whose quantiles are all equal, and so give no slope."""
    upper_slope: Tensor
    stops_at_zero: Tensor
    """Whether the series has been zero, and never below."""

    @classmethod
    def of(cls, quantiles: Tensor, knots: Tensor, target: Tensor) -> "Tails":
        """From sorted quantiles (windows, T, m, levels), their scores, and the outcomes."""
        is_flat = quantiles[..., 0] == quantiles[..., -1]
        excess = torch.where(is_flat, target - quantiles[..., 0], 0)

        def slope(beyond: Tensor, knot: Tensor) -> Tensor:
            """The mean excess of the outcomes, over that of a normal score past the knot."""
            density = (-knot.square() / 2).exp() / math.sqrt(2 * math.pi)
            of_score = density / torch.special.ndtr(-knot) - knot
            return (
                torch.where(beyond > 0, beyond, torch.nan).nanmean((0, 1)).nan_to_num(0) / of_score
            )

        lowest = target.nan_to_num(torch.inf).amin((0, 1))
        return cls(slope(-excess, -knots[0]), slope(excess, knots[-1]), lowest == 0)


class Margins(NamedTuple):
    """Each cell's quantile function, as points (knots, values) with one more at each end."""

    knots: Tensor
    """(levels + 2,)."""
    values: Tensor
    """(..., T, m, levels + 2)."""
    floor: Tensor
    """(..., T, m): the least value, or -inf."""

    @classmethod
    def of(cls, quantiles: Tensor, knots: Tensor, tails: Tails) -> "Margins":
        """A tail goes on as the last segment does or, if that is flat, as all of them do."""
        slopes = quantiles.diff() / knots.diff()
        overall = (quantiles[..., -1] - quantiles[..., 0]) / (knots[-1] - knots[0])

        def tail(last: Tensor, learned: Tensor) -> Tensor:
            return torch.where(last > 0, last, torch.where(overall > 0, overall, learned))

        below = quantiles[..., 0] - tail(slopes[..., 0], tails.lower_slope)
        above = quantiles[..., -1] + tail(slopes[..., -1], tails.upper_slope)
        return cls(
            knots=torch.cat([knots[:1] - 1, knots, knots[-1:] + 1]),
            values=torch.cat([below[..., None], quantiles, above[..., None]], -1),
            floor=torch.where(tails.stops_at_zero, quantiles[..., 0].clamp(max=0), -torch.inf),
        )

    def _at(self, index: Tensor) -> Tensor:
        return self.values.expand(*index.shape, -1).gather(-1, index[..., None])[..., 0]

    def values_of(self, scores: Tensor) -> Tensor:
        """For scores (..., T, m), which may have more leading axes."""
        segment = torch.bucketize(scores.contiguous(), self.knots[1:-1].contiguous())
        share = (scores - self.knots[segment]) / self.knots.diff()[segment]
        return torch.lerp(self._at(segment), self._at(segment + 1), share).maximum(self.floor)

    def scores_of(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest score that give each outcome.

        They differ where quantiles are equal, at the floor, and for a gap, which any score fits.
        """

        def inverse(segment: Tensor, if_flat: float) -> Tensor:
            start = self._at(segment)
            rise = self._at(segment + 1) - start
            score = self.knots[segment] + (target - start) / rise * self.knots.diff()[segment]
            return torch.where((rise > 0) & ~target.isnan(), score, if_flat)

        given = self.values[..., 1:-1]
        least = inverse((given < target[..., None]).sum(-1), -torch.inf)
        greatest = inverse((given <= target[..., None]).sum(-1), torch.inf)
        return least.masked_fill(target <= self.floor, -torch.inf), greatest
