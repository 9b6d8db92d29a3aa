"""The polynomials within the lags that a search moves.

A seasonal model's `ar` and `ma` each stack two factors, and the term that owns `ar` may keep more
than stable lags in it. The stable region is that of each factor alone.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Literal

import torch
from torch import Tensor

from torchvarma._arrays import Values
from torchvarma._bijections.shrink import radius_without_wait
from torchvarma._terms.lags import SIGNS
from torchvarma.estimation._problem import Structure

__all__ = ["PARTS", "SIGNS", "factors", "map_factors", "radius", "split", "with_factors"]

Part = Literal["ar", "ma"]
PARTS: tuple[Part, Part] = ("ar", "ma")


def split(s: Structure, part: Part, lags: Values) -> tuple[Values, Values]:
    """The ordinary lags, and the seasonal ones."""
    order = s.orders[PARTS.index(part)]
    return lags[..., :order, :, :], lags[..., order:, :, :]


def factors(s: Structure, part: Part, lags: Tensor) -> list[Tensor]:
    """The lags of each polynomial that must be stable, or invertible. Empty ones are left out."""
    stable = s.lags.stable_part(lags) if part == "ar" else lags
    halves = split(s, part, stable) if s.season.period else (stable,)
    return [each for each in halves if each.shape[-3]]


def with_factors(s: Structure, part: Part, lags: Tensor, new: Sequence[Tensor]) -> Tensor:
    """The inverse of `factors`."""
    if not new:
        return lags
    stable = new[0] if len(new) == 1 else torch.cat(list(new), -3)
    return s.lags.with_stable_part(lags, stable) if part == "ar" else stable


def map_factors(
    s: Structure, part: Part, lags: Tensor, function: Callable[[Tensor], Tensor]
) -> Tensor:
    return with_factors(s, part, lags, [function(each) for each in factors(s, part, lags)])


def radius(s: Structure, part: Part, lags: Tensor) -> Tensor:
    """The largest of the factors' own."""
    sizes = [radius_without_wait(SIGNS[part] * each) for each in factors(s, part, lags)]
    return reduce(torch.maximum, sizes) if sizes else lags.new_zeros(lags.shape[:-3])
