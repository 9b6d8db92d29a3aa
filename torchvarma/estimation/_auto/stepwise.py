"""The stepwise search of Hyndman and Khandakar (2008), for many series in step.

Each round fits every untried neighbour of each series' best model, from that model's estimate. A
series is done when no neighbour has a lower criterion.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchvarma._bijections.shrink import radius_without_wait
from torchvarma._progress import Progress
from torchvarma.estimation._auto.candidates import Fits, Layout, Orders, fit_candidates
from torchvarma.estimation._problem import Problem
from torchvarma.estimation._search.local import Budget
from torchvarma.estimation._search.optimizer import Tolerance

Array = np.ndarray

CRITERIA = ("aicc", "aic", "bic")

_FIRST = np.array(
    [
        Orders(0, 0, 0, 0, 1),
        Orders(0, 0, 0, 0, 0),
        Orders(1, 1, 0, 0, 1),
        Orders(0, 0, 1, 1, 1),
        Orders(2, 1, 2, 1, 1),
    ]
)
_MOVES = np.array(
    [
        *(Orders(a, 0, b, 0, 0) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b),
        *(Orders(0, a, 0, b, 0) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b),
        Orders(0, 0, 0, 0, -1),
        Orders(0, 0, 0, 0, 1),
    ]
)
_LARGEST_RADIUS = 0.99
"""A candidate with a root nearer the circle is passed over. Such a root mimics a difference, or
undoes one, and its forecasts are erratic."""
_SCREENING = Tolerance(promise=1e-2, stall=1e-2)
"""Criteria are compared to about this, and the chosen models are then given their last digits."""
_SCREENING_STEPS = 40
_FINAL_STEPS = 200


class Chosen(NamedTuple):
    orders: Array
    """(series, 5), with the columns of `Orders`."""
    fits: Fits
    score: Array
    """The criterion, of the standardised series."""


def _cost(criterion: str, orders: Array, rows: Array) -> Array:
    """What the criterion adds to -2 log L; infinite where there are too few rows for it."""
    count = orders.sum(1) + 1
    spare = rows - count - 1
    costs = {
        "aic": 2 * count,
        "aicc": 2 * count + 2 * count * (count + 1) / spare.clip(1),
        "bic": count * np.log(rows.clip(1)),
    }
    return np.where(spare > 0, costs[criterion], np.inf)


def _is_well_inside(fits: Fits, layout: Layout) -> Array:
    signs = (1, 1, -1, -1)
    radii = [
        radius_without_wait(sign * lags[..., None, None])
        for sign, lags in zip(signs, fits.lags.split(list(layout.largest[:4]), 1), strict=True)
    ]
    return (torch.stack(radii) < _LARGEST_RADIUS).all(0).numpy(force=True)


def _limits(layout: Layout, rows: Array, has_constant: Array) -> Array:
    """Each series' largest orders: a third of its rows or cycles, and no lag as long as a cycle."""
    cycles = rows // (3 * layout.period)
    limits = np.stack([rows // 3, cycles, rows // 3, cycles, has_constant], 1)
    limits[:, [0, 2]] = np.where(
        cycles[:, None] * (layout.period > 1),
        limits[:, [0, 2]].clip(max=layout.period - 1),
        limits[:, [0, 2]],
    )
    return np.minimum(limits, layout.largest)


def search(
    base: Problem, layout: Layout, has_constant: Array, criterion: str, progress: Progress
) -> Chosen:
    """`has_constant` says which series may have one."""
    count = len(base)
    device = base.y.device
    rows = base.rows.numpy(force=True)
    limits = _limits(layout, rows, has_constant)
    fits = layout.white_noise(base.scale)
    orders = np.zeros((count, len(Orders._fields)), np.int64)
    score = np.full(count, np.inf)
    grid = np.add(layout.largest, 1)
    tried = np.zeros((count, grid.prod()), bool)
    series = np.arange(count).repeat(len(_FIRST))
    candidates = np.minimum(np.tile(_FIRST, (count, 1)), limits[series])
    budget = Budget(_SCREENING_STEPS, progress, is_rough=True, tolerance=_SCREENING)
    while True:
        cells = series * grid.prod() + np.ravel_multi_index(tuple(candidates.T), grid)
        cells, first = np.unique(cells, return_index=True)
        new = first[~tried.flat[cells]]
        tried.flat[cells] = True
        if len(new) == 0:
            break
        series = series[new]
        candidates = candidates[new]
        start = fits.take(torch.from_numpy(series).to(device))
        costs = _cost(criterion, candidates, rows[series])
        goal = np.where(np.isfinite(costs), costs - score[series].clip(max=1e300), np.inf) / 2
        found = fit_candidates(base, layout, series, candidates, start, budget, goal)
        scores = costs - 2 * found.value.numpy(force=True)
        scores = np.where(_is_well_inside(found, layout), scores, np.inf)

        ranked = np.lexsort([scores, series])
        leaders = ranked[np.unique(series[ranked], return_index=True)[1]]
        leaders = leaders[scores[leaders] < score[series[leaders]]]
        moved = series[leaders]
        orders[moved] = candidates[leaders]
        score[moved] = scores[leaders]
        fits = fits.put(
            torch.from_numpy(moved).to(device), found.take(torch.from_numpy(leaders).to(device))
        )

        series = moved.repeat(len(_MOVES))
        candidates = orders[series] + np.tile(_MOVES, (len(moved), 1))
        allowed = ((candidates >= 0) & (candidates <= limits[series])).all(1)
        series = series[allowed]
        candidates = candidates[allowed]
    fits = fit_candidates(
        base, layout, np.arange(count), orders, fits, Budget(_FINAL_STEPS, progress)
    )
    return Chosen(orders, fits, _cost(criterion, orders, rows) - 2 * fits.value.numpy(force=True))
