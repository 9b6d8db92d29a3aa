"""Splits a batch into pieces that fit in memory, and whose models all suit one algorithm."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchvarma.estimation._problem import Problem
from torchvarma.estimation._search.curvature import DENSE_LIMIT
from torchvarma.estimation._search.dummies import most_dummies

PIECE = 2**26
"""Numbers, of 8 bytes, that the work on one piece may use."""


def evaluation_size(problem: Problem) -> int:
    """Roughly, the numbers that one model's likelihood and gradient need."""
    s = problem.structure
    _, sequences, steps, m = problem.y.shape
    missing = problem.extent.most_missing
    p, q = s.degrees
    state = m * max(p + (s.differences.degree if missing else 0), q + 1)
    size = steps * m * (12 + 2 * (len(s.active_lags) + s.q)) + state**2 * (
        60 if problem.y.is_cpu else 200
    )
    if missing and s.q == 0:
        size += 8 * min(missing, 1500) ** 2 * (s.p + 1)
    if missing and not problem.y.is_cpu:
        size += 50 * steps * state**2  # the filter's scan
    return sequences * size


def searches_in_a_piece(problem: Problem) -> int:
    s = problem.structure
    _, sequences, steps, m = problem.y.shape
    dense = min(s.parameter_count, DENSE_LIMIT)
    preconditioner = sequences * min(steps, 1000) * m * 3 * dense * (s.q > 0 or s.has_factors)
    return max(
        1, PIECE // (evaluation_size(problem) + preconditioner + 6 * s.parameter_count * dense)
    )


def pieces(
    problem: Problem, missing: np.ndarray, chosen: np.ndarray, most: int
) -> Iterator[tuple[Tensor, Problem]]:
    """The places of up to `most` of the chosen models at a time, and their problem.

    `missing` counts each model's missing cells. No gaps, few gaps and many do not share a piece.
    """
    kinds = (missing > 0).astype(int) + (missing > most_dummies(problem))
    for kind in sorted(set(kinds[chosen].tolist())):
        (members,) = (chosen & (kinds == kind)).nonzero()
        for first in range(0, len(members), most):
            some = members[first : first + most]
            if len(some) == len(problem):
                yield torch.arange(len(some), device=problem.y.device), problem
                continue
            index = torch.from_numpy(some).to(problem.y.device)
            extent = problem.extent._replace(most_missing=int(missing[some].max()))
            yield index, replace(problem.take(index), extent=extent)
