"""One local search from each start: quasi-Newton rounds, reflection, and the barrier path."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._arrays import as_arrays, as_tensors, taken
from torchvarma._bijections.shrink import radius_without_wait
from torchvarma._engines import run_if_small
from torchvarma._progress import Progress
from torchvarma._runtime import is_finite, is_on_host, known
from torchvarma._systems.reflection import invertible_twin
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.coordinates import Coordinates
from torchvarma.estimation._search.curvature import initial_curvature
from torchvarma.estimation._search.direct import DirectLikelihood
from torchvarma.estimation._search.factors import PARTS, factors, radius
from torchvarma.estimation._search.feasibility import make_feasible, make_storable, shrink_to
from torchvarma.estimation._search.objective import (
    Loss,
    Target,
    penalised_log_likelihood,
    with_gaps_imputed,
)
from torchvarma.estimation._search.optimizer import Minimum, Objective, Tolerance, minimize
from torchvarma.estimation._search.quasi_newton import BFGS
from torchvarma.estimation._search.recorded import RecordedLoss

NEAR_CIRCLE = (0.1, 0.5)
"""An AR, or MA, root nearer the circle than this over the number of rows counts as on it."""
_INSIDE = 1e-3
"""A root on the circle is stored this far inside, over the number of rows. The likelihood is flat
across the circle, so that costs about its square."""
_SMALL_STATE = 10
"""Up to this many series times MA lags, the CPU kernel reflects roots more quickly than torch."""
_ROUND = 40
"""The passes of the first round. Each later one is as long as all before it."""
_HUGE = 5000
_HUGE_ROUND = 10
"""With this many coefficients the start is far off, so its preconditioner is soon out of date."""
_LONG = 150
"""After this many passes a search is on a ridge, where the last digits of the value cost most."""
_OUTLOOK = 3.0
"""A search goes on if this many rounds like its last would take it past its best rival."""
_SAME_MODE = 0.005
"""It must pass that rival by this much, or it is likely to be bound for the same mode."""
_FINALISTS = 12
"""The highest searches of a group, which alone go on after twice `_LONG` passes."""
_BARRIER_WEIGHTS = (0.3, 1e-2, 1e-4)


class Optimum(NamedTuple):
    at: Coefficients
    value: Tensor
    """The penalised log-likelihood; -inf where there is none."""
    converged: Tensor
    exhausted: Tensor
    """Whether the search was stopped by the limit on its steps."""
    steps: Tensor

    @classmethod
    def nothing(cls, at: Coefficients) -> "Optimum":
        value = torch.full_like(at.cov[:, 0, 0], -torch.inf)
        return cls(at, value, value > 0, value > 0, torch.zeros_like(value, dtype=torch.long))

    def _tensors(self) -> list[Tensor]:
        return [*self.at, self.value, self.converged, self.exhausted, self.steps]

    @classmethod
    def _from_tensors(cls, parts: list[Tensor]) -> "Optimum":
        return cls(Coefficients(*parts[:4]), *parts[4:])

    def take(self, index: Tensor | slice) -> "Optimum":
        return self._from_tensors([taken(x, index) for x in self._tensors()])

    def put(self, index: Tensor, other: "Optimum") -> "Optimum":
        """With the other's results in these places, which ascend."""
        if len(index) == len(self.value):
            return other
        pairs = zip(self._tensors(), other._tensors(), strict=True)
        return self._from_tensors([own.index_copy(0, index, new) for own, new in pairs])

    def replaced(self, chosen: Tensor, other: "Optimum") -> "Optimum":
        """The other's results where `chosen`, with the steps of both."""
        if known(chosen):
            return other._replace(steps=self.steps + other.steps)
        return Optimum(
            other.at.where(chosen, self.at),
            torch.where(chosen, other.value, self.value),
            torch.where(chosen, other.converged, self.converged),
            torch.where(chosen, other.exhausted, self.exhausted),
            self.steps + other.steps,
        )


class Budget(NamedTuple):
    max_steps: int
    progress: Progress
    is_long: bool = False
    """Whether the search has taken many steps already, so that a looser tolerance applies."""
    is_rough: bool = False
    """Whether it is one of many from far off. Then a few rows will do for the preconditioner,
    and fewer digits for the result."""
    tolerance: Tolerance | None = None
    """In place of the usual one."""


