"""Further starts, along the likelihood's ridge."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvarma._systems.doubling import eye_like
from torchvarma.estimation._problem import Coefficients, Structure
from torchvarma.estimation._search.factors import PARTS, SIGNS, split, with_factors

_COMMON_ROOTS = (-0.95, 0.0, 0.5, 0.8, 0.97, 0.97)
"""Most modes have a root near 1, from a slow trend or from differencing, so many starts do too."""
_NOISE = 0.02


def _times_factor(lags: Tensor, factor: Tensor, sign: int) -> Tensor:
    """The lags of (I - factor B) (I - sign lags(B)), less the last."""
    earlier = torch.cat(
        [-sign * eye_like(lags).expand_as(lags[..., :1, :, :]), lags[..., :-1, :, :]], -3
    )
    return lags - factor.unsqueeze(-3) @ earlier if lags.shape[-3] else lags


@lru_cache(maxsize=32)
def _draws(dim: int, lags: int, numbers: range) -> np.ndarray:
    """For each start: the ordinary and the seasonal common factor, and noise for each lag."""
    roots = torch.tensor(_COMMON_ROOTS, dtype=torch.float64, device="cpu")
    drawn = []
    for number in numbers:
        options: dict[str, Any] = {
            "generator": torch.Generator().manual_seed(number),
            "device": "cpu",
        }
        ordinary = roots[torch.randint(len(roots), (dim,), **options)]
        noise = _NOISE * torch.randn(lags, dim, dim, dtype=torch.float64, **options)
        seasonal = roots[torch.randint(len(roots), (dim,), **options)]
        drawn.append(torch.cat([ordinary.diag()[None], seasonal.diag()[None], noise]))
    return torch.stack(drawn).numpy()


def ridge_starts(s: Structure, plain: Coefficients, numbers: range) -> Coefficients:
    """Starts with these numbers for each model, as (starts models, ...), from its VAR estimate.

    A factor common to both sides leaves the process unchanged, so these lie along the likelihood's
    ridge, where its other modes are. Each series gets its own root, and noise leaves the ridge.
    A start depends on its number alone, so that asking for more keeps those that there were.
    """
    drawn = torch.from_numpy(_draws(s.dim, s.p + s.q, numbers))
    common, *noises = drawn.to(plain.ar).unsqueeze(1).split([2, s.p, s.q], 2)
    lags = []
    for part, own, noise in zip(PARTS, plain, noises, strict=False):
        halves = zip(split(s, part, own), split(s, part, noise), common.unbind(2), strict=True)
        moved = torch.cat([_times_factor(x, root, SIGNS[part]) + e for x, e, root in halves], -3)
        lags.append(with_factors(s, part, own, [moved]))
    rest = (x.expand(len(numbers), *x.shape) for x in (plain.cov, plain.linear))
    return Coefficients(*(x.flatten(0, 1) for x in (*lags, *rest)))
