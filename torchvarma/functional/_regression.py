"""The part of a series' mean that moves: trend, seasons and exogenous inputs."""

import math

import torch
from torch import Tensor

from torchvarma._kernels.linear import autoregress
from torchvarma._runtime import widen
from torchvarma._seasons import Seasonal, waves
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.likelihood import solve
from torchvarma.data._calendar import Clock


def _waves(season: Tensor, harmonics: dict[float, int]) -> Tensor:
    columns = []
    for period, harmonic, is_sine in waves(harmonics):
        angle = widen(season * harmonic) % period * (2 * math.pi / period)
        columns.append(angle.sin() if is_sine else angle.cos())
    return torch.stack(columns, -1)


def calendar(
    steps: int, trend: int, seasonal: Seasonal, like: Tensor, clock: Clock | None = None
) -> Tensor:
    """(..., steps, k): t, ..., t^trend, then the seasons' terms.

    For one period these contrast each season with the last; for several they are cosines and sines.
    Without a clock, t counts the rows from 0.
    """
    if clock is None:
        t = season = torch.arange(steps, device=like.device)
    else:
        t, season = (torch.as_tensor(each, device=like.device) for each in clock)
    powers = widen(t).unsqueeze(-1) ** torch.arange(1, trend + 1, device=like.device)
    if not isinstance(seasonal, int):
        return torch.cat([powers, _waves(season, seasonal)], -1)
    if seasonal < 2:
        return powers
    season = season.unsqueeze(-1) % seasonal
    dummies = season == torch.arange(seasonal - 1, device=like.device)
    return torch.cat([powers, widen(dummies) - widen(season == seasonal - 1)], -1)


def moving_mean(
    ar: Tensor, terms: Tensor, term_coef: Tensor, exog: Tensor | None, exog_coef: Tensor
) -> Tensor:
    """term_coef terms[t] + Phi(B)^-1 exog_coef x[t], from rest."""
    moved = terms @ widen(term_coef).mT
    if exog is None:
        return moved
    return moved + autoregress(widen(exog) @ widen(exog_coef).mT, widen(ar))


def steady_response(ar: Tensor, exog_coef: Tensor, level: Tensor) -> Tensor:
    """Phi(1)^-1 exog_coef level: where the series settle under constant inputs."""
    push = widen(exog_coef) @ widen(level).unsqueeze(-1)
    return solve(eye_like(push, ar.shape[-1]) - widen(ar).sum(-3), push).squeeze(-1)
