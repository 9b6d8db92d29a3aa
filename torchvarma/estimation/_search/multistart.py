"""The search for the maximum: one start for each model, and more where that is not enough."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchvarma._runtime import known
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.curvature import DENSE_LIMIT, largest_variance
from torchvarma.estimation._search.dummies import has_few_gaps, with_dummies, without_dummies
from torchvarma.estimation._search.feasibility import make_feasible
from torchvarma.estimation._search.local import Budget, Optimum, local_search
from torchvarma.estimation._search.pieces import searches_in_a_piece
from torchvarma.estimation._search.ridge import ridge_starts
from torchvarma.estimation._search.starts import default_start, regression_start

_MOST_GROUPS = 3
"""Unless more are asked for. A second or third is tried where no search has converged."""
_LEADERS = 4
_RESUMPTIONS = 4
"""How often the highest searches of a group go on, as new searches, if they ran out of steps."""
_RESUMED_STEPS = 320
_POLISH_STEPS = 40
_SETTLING = 0.5
"""A resumed search that gains more than this is bound for no maximum."""
_RIVAL = 2.0
"""Modes this close, under the stand-in for gaps, may swap places under the exact likelihood."""
_QUICK_STEPS = 10
_SLOW_STEPS = 60
_DOUBT = 5.0
"""Steps times a standard error. On random FRED-MD cases no start found more where it was lower."""


def _reorder_columns(problem: Problem, order: Tensor) -> Problem:
    prior = problem.prior and problem.prior._replace(
        variance=problem.prior.variance.gather(1, order)
    )
    y, levels = (
        None if x is None else x.gather(3, order[:, None, None, :].expand_as(x))
        for x in (problem.y, problem.levels)
    )
    assert y is not None
    return replace(problem, y=y, levels=levels, scale=problem.scale.gather(1, order), prior=prior)


def _reorder(at: Coefficients, order: Tensor) -> Coefficients:
    def both_ways(lags: Tensor) -> Tensor:
        rows = lags.gather(2, order[:, None, :, None].expand_as(lags))
        return rows.gather(3, order[:, None, None, :].expand_as(lags))

    linear = at.linear.gather(1, order[..., None].expand_as(at.linear))
    return Coefficients(
        both_ways(at.ar), both_ways(at.ma), both_ways(at.cov[:, None])[:, 0], linear
    )


def _group_size(problem: Problem) -> int:
    """Further starts come in groups, which compete. Wide models have more modes."""
    return 16 if problem.structure.dim <= 3 else 32


def _resumed(
    problem: Problem, own: Tensor, best: Optimum, has_rival: Tensor, budget: Budget
) -> Optimum:
    """Search i is of model own[i]. `has_rival` says which models have a converged search."""
    budget = budget._replace(max_steps=min(budget.max_steps, _RESUMED_STEPS), is_long=True)
    worthwhile = best.exhausted
    for _ in range(_RESUMPTIONS):
        again = worthwhile.nonzero().squeeze(1)
        if len(again) == 0:
            break
        before = best.take(again)
        after = local_search(problem.take(own[again]), before.at, budget)
        best = best.put(again, before.replaced(after.value >= before.value, after))
        has_hope = (after.value < before.value + _SETTLING) | ~has_rival[own[again]]
        worthwhile = worthwhile.index_copy(0, again, after.exhausted & has_hope)
    return best


def _highest(found: Optimum, values: Tensor, count: int, models: int) -> Optimum:
    """The `count` searches of each model with the highest values. Axes are (starts, models)."""
    chosen = values.unflatten(0, (-1, models)).topk(count, 0).indices
    return found.take((chosen * models + torch.arange(models, device=values.device)).flatten())


def _with_maxima(problem: Problem, best: Optimum, found: Optimum, budget: Budget) -> Optimum:
    """`best`, or the highest of the searches that converged if that is higher."""
    top = _highest(found, torch.where(found.converged, found.value, -torch.inf), 1, len(problem))
    winners = (top.converged & (top.value > best.value + 1e-6)).nonzero().squeeze(1)
    if len(winners) == 0:
        return best
    # Further starts stop at a rough tolerance, and a winner is given the last digits.
    top = top.take(winners)
    polish = budget._replace(max_steps=min(budget.max_steps, _POLISH_STEPS))
    polished = local_search(problem.take(winners), top.at, polish)
    return best.put(
        winners, top.replaced(polished.converged & (polished.value >= top.value), polished)
    )


def _best_of(problem: Problem, best: Optimum, found: Optimum, budget: Budget) -> Optimum:
    """Of `best`, and the searches `found`.

    No value falls. A maximum is not given up for a search that will not settle: such a search is
    following a ridge without end, or closing in on a spike where AR and MA roots cancel.
    """
    models = len(problem)
    steps = best.steps + found.steps.unflatten(0, (-1, models)).sum(0)
    best = _with_maxima(problem, best, found, budget)
    if known(best.converged & ~found.exhausted.any()):
        return best._replace(steps=steps)
    leaders = _highest(found, found.value, _LEADERS, models)
    own = torch.arange(models, device=steps.device).tile(_LEADERS)
    is_ahead = (leaders.value > best.value[own]) | ~best.converged[own]
    leaders = leaders._replace(exhausted=leaders.exhausted & is_ahead)
    leaders = _resumed(problem, own, leaders, best.converged, budget)
    best = _with_maxima(problem, best, leaders, budget)
    top = _highest(leaders, leaders.value, 1, models)
    return best.replaced(~best.converged & (top.value > best.value + 1e-6), top)._replace(
        steps=steps
    )


def _further_starts(problem: Problem, best: Optimum, group: int, budget: Budget) -> Optimum:
    size = _group_size(problem)
    numbers = range(1 + group * size, 1 + (group + 1) * size)
    models = torch.arange(len(problem), device=problem.y.device)
    for some in models.split(max(1, searches_in_a_piece(problem) // size)):
        own, held = problem, best
        if len(some) < len(models):
            own, held = problem.take(some), best.take(some)
        plain = regression_start(own, moving_average=False)
        each = problem.take(some.tile(size))
        start = make_feasible(each, ridge_starts(problem.structure, plain, numbers))
        found = local_search(each, start, budget._replace(is_rough=True), to_beat=held.value)
        best = best.put(some, _best_of(own, held, found, budget))
    return best


def _is_doubtful(problem: Problem, first: Optimum) -> Tensor:
    """Whether the likelihood is of the kind that has several modes: bent, or flat along a ridge.

    In a large sample of a well-identified model the regression start is near the maximum, and the
    Gauss-Newton matrix near the Hessian, so the search is quick. A slow one shows a bend.
    Between the two, the steps are weighed by the largest standard error of any combination of
    standardised coefficients.
    """
    doubtful = ~first.converged | (first.steps > _SLOW_STEPS)
    unsure = (~doubtful & (first.steps > _QUICK_STEPS)).nonzero().squeeze(1)
    if len(unsure) == 0:
        return doubtful
    variance = largest_variance(problem.take(unsure), first.at.take(unsure))
    return doubtful.index_copy(0, unsure, ~(first.steps[unsure] * variance.sqrt() < _DOUBT))


def _stages(problem: Problem, starts: int | None, budget: Budget) -> Iterator[Optimum]:
    """The best so far: after the first search, and after each group of further starts."""
    s = problem.structure
    best = local_search(problem, default_start(problem), budget)
    yield best
    if starts == 1 or s.p + s.q == 0:
        return
    if starts is None and (s.q == 0 or s.parameter_count > DENSE_LIMIT):
        return
    asked = 0 if starts is None else math.ceil((starts - 1) / _group_size(problem))
    for group in range(max(asked, _MOST_GROUPS)):
        if group < asked:
            wanted = torch.ones_like(best.converged)
        else:
            wanted = _is_doubtful(problem, best) if group == 0 else ~best.converged
        some = wanted.nonzero().squeeze(1)
        if len(some) == 0:
            return
        best = best.put(some, _further_starts(problem.take(some), best.take(some), group, budget))
        yield best


def _search(problem: Problem, starts: int | None, budget: Budget) -> Optimum:
    if not has_few_gaps(problem):
        return list(_stages(problem, starts, budget))[-1]
    # The modes are found under the stand-in, and the exact likelihood takes over near each.
    *earlier, last = _stages(with_dummies(problem), starts, budget)
    best = local_search(problem, without_dummies(problem, last.at), budget)
    best = best._replace(steps=best.steps + last.steps)
    for stage in earlier:
        gap = last.value - stage.value
        rivals = ((gap > 1e-6) & (gap < _RIVAL)).nonzero().squeeze(1)
        if len(rivals):
            start = without_dummies(problem, stage.at.take(rivals))
            found = local_search(problem.take(rivals), start, budget)
            held = best.take(rivals)
            best = best.put(rivals, held.replaced(found.value > held.value, found))
    return best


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
