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


class _Tried(NamedTuple):
    """Screened candidates, one to a row."""

    series: Array
    orders: Array
    fits: Fits
    score: Array

    @classmethod
    def join(cls, parts: list["_Tried"]) -> "_Tried":
        series, orders, fits, score = zip(*parts, strict=True)
        whole = Fits(*map(torch.cat, zip(*fits, strict=True)))
        return cls(np.concatenate(series), np.concatenate(orders), whole, np.concatenate(score))

    def take(self, index: Array) -> "_Tried":
        fits = self.fits.take(torch.from_numpy(index).to(self.fits.value.device))
        return _Tried(self.series[index], self.orders[index], fits, self.score[index])

    def ranks(self) -> Array:
        """Each candidate's place among those of its series, from 0 for the best."""
        order = np.lexsort([self.score, self.series])
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order)) - np.searchsorted(
            self.series[order], self.series[order]
        )
        return ranks


def _cost(criterion: str, orders: Array, rows: Array) -> Array:
    """What the criterion adds to -2 log L.

    It is infinite where there are too few rows for it, unless the model has no lags.
    """
    count = orders.sum(1) + 1
    spare = rows - count - 1
    costs = {
        "aic": 2 * count,
        "aicc": 2 * count + 2 * count * (count + 1) / spare.clip(1),
        "bic": count * np.log(rows.clip(1)),
    }
    return np.where((spare > 0) | ~orders[:, :4].any(1), costs[criterion], np.inf)


def _scores(fits: Fits, orders: Array, costs: Array, layout: Layout) -> Array:
    """The criterion; infinite for a fit that failed, or that has a root too near the circle."""
    factors = fits.lags.split(list(layout.largest[:4]), 1)
    radii = [
        radius_without_wait(sign * lags[:, :order, None, None])
        for sign, lags, order in zip((1, 1, -1, -1), factors, orders.max(0), strict=False)
    ]
    is_inside = (torch.stack(radii) < _LARGEST_RADIUS).all(0).numpy(force=True)
    return np.where(is_inside, costs - 2 * fits.value.numpy(force=True), np.inf)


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


def _screen(
    base: Problem, layout: Layout, least: Array, most: Array, criterion: str, progress: Progress
) -> _Tried:
    """Every candidate that the rounds meet, between each series' `least` and `most` orders."""
    count = len(base)
    device = base.y.device
    rows = base.rows.numpy(force=True)
    best_fits = layout.white_noise(base.scale)
    best_score = np.full(count, np.inf)
    grid = (count, *np.add(layout.largest, 1))
    seen = np.empty(0, np.int64)
    rounds: list[_Tried] = []
    series = np.arange(count).repeat(len(_FIRST))
    candidates = np.tile(_FIRST, (count, 1)).clip(least[series], most[series])
    budget = Budget(_SCREENING_STEPS, progress, is_rough=True, tolerance=_SCREENING)
    while True:
        cells = np.ravel_multi_index((series, *candidates.T), grid)
        cells, first = np.unique(cells, return_index=True)
        new = first[~np.isin(cells, seen)]
        seen = np.union1d(seen, cells)
        if len(new) == 0:
            return _Tried.join(rounds)
        series = series[new]
        candidates = candidates[new]
        start = best_fits.take(torch.from_numpy(series).to(device))
        costs = _cost(criterion, candidates, rows[series])
        goal = np.where(np.isfinite(costs), costs - best_score[series].clip(max=1e300), np.inf) / 2
        fits = fit_candidates(base, layout, series, candidates, start, budget, goal)
        tried = _Tried(series, candidates, fits, _scores(fits, candidates, costs, layout))
        rounds.append(tried)

        is_better = (tried.ranks() == 0) & (tried.score < best_score[series])
        moved = tried.take(np.flatnonzero(is_better))
        best_score[moved.series] = moved.score
        best_fits = best_fits.put(torch.from_numpy(moved.series).to(device), moved.fits)

        series = moved.series.repeat(len(_MOVES))
        candidates = moved.orders.repeat(len(_MOVES), 0) + np.tile(_MOVES, (len(moved.series), 1))
        allowed = ((candidates >= least[series]) & (candidates <= most[series])).all(1)
        series = series[allowed]
        candidates = candidates[allowed]


def _finish(
    base: Problem, layout: Layout, tried: _Tried, criterion: str, progress: Progress
) -> _Tried:
    """Give each series' best candidate its last digits.

    A root may then pass the limit that the rough fit kept. Such a series tries its next two
    candidates, then the next four, and so on. White noise is among them, and has no roots.
    """
    rows = base.rows.numpy(force=True)
    ranks = tried.ranks()
    is_open = np.ones(len(base), bool)
    finished = []
    first = 0
    while (turn := is_open[tried.series] & (ranks >= first) & (ranks <= 2 * first)).any():
        series, orders, start, _ = tried.take(np.flatnonzero(turn))
        fits = fit_candidates(base, layout, series, orders, start, Budget(_FINAL_STEPS, progress))
        score = _scores(fits, orders, _cost(criterion, orders, rows[series]), layout)
        finished.append(_Tried(series, orders, fits, score))
        is_open[series[score < np.inf]] = False
        first = 2 * first + 1
    every = _Tried.join(finished)
    best = np.flatnonzero(every.ranks() == 0)
    return every.take(best[every.series[best].argsort()])


def search(
    base: Problem,
    layout: Layout,
    must_have_constant: Array,
    may_have_constant: Array,
    criterion: str,
    progress: Progress,
) -> Chosen:
    most = _limits(layout, base.rows.numpy(force=True), may_have_constant)
    least = np.zeros_like(most)
    least[:, -1] = must_have_constant
    tried = _screen(base, layout, least, most, criterion, progress)
    usable = np.flatnonzero((tried.score < np.inf) | ~tried.orders[:, :4].any(1))
    best = _finish(base, layout, tried.take(usable), criterion, progress)
    return Chosen(best.orders, best.fits, best.score)
