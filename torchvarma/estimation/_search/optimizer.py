"""Quasi-Newton minimisation with a backtracking line search, for many functions at once.

Each search has its own curvature, step length and stopping test, and each pass evaluates one trial
point for each. Nothing branches on a value, so the host waits once a pass, to learn which searches
are still running. A search gives the same answer alone as in a batch.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchvarma._progress import Progress
from torchvarma.estimation._search.quasi_newton import Curvature, dot

_ARMIJO = 1e-4
"""A step must gain this share of what its slope promised."""
_LONGEST_STEP = 2.0
"""No coordinate moves by more than this, or than its own size if that is larger."""
_STALL_PASSES = 20


class Tolerance(NamedTuple):
    """When a search has converged, in the objective's units."""

    promise: float = 1e-10
    """Its next step promises less than this;"""
    stall: float = 1e-4
    """or 20 passes together gain less than this, or no step gains at all, and the next step
    promises under ten times as much. That happens beside a boundary, and along a ridge."""


class Objective(Protocol):
    def __call__(self, points: Tensor, /) -> tuple[Tensor, Tensor]:
        """The values, which are not finite outside the feasible region, and the gradients."""

    def take(self, index: Tensor) -> Self:
        """The same for some of the searches."""


class Minimum(NamedTuple):
    point: Tensor
    value: Tensor
    converged: Tensor
    steps: Tensor


class _State(NamedTuple):
    point: Tensor
    value: Tensor
    converged: Tensor
    steps: Tensor
    gradient: Tensor
    running: Tensor
    length: Tensor
    """The share of the quasi-Newton step to try next."""
    earlier: Tensor
    """The value at the last test for a stall."""


def value_and_gradient(
    function: Callable[[Tensor], Tensor], points: Tensor
) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        value = function(points)
        (gradient,) = torch.autograd.grad(value, points, torch.ones_like(value))
    return value.detach(), gradient


def _evaluate(objective: Objective, points: Tensor) -> tuple[Tensor, Tensor]:
    value, gradient = objective(points)
    return (value + 0 * gradient.sum(-1)).nan_to_num(torch.inf, torch.inf, torch.inf), gradient


class _Proposal(NamedTuple):
    step: Tensor
    length: Tensor
    promise: Tensor
    """What the whole quasi-Newton step would gain if the function were linear."""


def _propose(state: _State, curvature: Curvature) -> _Proposal:
    direction = -curvature.solve(state.gradient)
    reach = (direction.abs() / state.point.abs().clamp(min=_LONGEST_STEP)).amax(-1)
    length = torch.minimum(state.length, 1 / reach)
    return _Proposal(length[:, None] * direction, length, -dot(state.gradient, direction))


def _stop_where_done(
    state: _State, proposal: _Proposal, tolerance: Tolerance, test_stall: bool
) -> _State:
    resolution = 50 * torch.finfo(state.value.dtype).eps * state.value.abs()
    promise = proposal.promise
    arrived = promise.abs() < tolerance.promise + resolution
    stuck = ~(proposal.length * promise > (tolerance.promise + resolution) / 10)
    if test_stall:
        stuck = stuck | (
            (state.earlier - state.value < tolerance.stall) & (promise < 10 * tolerance.stall)
        )
        state = state._replace(earlier=state.value)
    ending = state.running & (arrived | stuck)
    # A last step too short for the value to confirm still gains digits.
    polish = ending & arrived & (proposal.step.abs().amax(-1) < 1e-5)
    return state._replace(
        point=torch.where(polish[:, None], state.point + proposal.step, state.point),
        converged=torch.where(
            ending, arrived | (promise.abs() < 10 * tolerance.stall), state.converged
        ),
        running=state.running & ~ending,
    )


def _try_step(
    objective: Objective, state: _State, proposal: _Proposal, curvature: Curvature
) -> tuple[_State, Curvature]:
    step = torch.where(state.running[:, None], proposal.step, 0)
    point = state.point + step
    value, gradient = _evaluate(objective, point)
    gain, promised = state.value - value, proposal.length * proposal.promise
    accepted = state.running & (gain > _ARMIJO * promised)
    change = gradient - state.gradient
    convex = dot(step, change) > 1e-3 * promised
    # A rejected step is cut to the parabola's minimum, and one that met no curvature is tripled.
    cut = torch.where(value.isinf(), 0.3, (promised / (2 * (promised - gain))).clamp(0.05, 0.5))
    onward = torch.where(convex, (10 * proposal.length).clamp(max=1), 3 * proposal.length)
    state = state._replace(
        point=torch.where(accepted[:, None], point, state.point),
        value=torch.where(accepted, value, state.value),
        gradient=torch.where(accepted[:, None], gradient, state.gradient),
        length=torch.where(accepted, onward, cut * proposal.length),
        steps=state.steps + state.running,
    )
    return state, curvature.updated(step, change, accepted & convex)


def minimize(
    objective: Objective,
    start: Tensor,
    curvature: Curvature,
    passes: int,
    progress: Progress,
    tolerance: Tolerance,
) -> Minimum:
    """No search ends above its start."""
    value, gradient = _evaluate(objective, start)
    running = value.isfinite()
    steps = torch.zeros_like(running, dtype=torch.long)
    state = _State(
        start, value, running & False, steps, gradient, running, torch.ones_like(value), value
    )
    found = Minimum(*(each.clone() for each in state[:4]))
    places = torch.arange(len(start), device=start.device)
    for done in range(passes + 1):
        proposal = _propose(state, curvature)
        state = _stop_where_done(state, proposal, tolerance, done > 0 and done % _STALL_PASSES == 0)
        left = state.running.nonzero().squeeze(1) if done < passes else places[:0]
        if len(left) <= 0.85 * len(places):  # dropping the finished ones copies the others' data
            for total, part in zip(found, state, strict=False):
                total.index_copy_(0, places, part)
            if len(left) == 0:
                break
            objective, curvature, places = objective.take(left), curvature.take(left), places[left]
            state = _State(*(each[left] for each in state))
            proposal = _Proposal(*(each[left] for each in proposal))
        state, curvature = _try_step(objective, state, proposal, curvature)
        progress.step(f"{len(left)} searches running" if len(start) > 1 else "")
    return found
