"""Fits candidates of many orders, for many series, in a few batches.

The candidates of one batch share the largest orders among them, and each has its own mask. Their
lags are kept in one layout, `Layout`, so that any candidate can start from any other.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._terms import describe
from torchvarma.estimation._problem import Coefficients, Problem, Structure
from torchvarma.estimation._problem.problem import TermModes
from torchvarma.estimation._search.factors import PARTS, SIGNS, map_factors
from torchvarma.estimation._search.feasibility import shrink_to
from torchvarma.estimation._search.local import Budget, local_search, screening_search
from torchvarma.estimation._search.pieces import searches_in_a_piece

Array = np.ndarray

_START_RADIUS = 0.98
_MEAN_FREQUENCY = 0.15
"""Where the preconditioner reads the spectrum for the constant. A fit takes it from its padded
length, which here would make each candidate's steps depend on the longest in its batch."""


class Orders(NamedTuple):
    """Of one candidate, or arrays of them. An array of candidates has these as its columns."""

    p: int
    seasonal_p: int
    q: int
    seasonal_q: int
    constant: int


class Fits(NamedTuple):
    """Estimates for standardised series, one to a row."""

    lags: Tensor
    """The four factors side by side, each padded with zeros to its largest order."""
    mean: Tensor
    variance: Tensor
    value: Tensor
    """The log-likelihood."""
    converged: Tensor

    def take(self, index: Tensor) -> "Fits":
        return Fits(*(part[index] for part in self))

    def put(self, index: Tensor, other: "Fits") -> "Fits":
        return Fits(*(own.index_copy(0, index, new) for own, new in zip(self, other, strict=True)))


class Layout(NamedTuple):
    largest: Orders
    period: int

    def places(self, orders: Orders) -> list[int]:
        """Of a model's lags in `Fits.lags`."""
        firsts = np.cumsum([0, *self.largest[:3]]).tolist()
        return [
            first + i for first, order in zip(firsts, orders, strict=False) for i in range(order)
        ]

    def white_noise(self, like: Tensor) -> Fits:
        """For series with this tensor's first axis."""
        zeros = like.new_zeros(len(like))
        return Fits(
            like.new_zeros(len(like), sum(self.largest[:4])),
            zeros,
            zeros + 1,
            zeros - torch.inf,
            zeros > 0,
        )

    def certain(self, constants: Tensor) -> Fits:
        """For series whose differences equal these constants exactly."""
        fits = self.white_noise(constants)
        return fits._replace(
            mean=constants, variance=fits.mean, value=-fits.value, converged=~fits.converged
        )

    def coefficients(self, fits: Fits, orders: Orders) -> Coefficients:
        lags = fits.lags[:, self.places(orders), None, None]
        ar, ma = lags.split([orders.p + orders.seasonal_p, orders.q + orders.seasonal_q], 1)
        linear = fits.mean[:, None, None][..., : orders.constant]
        return Coefficients(ar, ma, fits.variance[:, None, None], linear)


def structure_of(layout: Layout, d: int, seasonal_d: int, orders: Orders) -> Structure:
    options = {
        "dim": 1,
        "p": orders.p,
        "q": orders.q,
        "mean": bool(orders.constant),
        "d": d,
        "seasonal_order": (orders.seasonal_p, seasonal_d, orders.seasonal_q, layout.period),
    }
    return Structure(describe(options))


def _problem_for(base: Problem, layout: Layout, candidates: Array, shared: Orders) -> Problem:
    """`base` has a row for each candidate, and a mean.

    A candidate with no constant gets its series back uncentred, and a column of zeros for it.
    """
    s = base.structure
    plain = structure_of(layout, s.spec.options()["d"], s.season.d, shared._replace(constant=0))
    structure = replace(plain, dummies=1)
    free = np.hstack([np.arange(shared[i]) < candidates[:, i, None] for i in range(4)])
    constant = torch.from_numpy(candidates[:, -1]).to(base.y)[:, None, None, None]
    shift = (1 - constant) * (base.center / base.scale)[:, None, None]
    levels = base.levels
    if levels is not None:
        levels = levels + s.differences.undo(shift.expand_as(levels))
    return replace(
        base,
        structure=structure,
        y=base.y + shift,
        levels=levels,
        terms=constant.expand_as(base.y),
        free=torch.from_numpy(free).to(base.y.device),
        modes=TermModes(base.y.new_ones(1, 1), base.y.new_full((1,), _MEAN_FREQUENCY)),
    )


def _feasible_start(problem: Problem, start: Coefficients) -> Coefficients:
    """Without the lags that each candidate lacks, and shrunk if that made it unstable."""
    s = problem.structure
    assert problem.free is not None
    largest = start.cov.new_full((len(problem),), _START_RADIUS)
    for part, free in zip(PARTS, problem.free.split([s.p, s.q], 1), strict=True):
        lags = getattr(start, part) * free[..., None, None]
        shrunk = map_factors(s, part, lags, partial(shrink_to, sign=SIGNS[part], largest=largest))
        start = start._replace(**{part: shrunk})
    return start._replace(linear=start.linear * problem.terms[:, 0, :1])


def _batches(candidates: Array) -> Iterator[Array]:
    """The work grows as the cube of the longest lag, so the seasonal orders set the batches."""
    cycles = candidates[:, [1, 3]].max(1)
    for count in np.unique(cycles):
        yield np.flatnonzero(cycles == count)


def fit_candidates(
    base: Problem,
    layout: Layout,
    series: Array,
    candidates: Array,
    start: Fits,
    budget: Budget,
    goal: Array | None = None,
) -> Fits:
    """Candidate i is of `base`'s model series[i], and starts from row i of `start`.

    With `goal`, the log-likelihood that each must pass to be of interest, they are just screened.
    """
    found = start
    for members in _batches(candidates):
        shared = Orders(*candidates[members].max(0).tolist())._replace(constant=1)
        most = searches_in_a_piece(
            _problem_for(base.take(slice(1)), layout, candidates[:1], shared)
        )
        for some in np.array_split(members, -(-len(members) // most)):
            index, own = (torch.from_numpy(x).to(base.y.device) for x in (some, series[some]))
            problem = _problem_for(base.take(own), layout, candidates[some], shared)
            at = _feasible_start(problem, layout.coefficients(start.take(index), shared))
            if goal is None:
                best = local_search(problem, at, budget)
            else:
                best = screening_search(
                    problem, at, budget, torch.from_numpy(goal[some]).to(at.cov)
                )
            assert problem.free is not None
            lags = torch.zeros_like(start.lags[index])
            lags[:, layout.places(shared)] = torch.cat(best.at[:2], 1).flatten(1) * problem.free
            mean = best.at.linear[:, 0, 0]
            variance = best.at.cov[:, 0, 0]
            found = found.put(index, Fits(lags, mean, variance, best.value, best.converged))
    return found
