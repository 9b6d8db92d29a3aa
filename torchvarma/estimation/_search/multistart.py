"""The search for the maximum: one start for each model, and more where that is not enough."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.curvature import DENSE_LIMIT
from torchvarma.estimation._search.feasibility import make_feasible
from torchvarma.estimation._search.local import Budget, Optimum, local_search, on_boundary
from torchvarma.estimation._search.pieces import searches_in_a_piece
from torchvarma.estimation._search.starts import default_start, regression_start, ridge_starts

_GROUP = 24
"""Further starts come in groups of this size, whose searches run together and compete."""
_RESUMPTIONS = 2
"""How often the highest search of a group goes on, as a new search, if it ran out of steps."""
_REGULAR_STEPS = 20
"""In a large sample of a well-identified model the regression start is near the maximum, and the
Gauss-Newton matrix near the Hessian, so the search is short. A longer one shows a flat or a bent
likelihood, which is the kind that has several modes."""


def _reorder_columns(problem: Problem, order: Tensor) -> Problem:
    prior = problem.prior and problem.prior._replace(
        variance=problem.prior.variance.gather(1, order)
    )
    y = problem.y.gather(3, order[:, None, None, :].expand_as(problem.y))
    return replace(problem, y=y, scale=problem.scale.gather(1, order), prior=prior)


def _reorder(at: Coefficients, order: Tensor) -> Coefficients:
    def both_ways(lags: Tensor) -> Tensor:
        rows = lags.gather(2, order[:, None, :, None].expand_as(lags))
        return rows.gather(3, order[:, None, None, :].expand_as(lags))

    linear = at.linear.gather(1, order[..., None].expand_as(at.linear))
    return Coefficients(
        both_ways(at.ar), both_ways(at.ma), both_ways(at.cov[:, None])[:, 0], linear
    )


def _resumed(problem: Problem, best: Optimum, budget: Budget) -> Optimum:
    for _ in range(_RESUMPTIONS):
        again = best.exhausted.nonzero().squeeze(1)
        if len(again) == 0:
            break
        before = best.take(again)
        after = local_search(problem.take(again), before.at, budget)
        best = best.put(again, before.replaced(after.value >= before.value, after))
    return best


def _best_of(problem: Problem, best: Optimum, found: Optimum, budget: Budget) -> Optimum:
    """Of `best`, and the searches `found`, which have the layout (starts, models).

    No value falls. A maximum is not given up for a search that will not settle: such a search is
    following a ridge without end, or closing in on a spike where AR and MA roots cancel.
    """
    models, own = len(problem), torch.arange(len(problem), device=best.value.device)
    values, converged = (x.unflatten(0, (-1, models)) for x in (found.value, found.converged))
    steps = best.steps + found.steps.unflatten(0, (-1, models)).sum(0)
    maximum = found.take(torch.where(converged, values, -torch.inf).argmax(0) * models + own)
    highest = found.take(values.argmax(0) * models + own)
    highest = highest.replaced(best.value > highest.value, best)
    highest = _resumed(problem, highest._replace(steps=steps), budget)
    best = best.replaced(maximum.converged & (maximum.value > best.value + 1e-6), maximum)
    wins = (highest.value > best.value + 1e-6) & (highest.converged | ~best.converged)
    return best.replaced(wins, highest)._replace(steps=highest.steps)


def _further_starts(problem: Problem, best: Optimum, group: int, budget: Budget) -> Optimum:
    numbers = range(1 + group * _GROUP, 1 + (group + 1) * _GROUP)
    models = torch.arange(len(problem), device=problem.y.device)
    for some in models.split(max(1, searches_in_a_piece(problem) // _GROUP)):
        plain = regression_start(problem.take(some), moving_average=False)
        each, held = problem.take(some.tile(_GROUP)), best.take(some)
        start = make_feasible(each, ridge_starts(plain, numbers))
        found = local_search(each, start, budget, to_beat=held.value)
        best = best.put(some, _best_of(problem.take(some), held, found, budget))
    return best


def _search(problem: Problem, starts: int | None, budget: Budget) -> Optimum:
    s = problem.structure
    best = local_search(problem, default_start(problem), budget)
    if starts == 1 or s.p + s.q == 0:
        return best
    if starts is not None:
        for group in range(math.ceil((starts - 1) / _GROUP)):
            best = _further_starts(problem, best, group, budget)
        return best
    if s.q == 0 or s.parameter_count > DENSE_LIMIT:
        return best
    regular = (
        best.converged & (best.steps <= _REGULAR_STEPS) & ~on_boundary(problem, best.at).any(1)
    )
    doubtful = (~regular).nonzero().squeeze(1)
    if len(doubtful) == 0:
        return best
    return best.put(
        doubtful, _further_starts(problem.take(doubtful), best.take(doubtful), 0, budget)
    )


def find_maximum(problem: Problem, starts: int | None, budget: Budget) -> Optimum:
    """For each model of a problem that fits in memory."""
    s = problem.structure
    if s.q == 0 or s.is_restricted or s.dim == 1:
        return _search(problem, starts, budget)
    # Which mode is found depends on the starts and on rounding. Ordering the series by a statistic
    # of their own makes both independent of the order in which they were given.
    series = problem.filled.movedim(3, 1).contiguous()
    order = (series[..., 1:] * series[..., :-1]).flatten(2).sum(-1).argsort(dim=1, stable=True)
    found = _search(_reorder_columns(problem, order), starts, budget)
    return found._replace(at=_reorder(found.at, order.argsort(1)))
