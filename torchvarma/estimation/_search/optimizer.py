"""Quasi-Newton minimisation with a backtracking line search, for many functions at once.

Each search has its own curvature, step length and stopping test, and each pass evaluates one trial
point for each. Nothing branches on a value, so the host waits just once in a few passes, to learn
which searches are still running. A search gives the same answer alone as in a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from torchvarma._arrays import Values, namespace
from torchvarma._engines import CompiledSearches, kernels_apply
from torchvarma._progress import Progress
from torchvarma.estimation._search.quasi_newton import BFGS, Curvature, dot

_ARMIJO = 1e-4
"""A step must gain this share of what its slope promised."""
_LONGEST_STEP = 2.0
"""No coordinate moves by more than this, or than its own size if that is larger."""
_TEST_PASSES = 2
"""Passes from one test for convergence to the next."""
_STALL_PASSES = 20
_OPTIMISM = 2.0
"""A search gives up if this many times its promise would not reach its goal. Were the function
quadratic, half of the promise would be all that there is to gain."""


class Tolerance(NamedTuple):
    """When a search has converged, in the objective's units."""

    promise: float = 1e-10
    """Its next step promises less than this;"""
    stall: float = 1e-4
    """or 20 passes together gain less than this, or no step gains at all, and the next step
    promises under ten times as much. That happens beside a boundary, and along a ridge."""


class Objective(Protocol):
    def __call__(self, points: Values, /) -> tuple[Values, Values]:
        """The values, which are not finite outside the feasible region, and the gradients."""

    def take(self, index: Values) -> Self:
        """The same for some of the searches."""


class Minimum(NamedTuple):
    point: Values
    value: Values
    converged: Values
    steps: Values


class _State(NamedTuple):
    point: Values
    value: Values
    converged: Values
    steps: Values
    gradient: Values
    running: Values
    length: Values
    """The share of the quasi-Newton step to try next."""
    earlier: Values
    """The value at the last test for a stall."""
    goal: Values


def value_and_gradient(
    function: Callable[[Tensor], Tensor], points: Tensor
) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        value = function(points)
        (gradient,) = torch.autograd.grad(value, points, torch.ones_like(value))
    return value.detach(), gradient


def _finite_or_inf(value: Values, gradient: Values) -> Values:
    xp = namespace(value)
    return xp.where(xp.isfinite(value + gradient.sum(-1)), value, xp.inf)


class _Proposal(NamedTuple):
    step: Values
    length: Values
    promise: Values
    """What the whole quasi-Newton step would gain if the function were linear."""


def _propose(state: _State, curvature: Curvature) -> _Proposal:
    xp = namespace(state.point)
    uphill = curvature.solve(state.gradient)
    scale = abs(state.point)
    reach = xp.amax(abs(uphill) / xp.where(scale > _LONGEST_STEP, scale, _LONGEST_STEP), -1)
    length = xp.minimum(state.length, 1 / reach)
    return _Proposal(-length[:, None] * uphill, length, dot(state.gradient, uphill))


def _stop_where_done(
    state: _State, proposal: _Proposal, tolerance: Tolerance, test_stall: bool
) -> _State:
    xp = namespace(state.point)
    least = tolerance.promise + 50 * xp.finfo(state.value.dtype).eps * abs(state.value)
    arrived = abs(proposal.promise) < least
    is_near = abs(proposal.promise) < 10 * tolerance.stall
    stuck = ~(proposal.length * proposal.promise > least / 10)
    if test_stall:
        stuck = stuck | (is_near & (state.earlier - state.value < tolerance.stall))
        state = state._replace(earlier=state.value)
    is_hopeless = state.value - _OPTIMISM * proposal.promise > state.goal
    ending = state.running & (arrived | stuck | is_hopeless)
    if xp is np and not ending.any():
        return state
    # A last step too short for the value to confirm still gains digits.
    polish = ending & arrived & (xp.amax(abs(proposal.step), -1) < 1e-5)
    return state._replace(
        point=xp.where(polish[:, None], state.point + proposal.step, state.point),
        converged=xp.where(ending, arrived | is_near, state.converged),
        running=state.running & ~ending,
    )


def _trial_step(state: _State, proposal: _Proposal) -> Values:
    return namespace(state.point).where(state.running[:, None], proposal.step, 0)


