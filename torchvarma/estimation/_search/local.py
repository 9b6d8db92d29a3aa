"""One local search from each start: quasi-Newton rounds, reflection, and the barrier path."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._bijections.shrink import radius_without_wait as radius
from torchvarma._progress import Progress
from torchvarma._runtime import known
from torchvarma._systems.reflection import invertible_twin
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.coordinates import Coordinates
from torchvarma.estimation._search.curvature import initial_curvature
from torchvarma.estimation._search.feasibility import make_feasible, make_storable, shrink_to
from torchvarma.estimation._search.objective import Loss, penalised_log_likelihood
from torchvarma.estimation._search.optimizer import Tolerance, minimize

NEAR_CIRCLE = (0.1, 0.5)
"""An AR, or MA, root nearer the circle than this over the number of rows counts as on it."""
_INSIDE = 1e-3
"""A root on the circle is stored this far inside, over the number of rows. The likelihood is flat
across the circle, so that costs about its square."""
_ROUND = 40
"""The passes of the first round. Each later one is as long as all before it."""
_HUGE, _HUGE_ROUND = 5000, 10
"""With this many coefficients the start is far off, so its preconditioner is soon out of date."""
_LONG = 150
"""After this many passes a search is on a ridge, where the last digits of the value cost most."""
_OUTLOOK = 3.0
"""A search goes on if this many rounds like its last would take it past its best rival."""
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
        return self._from_tensors([x[index] for x in self._tensors()])

    def put(self, index: Tensor, other: "Optimum") -> "Optimum":
        """With the other's results in these places."""
        pairs = zip(self._tensors(), other._tensors(), strict=True)
        return self._from_tensors([own.index_copy(0, index, new) for own, new in pairs])

    def replaced(self, chosen: Tensor, other: "Optimum") -> "Optimum":
        """The other's results where `chosen`, with the steps of both."""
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


def on_boundary(problem: Problem, at: Coefficients) -> Tensor:
    """(models, 2): whether `ar`, and `ma`, has a root at the edge of the region."""
    rows = problem.lengths.amax(1).clamp(min=100)
    parts = zip((at.ar, -at.ma), NEAR_CIRCLE, strict=True)
    return torch.stack(
        [(1 - radius(x) / problem.structure.max_radius) * rows < near for x, near in parts], 1
    )


def _reflect(problem: Problem, at: Coefficients) -> Coefficients:
    """The same process, with any MA root that has crossed the circle brought back inside."""
    margin = _INSIDE / problem.lengths.amax(1).to(at.cov.dtype)
    size = radius(-at.ma)
    if known(size < 1 - margin):
        return at
    if not known(size <= 1 + margin):
        ma, cov = invertible_twin(at.ma, at.cov)
        usable = (size > 1 + margin) & (ma.sum((1, 2, 3)) + cov.sum((1, 2))).isfinite()
        at = at._replace(ma=ma, cov=cov).where(usable, at)
    return at._replace(ma=shrink_to(at.ma, -1, 1 - margin))


def _round(loss: Loss, at: Coefficients, passes: int, is_long: bool, progress: Progress) -> Optimum:
    """Quasi-Newton passes from a fresh preconditioner. The result can be stored in a model."""
    problem, (coordinates, theta) = loss.problem, loss.coordinates.centred_on(at)
    size = theta.shape[-1]
    # Among tens of thousands of coefficients, a millionth of a unit for each is immaterial.
    tolerance = Tolerance(1e-10 if size < _HUGE else 1e-6 * size, 2e-3 if is_long else 1e-4)
    curvature = initial_curvature(problem, coordinates, at)
    found = minimize(
        replace(loss, coordinates=coordinates), theta, curvature, passes, progress, tolerance
    )
    at = coordinates.decode(found.point).where(found.value.isfinite(), at)
    at = _reflect(problem, at) if problem.structure.allows_reflection else at
    value, converged, stored = -found.value, found.converged, make_storable(problem, at)
    if stored is not at and not loss.barrier:
        value = penalised_log_likelihood(problem, stored).nan_to_num(
            -torch.inf, -torch.inf, -torch.inf
        )
        converged = converged & (value > -found.value - 1e-2)
    return Optimum(stored, value, converged, converged & False, found.steps)


def _can_win(best: Optimum, outlook: Tensor, to_beat: Tensor) -> Tensor:
    """Searches are laid out as (starts, models), and `to_beat` has a value for each model."""
    rivals = torch.where(best.converged, best.value, -torch.inf).unflatten(0, (-1, len(to_beat)))
    return outlook > torch.maximum(rivals.amax(0), to_beat).tile(len(rivals))


def _rounds(
    problem: Problem,
    start: Coefficients,
    budget: Budget,
    barrier: float = 0.0,
    to_beat: Tensor | None = None,
) -> Optimum:
    """Until each search has converged, gains nothing, cannot win, or has used its steps."""
    loss, best = Loss(problem, Coordinates.build(problem), barrier), Optimum.nothing(start)
    places, spent = torch.arange(len(problem), device=problem.y.device), 0
    first = _ROUND if problem.structure.parameter_count < _HUGE else _HUGE_ROUND
    while True:
        passes = min(max(first, spent), budget.max_steps - spent)
        before = best.take(places)
        found = _round(loss, before.at, passes, spent > _LONG, budget.progress)
        gain, spent = found.value - before.value, spent + passes
        gaining = ~found.converged & (gain > 1e-6)
        found = found._replace(exhausted=gaining & (spent >= budget.max_steps))
        best = best.put(places, before.replaced(found.converged | (gain > 0), found))
        if to_beat is not None:
            outlook = best.value.index_add(0, places, _OUTLOOK * gain.nan_to_num(0, 1e30, 0))
            gaining = gaining & _can_win(best, outlook, to_beat)[places]
        left = gaining.nonzero().squeeze(1) if spent < budget.max_steps else places[:0]
        if len(left) == 0:
            return best
        loss, places = loss.take(left), places[left]


def _barrier_path(problem: Problem, start: Coefficients, budget: Budget) -> Optimum:
    """Approach an optimum on the boundary from inside, along the optima of ever weaker barriers."""
    best = Optimum.nothing(make_feasible(problem, start, margin=0.02))
    for weight in _BARRIER_WEIGHTS:
        found = _rounds(problem, best.at, budget, weight)
        best = found._replace(steps=best.steps + found.steps)
    value = penalised_log_likelihood(problem, best.at)
    return best._replace(value=value.nan_to_num(-torch.inf, -torch.inf, -torch.inf))


def local_search(
    problem: Problem, start: Coefficients, budget: Budget, to_beat: Tensor | None = None
) -> Optimum:
    """The optimum near each feasible start.

    With `to_beat`, each model has several starts, and those that fall behind are given up.
    """
    best = _rounds(problem, start, budget, to_beat=to_beat)
    s = problem.structure
    if s.allows_reflection or s.p + s.q == 0:
        return best
    # Against a wall the line search takes ever shorter steps, even far from the best point along
    # the wall. So a search that ends there is not believed, and is repeated from inside.
    blocked = on_boundary(problem, best.at).any(1) | ~(best.converged | best.exhausted)
    if to_beat is not None:
        blocked = blocked & _can_win(best, best.value + 1, to_beat)
    again = blocked.nonzero().squeeze(1)
    if len(again) == 0:
        return best
    first = best.take(again)
    second = _barrier_path(problem.take(again), first.at, budget)
    return best.put(again, first.replaced(second.value > first.value - 1e-3, second))
