"""Climbs from several starts at once, in rounds, and gives up those that cannot win."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._arrays import Values
from torchvarma._progress import Progress
from torchvarma.estimation._factors.coordinates import (
    CompleteInformation,
    as_coefficients,
    as_points,
    with_unit_shocks,
)
from torchvarma.estimation._factors.problem import FactorCoefficients, FactorProblem
from torchvarma.estimation._factors.starts import starts
from torchvarma.estimation._search.optimizer import Tolerance, minimize, value_and_gradient
from torchvarma.estimation._search.quasi_newton import LimitedBFGS

_FIRST_ROUND = 10
_LONGEST_ROUND = 160
"""Each round is twice as long as the last, and begins with a new guess at the curvature."""
_OUTLOOK = 3.0
"""A search goes on if this many rounds like its last would take it past the best."""
_SAME_MODE = 0.01
_TOLERANCE = Tolerance(1e-8, 1e-4)


class FactorMaximum(NamedTuple):
    at: FactorCoefficients
    """With one search."""
    converged: bool
    is_exhausted: bool
    steps: int
    """Over all starts."""


class _Objective(NamedTuple):
    problem: FactorProblem

    def _value(self, points: Tensor) -> Tensor:
        return -self.problem.log_likelihood(as_coefficients(self.problem, points))

    def __call__(self, points: Values) -> tuple[Values, Values]:
        value, gradient = value_and_gradient(self._value, torch.as_tensor(points))
        return (
            (value, gradient) if isinstance(points, Tensor) else (value.numpy(), gradient.numpy())
        )

    def take(self, index: Values) -> "_Objective":
        return self


def _round(
    problem: FactorProblem, at: FactorCoefficients, passes: int, progress: Progress
) -> tuple[FactorCoefficients, list[Tensor]]:
    """Where the searches end; and their values, whether they converged, and their steps."""
    at = with_unit_shocks(at)
    points = as_points(problem, at)
    curvature = LimitedBFGS(CompleteInformation.at(problem, at))
    start = points.numpy() if points.is_cpu else points  # NumPy's small operations are quicker
    ended = minimize(_Objective(problem), start, curvature, passes, progress, _TOLERANCE)
    points, value, converged, steps = map(torch.as_tensor, ended)
    return as_coefficients(problem, points), [-value, converged, steps]


def find_factor_maximum(
    problem: FactorProblem, count: int, max_iter: int, progress: Progress
) -> FactorMaximum:
    """The highest maximum that `count` searches reach, in up to `max_iter` steps each."""
    at = starts(problem, count)
    before = problem.log_likelihood(at).nan_to_num(-torch.inf)
    best = FactorMaximum(at.take(slice(1)), False, True, 0)
    highest = -torch.inf
    done = 0
    total = 0
    while done < max_iter and len(before):
        passes = min(done + _FIRST_ROUND, _LONGEST_ROUND, max_iter - done)
        at, (value, converged, steps) = _round(problem, at, passes, progress)
        done += passes
        total += int(steps.sum())
        # A search that stopped short without converging gets a new curvature, while that helps.
        has_ended = converged | ((steps < passes) & ~(value - before > _TOLERANCE.stall))
        leader = int(value.argmax())
        if float(value[leader]) >= highest:
            highest = float(value[leader])
            chosen = at.take(slice(leader, leader + 1))
            best = FactorMaximum(chosen, bool(converged[leader]), not has_ended[leader], 0)
        could_win = value + _OUTLOOK * (value - before) > highest + _SAME_MODE
        going_on = ~has_ended & value.isfinite() & (could_win | (value >= highest))
        at = at.take(going_on)
        before = value[going_on]
    return best._replace(steps=total)


def default_starts(problem: FactorProblem) -> int:
    """A few series leave the factors in doubt, and have many maxima. They also cost least."""
    return 16 if problem.dim <= 5 * problem.factors + 5 else 8