def _try_step(
    state: _State, proposal: _Proposal, curvature: Curvature, value: Values, gradient: Values
) -> tuple[_State, Curvature]:
    """Accept the proposal or not, given the value and gradient at its end."""
    xp = namespace(state.point)
    step = _trial_step(state, proposal)
    point = state.point + step
    value = _finite_or_inf(value, gradient)
    gain = state.value - value
    promised = proposal.length * proposal.promise
    accepted = state.running & (gain > _ARMIJO * promised)
    change = gradient - state.gradient
    convex = dot(step, change) > 1e-3 * promised
    # A rejected step is cut to the parabola's minimum, and one that met no curvature is tripled.
    cut = xp.where(xp.isinf(value), 0.3, (promised / (2 * (promised - gain))).clip(0.05, 0.5))
    onward = xp.where(convex, (10 * proposal.length).clip(0, 1), 3 * proposal.length)
    state = _State(
        point=xp.where(accepted[:, None], point, state.point),
        value=xp.where(accepted, value, state.value),
        converged=state.converged,
        steps=state.steps + state.running,
        gradient=xp.where(accepted[:, None], gradient, state.gradient),
        running=state.running,
        length=xp.where(accepted, onward, cut * proposal.length),
        earlier=state.earlier,
        goal=state.goal,
    )
    return state, curvature.updated(step, change, accepted & convex)


@dataclass
class _Searches:
    """The rules above, for tensors or arrays. On the CPU, `CompiledSearches` is its twin."""

    state: _State
    curvature: Curvature
    tolerance: Tolerance
    proposal: _Proposal = field(init=False)

    def advance(self, tried: tuple[Values, Values] | None, test: bool, test_stall: bool) -> None:
        """Take in the values and gradients at the last `trials`, and choose the next."""
        if tried is not None:
            self.state, self.curvature = _try_step(
                self.state, self.proposal, self.curvature, *tried
            )
        self.proposal = _propose(self.state, self.curvature)
        if test:
            self.state = _stop_where_done(self.state, self.proposal, self.tolerance, test_stall)

    @property
    def trials(self) -> Values:
        return self.state.point + _trial_step(self.state, self.proposal)

    def running(self) -> Values:
        return namespace(self.state.point).argwhere(self.state.running)[:, 0]

    def results(self) -> tuple[Values, Values, Values, Values]:
        return self.state[:4]

    def take(self, index: Values) -> "_Searches":
        state = _State(*(each[index] for each in self.state))
        some = _Searches(state, self.curvature.take(index), self.tolerance)
        some.proposal = _Proposal(*(each[index] for each in self.proposal))
        return some


def _begun(
    start: Values,
    value: Values,
    gradient: Values,
    curvature: Curvature,
    tolerance: Tolerance,
    goal: Values,
) -> _Searches | CompiledSearches:
    xp = namespace(start)
    if xp is np and start.dtype == np.float64 and isinstance(curvature, BFGS) and kernels_apply():
        rules = (_ARMIJO, _LONGEST_STEP, _OPTIMISM, *tolerance)
        return CompiledSearches(start, value, gradient, curvature.inverse, goal, rules)
    steps = xp.zeros_like(value, dtype=xp.int64)
    state = _State(
        point=start,
        value=value,
        converged=steps > 0,
        steps=steps,
        gradient=gradient,
        running=xp.isfinite(value),
        length=xp.ones_like(value),
        earlier=value,
        goal=goal,
    )
    return _Searches(state, curvature, tolerance)


@np.errstate(all="ignore")  # a trial point outside the region gives NaN
def minimize(
    objective: Objective,
    start: Values,
    curvature: Curvature,
    passes: int,
    progress: Progress,
    tolerance: Tolerance,
    goal: Values | None = None,
) -> Minimum:
    """No search ends above its start. One that is not on course to pass its `goal` is given up."""
    xp = namespace(start)
    value, gradient = objective(start)
    value = _finite_or_inf(value, gradient)
    goal = xp.full_like(value, xp.inf) if goal is None else goal
    searches = _begun(start, value, gradient, curvature, tolerance, goal)
    steps = xp.zeros_like(value, dtype=xp.int64)
    found = Minimum(xp.zeros_like(start), xp.zeros_like(value), steps > 0, steps)
    places = xp.arange(len(start), device=start.device)
    tried = None
    for done in range(passes + 1):
        test = done % _TEST_PASSES == 0 or done == passes
        searches.advance(tried, test, test_stall=done > 0 and done % _STALL_PASSES == 0)
        if test:
            left = searches.running() if done < passes else places[:0]
            if len(left) <= 0.85 * len(places):  # dropping the finished copies the others' state
                for total, part in zip(found, searches.results(), strict=True):
                    total[places] = part
                if len(left) == 0:
                    break
                objective = objective.take(left)
                searches = searches.take(left)
                places = places[left]
        tried = objective(searches.trials)
        progress.step(f"{len(places)} searches running" if len(start) > 1 else "")
    return found
