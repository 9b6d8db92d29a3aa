"""What the search maximises: the log-likelihood, less any penalty, plus any barrier.

Coefficients may have further axes before the models'. A value is NaN outside the region.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._bijections.shrink import shrink
from torchvarma._checks import broadcast_batch
from torchvarma._kernels import backends, linear
from torchvarma._kernels.dispatch import fused, kernels_apply
from torchvarma._padding import fill_padding
from torchvarma._systems import autoregression, kalman, likelihood
from torchvarma._systems.doubling import eye_like, level_limit
from torchvarma._systems.noise import Noise
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._problem.arrays import Values, as_arrays, as_tensors
from torchvarma.estimation._problem.prior import Prior
from torchvarma.estimation._search.coordinates import Coordinates
from torchvarma.estimation._search.direct import DirectLikelihood
from torchvarma.functional._regression import moving_mean
from torchvarma.functional._spectral import whittle

_LARGEST_KERNEL_STATE = 64


def mean_of(problem: Problem, at: Coefficients) -> Tensor:
    """(..., models, sequences or 1, T or 1, m)."""
    s, coefs = problem.structure, at.linear.unsqueeze(-3)
    if s.linear == s.mean:
        return coefs.sum(-1).unsqueeze(-2)
    exog = problem.exog if s.exog_dim else None
    return moving_mean(
        at.ar.unsqueeze(-4), problem.terms, coefs[..., : s.terms], exog, coefs[..., s.terms :]
    )


def _complete_in_torch(method: str, count: int | Tensor, tolerant: bool, *inputs: Tensor) -> Tensor:
    y, ar, ma, cov, mean = inputs
    formulas = {
        "exact": partial(likelihood.exact, tolerant=tolerant),
        "conditional": likelihood.conditional,
        "whittle": whittle,
    }
    x, noise = y - mean.unsqueeze(-2), Noise.from_covariance(cov)
    value, health = formulas[method](x, ar, ma, noise, count, level_limit(y.dtype))  # type: ignore[operator]
    return torch.where(health.holds(), value, torch.nan)


def _complete(method: str, count: int | Tensor, tolerant: bool, *inputs: Tensor) -> Tensor:
    """Of (y, ar, ma, cov, mean), for data with no gaps."""
    twin = partial(_complete_in_torch, method, count, tolerant)
    if method == "whittle" or not kernels_apply(*inputs):
        return twin(*inputs)
    batch = broadcast_batch(inputs[0].shape[:-2], inputs[3].shape[:-2])
    kernel = partial(
        backends.complete_likelihood, method == "exact", count, batch, tolerant=tolerant
    )
    return fused(kernel, twin, *inputs)


def _filtered(x: Tensor, count: int | Tensor, ar: Tensor, ma: Tensor, cov: Tensor) -> Tensor:
    levels = level_limit(x.dtype)
    model, stable = kalman.stationary_model(ar, ma, cov, levels, linear.stationary_covariance)
    if kernels_apply(x, *model):
        value = fused(partial(backends.kalman_likelihood, count), kalman.log_likelihood, x, *model)
    else:
        value = kalman.log_likelihood(fill_padding(x, count, torch.nan), *model)
    return torch.where(stable, value, torch.nan)


def suits_regression_form(problem: Problem) -> bool:
    """Whether `autoregression.exact` applies, and is the quicker way."""
    s = problem.structure
    shortest, missing, _ = problem.extent
    if s.q or s.method != "exact" or not 0 < s.p < shortest:
        return False
    state = s.p * s.dim
    if not missing:
        return state > _LARGEST_KERNEL_STATE
    filtering = problem.y.shape[2] * s.dim * state**2
    overhead = 3e5 if problem.y.is_cpu else 0  # of its many small operations, beside a kernel
    return overhead + 10 * missing**2 * (s.p + 1) + missing**3 / 30 < filtering


def has_long_gaps(problem: Problem) -> bool:
    return problem.extent.most_missing > problem.y.shape[2] / 20 and suits_regression_form(problem)


def log_likelihood(problem: Problem, at: Coefficients) -> Tensor:
    """Of each model's standardised data."""
    s, count, mean = problem.structure, problem.count, mean_of(problem, at)
    ar, ma, cov = at.ar.unsqueeze(-4), at.ma.unsqueeze(-4), at.cov.unsqueeze(-3)
    if suits_regression_form(problem):
        x, solver = problem.filled - mean, linear.stationary_covariance
        value = autoregression.exact(x, ar, cov, count, s.active_lags, problem.gaps, solver)
    elif problem.extent.most_missing:
        value = _filtered(problem.y - mean, count, ar, ma, cov)
    elif mean.shape[-2] == 1:  # the kernel takes a constant mean, and then shares the data
        value = _complete(
            s.method, count, s.allows_reflection, problem.y, ar, ma, cov, mean[..., 0, :]
        )
    else:
        zero = cov.new_zeros(s.dim)
        value = _complete(s.method, count, s.allows_reflection, problem.y - mean, ar, ma, cov, zero)
    return value.sum(-1)