def on_boundary(problem: Problem, at: Coefficients) -> Tensor:
    """(models, 2): whether `ar`, and `ma`, has a root at the edge of the region."""
    rows = problem.longest.clamp(min=100)
    s = problem.structure
    distances = [1 - radius(s, part, getattr(at, part)) / s.max_radius for part in PARTS]
    return torch.stack([x * rows < near for x, near in zip(distances, NEAR_CIRCLE, strict=True)], 1)


def _twin(ma: Tensor, cov: Tensor) -> Tensor:
    both = torch.cat([ma, cov.unsqueeze(1)], 1)
    return run_if_small(invertible_twin, ma.shape[1] * ma.shape[2] <= _SMALL_STATE, both)


def _reflect(problem: Problem, at: Coefficients) -> Coefficients:
    """The same process, with any MA root that has crossed the circle brought back inside."""
    s = problem.structure
    margin = _INSIDE / problem.longest
    held = factors(s, "ma", at.ma)
    sizes = [radius_without_wait(-ma) for ma in held]
    if all(known(size < 1 - margin) for size in sizes):
        return at
    reflected = []
    for ma, size in zip(held, sizes, strict=True):
        at = at._replace(ma=ma)
        if not known(size <= 1 + margin):
            twin = _twin(ma, at.cov)
            usable = (size > 1 + margin) & is_finite(twin.sum((1, 2, 3)))
            at = at._replace(ma=twin[:, :-1], cov=twin[:, -1]).where(usable, at)
        reflected.append(shrink_to(at.ma, -1, 1 - margin))
    return at._replace(ma=torch.cat(reflected, -3))


def _value_at(problem: Problem, at: Coefficients) -> Tensor:
    return penalised_log_likelihood(problem, at).nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _tolerance(size: int, budget: Budget) -> Tolerance:
    if budget.tolerance is not None:
        return budget.tolerance
    if size < _HUGE:
        return Tolerance(1e-6 if budget.is_rough else 1e-10, 2e-3 if budget.is_long else 1e-4)
    # A gain of g moves each of k coefficients by about sqrt(2 g / k) standard errors. These two
    # are 0.0014 and 0.045 of one.
    return Tolerance(1e-6 * size, 1e-3 * size)


def _loss_of_arrays(target: Target, coordinates: Coordinates) -> Objective:
    quickest = target.quickest_for_arrays()
    if isinstance(quickest, DirectLikelihood) and RecordedLoss.suits(coordinates):
        return RecordedLoss(quickest, coordinates)
    return Loss(quickest, coordinates)


def _descend(
    target: Target, coordinates: Coordinates, at: Coefficients, budget: Budget, goal: Tensor | None
) -> tuple[Coefficients, Minimum]:
    coordinates, theta = coordinates.centred_on(at)
    curvature = initial_curvature(
        with_gaps_imputed(target.problem, at), coordinates, at, budget.is_rough
    )
    loss: Objective = Loss(target, coordinates)
    if isinstance(curvature, BFGS) and is_on_host(theta):
        coordinates, theta, goal = as_arrays((coordinates, theta, goal))
        loss = _loss_of_arrays(target, coordinates)
    found = minimize(
        loss,
        theta,
        curvature,
        budget.max_steps,
        budget.progress,
        _tolerance(theta.shape[-1], budget),
        None if goal is None else -goal,
    )
    with np.errstate(all="ignore"):  # a search with no value has no meaningful point
        end, found = as_tensors((coordinates.decode(found.point)[0], found))
    has_value = is_finite(found.value)
    return end if known(has_value) else end.where(has_value, at), found


def _round(target: Target, coordinates: Coordinates, at: Coefficients, budget: Budget) -> Optimum:
    """Quasi-Newton passes from a fresh preconditioner. The result can be stored in a model."""
    problem = target.problem
    at, found = _descend(target, coordinates, at, budget, None)
    inside = _reflect(problem, at) if problem.structure.allows_reflection else at
    stored = make_storable(problem, inside)
    value = -found.value
    converged = found.converged
    # Reflection keeps the likelihood, but not a penalty.
    if stored is not (inside if problem.prior is None else at) and not target.barrier:
        value = _value_at(problem, stored)
        converged = converged & ((value + found.value).abs() < 1e-2)
    return Optimum(stored, value, converged, converged & False, found.steps)


