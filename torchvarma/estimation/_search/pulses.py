"""A stand-in for a VARMA with a few gaps, which needs no Kalman filter.

Each row with a gap gets a regressor of its own: a pulse, which is 1 in that row alone. Maximising
over the pulses' coefficients ignores what those rows hold, as an additive outlier does. It differs
from integrating the gaps out by a small, smooth term, so the modes are where they were. And it is a
likelihood of complete data, which is many times quicker.
"""

import math
from dataclasses import replace

import torch

from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._problem.problem import TermModes

_MOST_PULSES = 10
_ROWS_FOR_A_PULSE = 30


def most_pulses(problem: Problem) -> int:
    """The most missing cells in a sequence that the stand-in takes."""
    _, sequences, steps, _ = problem.y.shape
    s = problem.structure
    if not s.q or s.differences.factors or s.rank is not None:  # a gap in levels is no single pulse
        return 0
    return min(_MOST_PULSES // sequences, steps // _ROWS_FOR_A_PULSE)


def has_few_gaps(problem: Problem) -> bool:
    return 0 < problem.extent.most_missing <= most_pulses(problem)


def with_pulses(problem: Problem) -> Problem:
    """A model with fewer gaps than others has pulses that are all zero."""
    s = problem.structure
    models, sequences, steps, _ = problem.y.shape
    count = sequences * problem.extent.most_missing
    has_gap = problem.y.isnan().any(-1).flatten(1)
    number = torch.arange(1, count + 1, device=has_gap.device)
    pulses = (has_gap.cumsum(1) * has_gap)[..., None] == number
    pulses = pulses.reshape(models, sequences, steps, count).to(problem.y.dtype)

    assert problem.modes is not None
    basis = torch.nn.functional.pad(problem.modes.basis, (0, count, 0, count))
    basis.diagonal()[s.terms :] = math.sqrt(sequences * steps)
    frequency = torch.nn.functional.pad(problem.modes.frequency, (0, count), value=math.pi / 2)
    return replace(
        problem,
        structure=replace(s, pulses=count),
        y=problem.filled,
        terms=torch.cat([problem.terms.expand(models, sequences, steps, -1), pulses], -1),
        extent=problem.extent._replace(most_missing=0),
        modes=TermModes(basis, frequency),
    )


def without_pulses(problem: Problem, at: Coefficients) -> Coefficients:
    """The stand-in's coefficients, for the problem itself."""
    s = problem.structure
    inputs = at.linear[..., at.linear.shape[-1] - s.exog_dim :]
    return at._replace(linear=torch.cat([at.linear[..., : s.terms], inputs], -1))
