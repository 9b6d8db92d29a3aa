"""Finds a few extreme errors that dominate a series' innovation variance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._bijections.shrink import radius_without_wait
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.regressions import innovations

_EXTREME = 10.0
"""In robust standard deviations. Heavy tails alone seldom reach it."""
_LARGEST_SHARE = 0.02
_LEAST_INFLATION = 1.5
_NORMAL_MEDIAN = 0.6745
"""The median size of a standard normal number."""
_NAMED = 4


class Outliers(NamedTuple):
    """Of the worst affected series of one model."""

    column: int
    cells: list[tuple[int, int]]
    """The sequence and row of the largest few, in order."""
    total: int
    inflation: float
    """The errors' standard deviation, over that without the outliers."""


def find_outliers(problem: Problem, at: Coefficients) -> dict[int, Outliers]:
    """By the model's place in the problem."""
    steps = problem.y.shape[2]
    time = torch.arange(steps, device=problem.y.device)[:, None]
    # The errors are computed from rest, so with an MA part the first ones are wrong for a while.
    s = problem.structure
    decay = radius_without_wait(-at.assembled(s).ma)
    settling = (math.log(1e-3) / decay.log()).nan_to_num(0).clamp(0, steps / 4)
    first = s.degrees[0] + settling[:, None, None, None]
    counted = (time >= first) & (time < problem.lengths[..., None, None]) & ~problem.y.isnan()
    return outliers_among(innovations(problem, at)[1], counted)


def outliers_among(errors: Tensor, counted: Tensor) -> dict[int, Outliers]:
    """For errors (models, sequences, T, m), of which those marked count."""
    steps = errors.shape[2]
    sizes = torch.where(counted, errors.abs(), 0).flatten(1, 2)
    cells = counted.sum((1, 2))
    squares = sizes.square().sum(1)
    # So few errors can hold so much of the variance only if the largest is this large.
    least = (1 - _LEAST_INFLATION**-2) / _LARGEST_SHARE * squares / cells
    suspects = (sizes.amax(1).square() > least).any(1).nonzero().squeeze(1)
    if len(suspects) == 0:
        return {}
    sizes = sizes[suspects]
    cells = cells[suspects]
    squares = squares[suspects]
    ordered, places = sizes.sort(1, descending=True)
    spread = ordered.gather(1, (cells // 2).unsqueeze(1)) / _NORMAL_MEDIAN
    extreme = sizes > _EXTREME * spread
    totals = extreme.sum(1)
    inflation = (squares / torch.where(extreme, 0, sizes).square().sum(1)).sqrt().nan_to_num(0, 0)
    worst, column = torch.where(totals <= _LARGEST_SHARE * cells, inflation, 0).max(1)
    largest = places[:, :_NAMED].take_along_dim(column[:, None, None], 2).squeeze(2)
    table = torch.cat(
        [suspects[:, None], column[:, None], totals.gather(1, column[:, None]), largest], 1
    )
    return {
        model: Outliers(series, sorted(divmod(row, steps) for row in rows[:total]), total, ratio)
        for (model, series, total, *rows), ratio in zip(table.tolist(), worst.tolist(), strict=True)
        if ratio >= _LEAST_INFLATION
    }