def screening_search(
    problem: Problem, start: Coefficients, budget: Budget, goal: Tensor
) -> Optimum:
    """One round, which each search leaves as soon as it is plain that it will not pass its goal.

    The result may lie outside the region.
    """
    at, found = _descend(Target(problem), Coordinates.build(problem), start, budget, goal)
    return Optimum(at, -found.value, found.converged, found.converged & False, found.steps)


def _can_win(best: Optimum, outlook: Tensor, to_beat: Tensor) -> Tensor:
    """Searches are laid out as (starts, models), and `to_beat` has a value for each model."""
    rivals = torch.where(best.converged, best.value, -torch.inf).unflatten(0, (-1, len(to_beat)))
    return outlook > torch.maximum(rivals.amax(0), to_beat).tile(len(rivals)) + _SAME_MODE


def _rank(value: Tensor, models: int) -> Tensor:
    """Of each search among its model's, from 0 for the highest."""
    return value.unflatten(0, (-1, models)).argsort(0, descending=True).argsort(0).flatten()


def _rounds(
    problem: Problem,
    start: Coefficients,
    budget: Budget,
    barrier: float = 0.0,
    to_beat: Tensor | None = None,
) -> Optimum:
    """Until each search has converged, gains nothing, cannot win, or has used its steps."""
    target = Target(problem, barrier)
    coordinates = Coordinates.build(problem)
    best = before = Optimum.nothing(start)
    places = torch.arange(len(problem), device=problem.y.device)
    spent = 0
    first = _ROUND if problem.structure.parameter_count < _HUGE else _HUGE_ROUND
    while True:
        passes = min(max(first, spent), budget.max_steps - spent)
        this_round = budget._replace(max_steps=passes, is_long=budget.is_long or spent > _LONG)
        found = _round(target, coordinates, before.at, this_round)
        gain = found.value - before.value
        spent = spent + passes
        gaining = ~found.converged & (gain > 1e-6)
        found = found._replace(exhausted=gaining & (spent >= budget.max_steps))
        best = best.put(places, before.replaced(found.converged | (gain > 0), found))
        if spent >= budget.max_steps or known(~gaining):
            return best
        if to_beat is not None:
            outlook = best.value.index_add(0, places, _OUTLOOK * gain.nan_to_num(0, 1e30, 0))
            can_win = _can_win(best, outlook, to_beat)
            if spent > 2 * _LONG:
                can_win = can_win & (_rank(best.value, len(to_beat)) < _FINALISTS)
            gaining = gaining & taken(can_win, places)
        left = gaining.nonzero().squeeze(1)
        if len(left) == 0:
            return best
        target = target.take(left)
        coordinates = coordinates.take(left)
        places = taken(places, left)
        before = best.take(places)


def _barrier_path(problem: Problem, start: Coefficients, budget: Budget) -> Optimum:
    """Approach an optimum on the boundary from inside, along the optima of ever weaker barriers."""
    best = Optimum.nothing(make_feasible(problem, start, margin=0.02))
    for weight in _BARRIER_WEIGHTS:
        found = _rounds(problem, best.at, budget, weight)
        best = found._replace(steps=best.steps + found.steps)
    return best._replace(value=_value_at(problem, best.at))


def local_search(
    problem: Problem, start: Coefficients, budget: Budget, to_beat: Tensor | None = None
) -> Optimum:
    """The optimum near each feasible start.

    With `to_beat`, each model has several starts, and those that fall behind are given up.
    """
    best = _rounds(problem, start, budget, to_beat=to_beat)
    s = problem.structure
    if (s.allows_reflection and s.penalty is None) or s.p + s.q == 0:
        return best
    # Against a wall the line search takes ever shorter steps, even far from the best point along
    # the wall. So a search that ends there is not believed, and is repeated from inside.
    at_edge = on_boundary(problem, best.at)
    at_wall = at_edge[:, 0] if s.allows_reflection else at_edge.any(1)
    blocked = at_wall | ~(best.converged | best.exhausted)
    if to_beat is not None:
        blocked = blocked & _can_win(best, best.value + 1, to_beat)
    again = blocked.nonzero().squeeze(1)
    if len(again) == 0:
        return best
    first = best.take(again)
    second = _barrier_path(problem.take(again), first.at, budget)
    return best.put(again, first.replaced(second.value > first.value - 1e-3, second))