def with_gaps_imputed(problem: Problem, at: Coefficients) -> Problem:
    """For a VAR with long gaps, where straight lines would mislead the regressions."""
    if not has_long_gaps(problem):
        return problem
    assert problem.gaps is not None
    corrections = autoregression.gap_corrections(
        problem.filled - mean_of(problem, at),
        at.ar.unsqueeze(-4),
        at.cov.unsqueeze(-3),
        problem.count,
        problem.structure.active_lags,
        problem.gaps,
        linear.stationary_covariance,
    )
    return replace(problem, imputed=problem.filled + corrections.nan_to_num(0, 0, 0))


def penalised_log_likelihood(problem: Problem, at: Coefficients) -> Tensor:
    value = log_likelihood(problem, at)
    return value if problem.prior is None else value - problem.prior.cost(*at[:3])


def log_barrier(lags: Tensor, largest: Tensor) -> Tensor:
    """Smooth while the radius is under `largest`, falling to -inf there, and NaN beyond.

    It is the log-density of p rows of zeros under unit innovations: -log|Var(y[1..p])| / 2.
    """
    order, dim = lags.shape[-3:-1]
    zeros, cov = lags.new_zeros(order, dim), eye_like(lags).expand(*lags.shape[:-3], -1, -1)
    value = _complete(
        "exact", order, False, zeros, shrink(lags, 1 / largest), lags[..., :0, :, :], cov, zeros[0]
    )
    return value + order * dim * likelihood.LOG_2PI / 2


def value_and_gradients(
    function: Callable[[Coefficients], Tensor], at: Coefficients
) -> tuple[Tensor, Coefficients]:
    with torch.enable_grad():
        leaves = Coefficients(*(part.detach().requires_grad_() for part in at))
        value = function(leaves)
        found = torch.autograd.grad(
            value, leaves, torch.ones_like(value), allow_unused=True, materialize_grads=True
        )
    return value.detach(), Coefficients(*found)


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
        for name, lags, sign in (("ar", at.ar, 1), ("ma", at.ma, -1)):
            if self._needs_barrier(name):
                largest = lags.new_full((), self.problem.structure.max_radius)
                value = value + self.barrier * log_barrier(sign * lags, largest)
        return value

    def __call__(self, at: Coefficients) -> tuple[Values, Coefficients]:
        found = value_and_gradients(self._value, as_tensors(at))
        return found if isinstance(at.cov, Tensor) else as_arrays(found)

    def quickest_for_arrays(self) -> "Target | DirectLikelihood | _Penalised":
        problem = self.problem
        is_bare = not any(map(self._needs_barrier, ("ar", "ma")))
        if is_bare and DirectLikelihood.applies(problem) and not suits_regression_form(problem):
            likelihood = DirectLikelihood.build(
                problem, tolerant=problem.structure.allows_reflection
            )
            return (
                likelihood
                if problem.prior is None
                else _Penalised(likelihood, as_arrays(problem.prior))
            )
        return self


class Loss(NamedTuple):
    """The objective's negative as a function of coordinates, as the optimiser takes it."""

    target: Target | DirectLikelihood | _Penalised
    coordinates: Coordinates

    def take(self, index: Values) -> "Loss":
        return Loss(self.target.take(index), self.coordinates.take(index))

    def __call__(self, theta: Values) -> tuple[Values, Values]:
        at, pull = self.coordinates.decode(theta)
        value, gradient = self.target(at)
        return -value, -pull(gradient)
