"""A stand-in for a VARMA with a few gaps, which needs no Kalman filter.

Each row with a gap gets a dummy variable of its own, which is 1 in that row alone. Maximising
over the dummies' coefficients ignores what those rows hold, as an additive outlier does. It differs
from integrating the gaps out by a small, smooth term, so the modes are where they were. And it is a
likelihood of complete data, which is many times quicker.
"""

import math
from dataclasses import replace

import torch

from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._problem.problem import TermModes

_MOST_DUMMIES = 10
_ROWS_FOR_A_DUMMY = 30


def most_dummies(problem: Problem) -> int:
    """The most missing cells in a sequence that the stand-in takes."""
    _, sequences, steps, _ = problem.y.shape
    s = problem.structure
    if not s.q or s.spec.rows_given:  # a gap in levels reaches several differences
        return 0
    return min(_MOST_DUMMIES // sequences, steps // _ROWS_FOR_A_DUMMY)


def has_few_gaps(problem: Problem) -> bool:
    return 0 < problem.extent.most_missing <= most_dummies(problem)


def with_dummies(problem: Problem) -> Problem:
    """A model with fewer gaps than others has dummies that are all zero."""
    s = problem.structure
    models, sequences, steps, _ = problem.y.shape
    count = sequences * problem.extent.most_missing
    has_gap = problem.y.isnan().any(-1).flatten(1)
    number = torch.arange(1, count + 1, device=has_gap.device)
    dummies = (has_gap.cumsum(1) * has_gap)[..., None] == number
    dummies = dummies.reshape(models, sequences, steps, count).to(problem.y.dtype)

    assert problem.modes is not None
    basis = torch.nn.functional.pad(problem.modes.basis, (0, count, 0, count))
    basis.diagonal()[s.terms :] = math.sqrt(sequences * steps)
    frequency = torch.nn.functional.pad(problem.modes.frequency, (0, count), value=math.pi / 2)
    return replace(
        problem,
        structure=replace(s, dummies=count),
        y=problem.filled,
        terms=torch.cat([problem.terms.expand(models, sequences, steps, -1), dummies], -1),
        extent=problem.extent._replace(most_missing=0),
        modes=TermModes(basis, frequency),
    )


def without_dummies(problem: Problem, at: Coefficients) -> Coefficients:
    """The stand-in's coefficients, for the problem itself."""
    s = problem.structure
    inputs = at.linear[..., at.linear.shape[-1] - s.exog_dim :]
    return at._replace(linear=torch.cat([at.linear[..., : s.terms], inputs], -1))
