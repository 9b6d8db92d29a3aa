"""The missing cells that autoregressive noise needs, as further entries of the state.

A row's whitened error involves the noise of the L rows before it. Where one of those cells is
missing, its noise is unknown. It then takes a *slot* of the state: an entry v with a standard
normal prior, which the row's potential divides out again, so that v is integrated over a flat
prior. A row has g slots, the most that any row needs. The unit of v is the cell's conditional
standard deviation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._engines.latent.system import Edges, LatentSystem
from torchvarma._systems.idiosyncratic import with_lags


class GapPattern(NamedTuple):
    """Each is (..., T, m)."""

    modelled: Tensor
    """The cells whose whitened error counts: the observed ones, and those that take a slot."""
    in_slots: Tensor
    age: Tensor | None
    """The rows since each series began, or None if all begin in the first row."""

    @classmethod
    def of(cls, system: LatentSystem, seen: Tensor, edges: Edges) -> "GapPattern":
        if not system.noise_lags:
            return cls(seen, torch.zeros_like(seen), None)
        so_far = seen.cumsum(-2)
        modelled = seen | (so_far < so_far[..., -1:, :]) | edges.trailing
        age = None
        # Noise that is stationary has the same law wherever it begins.
        if not (edges.leading or system.from_rest or system.noise_scale.shape[-2] > 1):
            has_begun = so_far > 0
            modelled = modelled & has_begun
            age = has_begun.cumsum(-2) - 1
        return cls(modelled, modelled & ~seen, age)


class Slots(NamedTuple):
    """The slots of each row and of the L rows before it. Each is (..., T, L + 1, g)."""

    series: Tensor
    """Which series has the slot."""
    unit: Tensor
    """What the slot's entry is multiplied by, to give that cell's noise. It is 0 if unused."""

    @classmethod
    def of(cls, in_slots: Tensor, taps: Tensor, count: int) -> "Slots":
        is_used, series = in_slots.to(taps.dtype).topk(count, -1)
        unit = is_used / gathered(taps[..., 0, :], series)
        lags = taps.shape[-2] - 1
        return cls(with_lags(series, lags), with_lags(unit, lags))


def gathered(x: Tensor, index: Tensor) -> Tensor:
    """x at these places of its last axis, with all other axes broadcast."""
    rank = max(x.dim(), index.dim())
    return x[(None,) * (rank - x.dim())].take_along_dim(index[(None,) * (rank - index.dim())], -1)
