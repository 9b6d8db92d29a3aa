"""Quasi-Newton minimisation of many independent functions at once.

Each run has its own curvature, step length and stopping test, and every pass evaluates one trial
point for each unfinished run. So a run gives the same answer alone as in a batch.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from torchvarma._progress import Progress

Array = np.ndarray

Objective = Callable[[Array, Array], tuple[Array, Array]]
"""From points and their runs' numbers to values, not finite where infeasible, and gradients."""

_TOLERANCE = 1e-10
"""Stop when the next step promises less than this, in log-likelihood."""
_CREEP = 1e-4
_WINDOW = 15
"""Also stop when this many steps together gain less than `_CREEP`, as happens near a boundary."""
_STALLED = 1e-3
"""A run that can find no better point has converged if its step promised less than this."""
_LONGEST = 2.0
"""No coordinate moves by more than this, or than its own size if that is larger."""


class Curvature(Protocol):
    def solve(self, runs: Array, gradient: Array) -> Array:
        """The estimated inverse Hessian times the gradient."""

    def update(self, runs: Array, step: Array, change: Array) -> None:
        """Learn from a step and the change of gradient, whose product is positive."""


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1)


class DenseCurvature:
    """BFGS from a given inverse Hessian, (runs, k, k)."""

    def __init__(self, inverse: Array) -> None:
        self.inverse = inverse

    def solve(self, runs: Array, gradient: Array) -> Array:
        return (self.inverse[runs] @ gradient[..., None])[..., 0]

    def update(self, runs: Array, step: Array, change: Array) -> None:
        rho, moved = 1 / _dot(step, change)[:, None], self.solve(runs, change)
        other = rho * (step * (1 + rho * _dot(change, moved)[:, None]) / 2 - moved)
        self.inverse[runs] += np.stack([step, other], 2) @ np.stack([other, step], 1)


class LimitedCurvature:
    """L-BFGS around a preconditioner, for vectors too long for a dense matrix."""

    def __init__(
        self, precondition: Callable[[Array, Array], Array], count: int, size: int
    ) -> None:
        self.precondition, memory = precondition, 20
        self.steps, self.changes = np.zeros((2, count, memory, size))
        self.rho, self.stored = np.zeros((count, memory)), np.zeros(count, int)

    def solve(self, runs: Array, gradient: Array) -> Array:
        memory, stored, undo = self.rho.shape[1], self.stored[runs], []
        for age in range(min(memory, stored.max(initial=0))):
            slot = (runs, (stored - 1 - age) % memory)
            weight = self.rho[slot] * _dot(self.steps[slot], gradient)
            gradient = gradient - weight[:, None] * self.changes[slot]
            undo.append((slot, weight))
        solved = self.precondition(runs, gradient)
        for slot, weight in reversed(undo):
            weight = weight - self.rho[slot] * _dot(self.changes[slot], solved)
            solved += weight[:, None] * self.steps[slot]
        return solved

    def update(self, runs: Array, step: Array, change: Array) -> None:
        slot = (runs, self.stored[runs] % self.rho.shape[1])
        self.steps[slot], self.changes[slot], self.rho[slot] = step, change, 1 / _dot(step, change)
        self.stored[runs] += 1


class Minimum(NamedTuple):
    point: Array
    value: Array
    converged: Array
    steps: Array


class _Search:
    def __init__(self, objective: Objective, start: Array, curvature: Curvature) -> None:
        self.objective, self.curvature, count = objective, curvature, len(start)
        self.point = start.copy()
        self.value, self.gradient = self._evaluate(start, np.arange(count))
        self.direction, self.slope, self.length = (
            np.zeros_like(start),
            np.zeros(count),
            np.ones(count),
        )
        self.recent = np.full((count, _WINDOW), np.inf)
        self.steps, self.converged = np.zeros(count, int), np.zeros(count, bool)
        self.active = np.isfinite(self.value)
        self._aim(self.active.nonzero()[0], 1.0)

    def _evaluate(self, points: Array, runs: Array) -> tuple[Array, Array]:
        value, gradient = self.objective(points, runs)
        return np.where(np.isfinite(value + gradient.sum(1)), value, np.inf), gradient

    def _aim(self, runs: Array, length: Array | float) -> None:
        """Choose the next direction, or stop."""
        gradient, value = self.gradient[runs], self.value[runs]
        self.direction[runs] = direction = -self.curvature.solve(runs, gradient)
        self.slope[runs] = slope = _dot(gradient, direction)
        reach = np.maximum(_LONGEST, np.abs(self.point[runs]))
        self.length[runs] = np.minimum(length, 1 / np.abs(direction / reach).max(1))
        slot = (runs, self.steps[runs] % _WINDOW)
        creeping = (self.recent[slot] - value < _CREEP) & (-slope < _STALLED)
        self.recent[slot] = value
        arrived = np.abs(slope) < _TOLERANCE + 1e-14 * np.abs(value)
        if arrived.any():  # a last step too short for the value to confirm still gains digits
            short = arrived & (np.abs(direction).max(1) < 1e-5)
            self.point[runs[short]] += direction[short]
        done = creeping | arrived
        self.converged[runs], self.active[runs] = done, ~done & (slope < 0)

    def advance(self) -> None:
        runs = self.active.nonzero()[0]
        length, slope = self.length[runs], self.slope[runs]
        step = length[:, None] * self.direction[runs]
        value, gradient = self._evaluate(self.point[runs] + step, runs)
        gain = self.value[runs] - value
        good = gain > -1e-4 * length * slope
        if not good.all():
            self._retreat(runs[~good], gain[~good])
            runs, length, slope, step, value, gradient = (
                x[good] for x in (runs, length, slope, step, value, gradient)
            )
        change = gradient - self.gradient[runs]
        bend = _dot(step, change) / (-length * slope)  # 1 at the line's minimum
        convex = bend > 1e-3
        self.curvature.update(runs[convex], step[convex], change[convex])
        self.point[runs] += step
        self.value[runs], self.gradient[runs] = value, gradient
        self.steps[runs] += 1
        self._aim(runs, np.where(convex, 1.0, 3 * length))

    def _retreat(self, runs: Array, gain: Array) -> None:
        """Shorten rejected steps, to the minimum of the parabola where there is one."""
        promised = -self.length[runs] * self.slope[runs]
        share = np.where(np.isfinite(gain), promised / (2 * (promised - gain)), 0.3)
        self.length[runs] *= np.clip(share, 0.05, 0.5)
        stalled = runs[~(promised > 1e-11 + 1e-15 * np.abs(self.value[runs]))]
        self.active[stalled], self.converged[stalled] = False, -self.slope[stalled] < _STALLED


def minimize(
    objective: Objective, start: Array, curvature: Curvature, max_steps: int, progress: Progress
) -> Minimum:
    """No run ends above its start."""
    with np.errstate(all="ignore"):
        search = _Search(objective, start, curvature)
        while (left := np.count_nonzero(search.active)) and max_steps:
            search.advance()
            search.active &= search.steps < max_steps
            progress.step(f"{left} of {len(start)} running" if len(start) > 1 else "")
    return Minimum(search.point, search.value, search.converged, search.steps)
