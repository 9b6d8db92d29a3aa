"""Chooses a penalty's strength by the marginal likelihood, in its Laplace approximation.

With the lags' prior N(t, P^-1), for P proportional to the strength, and their information I,

    log evidence = log L(a) - (a - t)' P (a - t) / 2 + log|P| / 2 - log|I + P| / 2

at the penalised maximum a. Its slope in log(strength) is (MacKay 1992)

    tr(I (I + P)^-1) / 2 - (a - t)' P (a - t) / 2.

The secant method finds the strength at which these two terms are equal.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchvarma.estimation._problem import Problem
from torchvarma.estimation._search.curvature import effective_coefficients
from torchvarma.estimation._search.local import Budget, local_search
from torchvarma.estimation._search.starts import default_start

_LOG_RANGE = (math.log(1e-2), math.log(1e6))
_LONGEST_MOVE = math.log(10)
_CLOSE = 0.05
"""The evidence is flat at its top, so a strength within 5% is as good as the best."""
_MOST_ROUNDS = 12


def with_strength(problem: Problem, strength: Tensor) -> Problem:
    assert problem.prior is not None
    return replace(problem, prior=problem.prior._replace(strength=strength))


def best_strength(problem: Problem, budget: Budget) -> Tensor:
    """For each model."""
    assert problem.prior is not None
    lags = problem.structure.lags
    unpenalised = lags.unpenalised_count(problem.structure.dim)
    if problem.structure.lag_count == unpenalised:
        return problem.prior.strength
    level = problem.prior.strength.log()
    at = default_start(problem)
    move = earlier = torch.ones_like(level)
    for done in range(_MOST_ROUNDS):
        problem = with_strength(problem, level.exp())
        assert problem.prior is not None
        at = local_search(problem, at, budget).at
        determined = (effective_coefficients(problem, at) - unpenalised).clamp(min=0)
        distance = problem.prior.distance(lags.penalised(at.ar), at.ma)
        excess = (determined / distance).log().nan_to_num(0)
        slope = ((earlier - excess) / move).clamp(0.1, 2) if done else 0.5
        wanted = (level + (excess / slope).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)).clamp(*_LOG_RANGE)
        move = torch.where(move.abs() < _CLOSE, 0, wanted - level)
        earlier = excess
        level = level + move
        if (move.abs() < _CLOSE).all():
            break
    return level.exp()
