"""What the search maximises: the log-likelihood, less any penalty, plus any barrier.

Coefficients may have further axes before the models'. A value is NaN outside the region.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma import _engines
from torchvarma._arrays import Values, as_arrays, as_tensors
from torchvarma._bijections.shrink import shrink
from torchvarma._engines import Observations, System, Task
from torchvarma._engines.regression import Regression, gap_corrections
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.noise import LOG_2PI
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._problem.prior import Prior
from torchvarma.estimation._search.coordinates import Coordinates
from torchvarma.estimation._search.direct import DirectLikelihood
from torchvarma.estimation._search.factors import PARTS, SIGNS, factors


def has_long_gaps(problem: Problem) -> bool:
    """Whether a VAR has so many gaps that straight lines across them would mislead a regression."""
    has_many = problem.extent.most_missing > problem.y.shape[2] / 20
    return has_many and isinstance(problem.engine, Regression)


def log_likelihood(problem: Problem, at: Coefficients) -> Tensor:
    """The log-likelihood (..., models) of each model's standardised sequences together."""
    structure = problem.structure
    task = Task(structure.method, tolerant=structure.allows_reflection)
    result = _engines.log_likelihood(problem.observed_system_at(at), problem.observations, task)
    return result.where_defined().sum(-1)


def with_gaps_imputed(problem: Problem, at: Coefficients) -> Problem:
    """The problem with the model's expectations in its gaps, if those are long."""
    if problem.free is not None or not has_long_gaps(problem):
        return problem
    data = problem.observations
    corrections = gap_corrections(problem.system_at(at), data)
    return replace(problem, imputed=data.filled + corrections.nan_to_num(0, 0, 0))


def penalised_log_likelihood(problem: Problem, at: Coefficients) -> Tensor:
    value = log_likelihood(problem, at)
    return value if problem.prior is None else value - problem.penalty_at(at)


def log_barrier(lags: Tensor, largest: Tensor) -> Tensor:
    """Smooth while the radius is under `largest`, falling to -inf there, and NaN beyond.

    It is the log-density of p rows of zeros under unit innovations: -log|Var(y[1..p])| / 2.
    """
    order, dim = lags.shape[-3:-1]
    zeros = lags.new_zeros(order, dim)
    cov = eye_like(lags).expand(*lags.shape[:-3], -1, -1)
    system = System(shrink(lags, 1 / largest), lags[..., :0, :, :], cov, zeros[0])
    value = _engines.log_likelihood(system, Observations(zeros, order), Task()).where_defined()
    return value + order * dim * LOG_2PI / 2


def value_and_gradients(
    function: Callable[[Coefficients], Tensor], at: Coefficients
) -> tuple[Tensor, Coefficients]:
    with torch.enable_grad():
        leaves = Coefficients(*(part.detach().requires_grad_() for part in at))
        value = function(leaves)
        found = torch.autograd.grad(
            value, leaves, torch.ones_like(value), allow_unused=True, materialize_grads=True
        )
    return value.detach(), Coefficients(*(each.detach() for each in found))


class _Penalised(NamedTuple):
    """The direct likelihood less a prior's cost, in NumPy arrays."""

    likelihood: DirectLikelihood
    prior: Prior

    def take(self, index: Values) -> "_Penalised":
        return _Penalised(self.likelihood.take(index), self.prior.take(index))

    def __call__(self, at: Coefficients) -> tuple[Values, Coefficients]:
        value, gradient = self.likelihood(at)
        # A singular cov has no likelihood, and NumPy would raise on it.
        weight = np.linalg.inv(
            np.where(np.isfinite(value)[:, None, None], at.cov, np.eye(at.cov.shape[-1]))
        )
        by_lags, by_cov = self.prior.gradient(at.ar, at.ma, weight)
        p = at.ar.shape[1]
        return value - self.prior.cost_given_weight(at.ar, at.ma, weight), gradient._replace(
            ar=gradient.ar - by_lags[:, :p],
            ma=gradient.ma - by_lags[:, p:],
            cov=gradient.cov - by_cov,
        )


@dataclass(frozen=True)
class Target:
    """The objective of one search for each model, with its gradient by autograd."""

    problem: Problem
    barrier: float = 0.0

    def take(self, index: Values) -> "Target":
        return Target(self.problem.take(as_tensors(index)), self.barrier)

    def _needs_barrier(self, name: str) -> bool:
        """Even at weight zero, a barrier rejects the steps that the likelihood would accept."""
        s = self.problem.structure
        if (s.q if name == "ma" else s.p) == 0:
            return False
        if name == "ma" and s.allows_reflection:
            return self.barrier > 0 and s.penalty is not None
        accepts_all = (
            s.method == "conditional" if name == "ar" else self.problem.extent.most_missing > 0
        )
        return self.barrier > 0 or s.max_radius < 1 or accepts_all

    def _value(self, at: Coefficients) -> Tensor:
        value = penalised_log_likelihood(self.problem, at)
        s = self.problem.structure
        for part in filter(self._needs_barrier, PARTS):
            for lags in factors(s, part, getattr(at, part)):
                largest = lags.new_full((), s.max_radius)
                value = value + self.barrier * log_barrier(SIGNS[part] * lags, largest)
        return value

    def __call__(self, at: Coefficients) -> tuple[Values, Coefficients]:
        found = value_and_gradients(self._value, as_tensors(at))
        return found if isinstance(at.cov, Tensor) else as_arrays(found)

    def quickest_for_arrays(self) -> "Differentiated":
        problem = self.problem
        s = self.problem.structure
        is_bare = not any(map(self._needs_barrier, PARTS))
        has_plain_penalty = problem.prior is None or not s.lags.estimates_unit_roots
        if not (is_bare and has_plain_penalty and DirectLikelihood.applies(problem)):
            return self
        likelihood = DirectLikelihood.build(problem, tolerant=s.allows_reflection)
        if problem.prior is None:
            return likelihood
        return _Penalised(likelihood, as_arrays(problem.prior))


Differentiated = Target | DirectLikelihood | _Penalised
"""A function from coefficients to an objective and its gradient."""


class Loss(NamedTuple):
    """The objective's negative as a function of coordinates, as the optimiser takes it."""

    target: Differentiated
    coordinates: Coordinates

    def take(self, index: Values) -> "Loss":
        return Loss(self.target.take(index), self.coordinates.take(index))

    def __call__(self, theta: Values) -> tuple[Values, Values]:
        at, pull = self.coordinates.decode(theta)
        value, gradient = self.target(at)
        return -value, -pull(gradient)
