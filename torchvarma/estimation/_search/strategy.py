"""The search for the maximum: which coordinates, which starts, and when to try again."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torchvarma._bijections.forward import Chart
from torchvarma._progress import Progress
from torchvarma.estimation._problem.structure import Array, Coefficients, Problem
from torchvarma.estimation._search.coordinates import Coordinates, LinearLags, RawLags, scale_lags
from torchvarma.estimation._search.curvature import initial_curvature, is_small
from torchvarma.estimation._search.objective import (
    differentiate,
    log_barrier,
    log_likelihood,
    penalty,
)
from torchvarma.estimation._search.optimizer import minimize
from torchvarma.estimation._search.starts import (
    default_start,
    make_feasible,
    radii,
    regression_start,
    with_common_factor,
)

_BOUNDARY = np.array([0.1, 0.5])
"""An AR, or MA, root nearer the circle than this over the number of rows counts as on it."""
_ROUND = 60
"""Steps after which the curvature is computed afresh."""
_BARRIERS = (0.3, 1e-2, 1e-4)
"""Weights of the barrier that lets a search in linear coordinates slide along the boundary."""
_TRIAL, _LEAD = 150, 1e-3
_PROFILED_LAGS = 6


class Optimum(NamedTuple):
    at: Coefficients
    value: Array
    """The penalised log-likelihood; -inf where there is none."""
    converged: Array
    steps: Array

    def take(self, index: Array) -> "Optimum":
        return Optimum(
            self.at.take(index), self.value[index], self.converged[index], self.steps[index]
        )

    def improve(self, index: Array, other: "Optimum") -> None:
        """Keep the better of each pair. Between near equals, the converged one is better."""
        bonus = 1e-4 * (other.converged.astype(float) - self.converged[index])
        better = other.value + bonus > self.value[index] + 1e-9
        for mine, theirs in zip((*self.at, *self[1:3]), (*other.at, *other[1:3]), strict=True):
            mine[index[better]] = theirs[better]
        self.steps[index] += other.steps


def on_boundary(problem: Problem, models: Array, at: Coefficients) -> Array:
    """(models, 2): whether `ar`, and `ma`, has a root at the edge of the region."""
    sizes = np.stack([radii(at.ar), radii(-at.ma)], 1) / problem.structure.max_radius
    return 1 - sizes < _BOUNDARY / np.maximum(problem.lengths[models].max(1, keepdims=True), 100)


def _loss(
    problem: Problem,
    models: Array,
    coordinates: Coordinates,
    barrier: float,
    theta: Array,
    runs: Array,
) -> tuple[Array, Array]:
    s, at = problem.structure, coordinates.decode(theta, runs)
    value, grads = log_likelihood(problem, models[runs], at)
    if s.penalty is not None:
        cost, slopes = differentiate(problem, partial(penalty, problem, models[runs]), at)
        value, grads = value - cost, Coefficients(*map(np.subtract, grads, slopes))
    parts = zip((coordinates.ar, coordinates.ma), s.parts, at, grads, strict=False)
    for part, (order, sign, _), lags, grad in parts:
        # The likelihood itself rejects a step out of the region, but for these cases.
        unguarded = s.max_radius < 1 or (
            s.method == "conditional" if sign > 0 else problem.gaps.any()
        )
        if order and isinstance(part, LinearLags) and (barrier or unguarded):
            wall, slope = log_barrier(scale_lags(sign * lags, 1 / s.max_radius))
            value = value + barrier * wall
            grad += barrier * sign * scale_lags(slope, 1 / s.max_radius)
    return -value, -coordinates.pull(theta, runs, grads)


@dataclass(frozen=True)
class Search:
    problem: Problem
    chart: Chart
    max_steps: int
    progress: Progress

    def _climb(
        self,
        models: Array,
        start: Coefficients,
        chart: Chart | None,
        barrier: float = 0.0,
        reflections: Array | None = None,
    ) -> Optimum:
        """One local search for each row of `start`, in rounds."""
        problem, count = self.problem, len(models)
        best = Optimum(
            start.take(np.arange(count)),
            np.full(count, -np.inf),
            np.zeros(count, bool),
            np.zeros(count, int),
        )
        left, budget, theta = np.arange(count), self.max_steps, None
        while True:
            at, runs = best.at.take(left), np.arange(len(left))
            coordinates = Coordinates.build(
                problem.structure, chart, problem.scale[models[left]], at.cov
            )
            if reflections is not None:
                coordinates = coordinates.with_reflections(reflections[left])
            if theta is None:
                theta = coordinates.encode(at)
            theta[:, coordinates.spans[3]] = 0
            loss = partial(_loss, problem, models[left], coordinates, barrier)
            steps = min(budget, max(_ROUND, 2 * theta.shape[1]))
            found = minimize(
                loss,
                theta,
                initial_curvature(problem, models[left], coordinates, theta),
                steps,
                self.progress,
            )
            with np.errstate(invalid="ignore"):
                gain = -found.value - best.value[left]
            for mine, theirs in zip(best.at, coordinates.decode(found.point, runs), strict=True):
                mine[left] = theirs
            best.value[left], best.converged[left] = -found.value, found.converged
            best.steps[left] += found.steps
            again, budget = ~found.converged & (gain > 1e-6), budget - steps
            if not (again.any() and budget):
                return best
            left, theta = left[again], found.point[again]

    def _slide(self, models: Array, start: Coefficients, chart: Chart | None) -> Optimum:
        """Follow the barrier's path to an optimum that may lie on the boundary."""
        start, steps = (
            make_feasible(self.problem, models, start, margin=0.02),
            np.zeros(len(models), int),
        )
        for barrier in _BARRIERS:
            found = self._climb(models, start, chart, barrier)
            start, steps = found.at, steps + found.steps
        coordinates = Coordinates.build(
            self.problem.structure, None, self.problem.scale[models], start.cov
        )
        loss, _ = _loss(
            self.problem,
            models,
            coordinates,
            0.0,
            coordinates.encode(start),
            np.arange(len(models)),
        )
        return Optimum(start, np.where(np.isfinite(loss), -loss, -np.inf), found.converged, steps)

    def _profile(self, models: Array, start: Coefficients) -> Optimum:
        """The best search over the Cayley chart's reflections, which no smooth step can change."""
        s = self.problem.structure
        gains = [
            RawLags(lags.shape[1:], sign, "cayley", s.max_radius).invert(lags) if order else lags
            for lags, (order, sign, _) in zip(start, s.parts, strict=False)
        ]
        own, lags = np.linalg.det(np.concatenate(gains, 1)) < 0, s.p + s.q
        # With many lags, only those whose gain is nearest to singular change sides.
        doubt = (
            np.linalg.svd(np.concatenate(gains, 1), compute_uv=False)[..., -1].argsort(1).argsort(1)
        )
        flips = np.zeros((2 ** min(lags, _PROFILED_LAGS), lags), bool)
        flips[:, :_PROFILED_LAGS] = list(
            itertools.product((0, 1), repeat=min(lags, _PROFILED_LAGS))
        )
        reflections = (own[:, None] ^ flips[:, doubt].swapaxes(0, 1)).reshape(-1, lags)
        each = np.arange(len(models)).repeat(len(flips))
        found = self._climb(models[each], start.take(each), "cayley", reflections=reflections)
        best = found.value.reshape(len(models), -1).argmax(1) + len(flips) * np.arange(len(models))
        return found.take(best)._replace(steps=found.steps.reshape(len(models), -1).sum(1))

    def local(self, models: Array, start: Coefficients, *, direct: bool = True) -> Optimum:
        """The optimum near a feasible start. `direct` lets a VAR skip the bijection at first."""
        s = self.problem.structure
        restricted = s.ar_space is not None or s.ma_space is not None
        if self.chart == "cayley" and s.p + s.q and is_small(s) and not restricted:
            return self._profile(models, start)
        chart: Chart | None = "free" if self.chart == "cayley" else self.chart
        chart = chart if is_small(s) else None
        # The exact likelihood falls to -inf at the AR boundary, so a VAR's own coefficients serve.
        shortcut = direct and s.q == 0 and s.method == "exact" and s.max_radius == 1
        best = self._climb(models, start, None if shortcut else chart)
        stuck = (~best.converged).nonzero()[0]
        if restricted or chart is None:
            # Pressed against the boundary, a point is poor even where the steps have become short.
            stuck = (~best.converged | on_boundary(self.problem, models, best.at).any(1)).nonzero()[
                0
            ]
            if len(stuck):
                best.value[stuck] -= 1e-3
                best.improve(stuck, self._slide(models[stuck], best.at.take(stuck), chart))
        elif len(stuck) and shortcut:
            best.improve(stuck, self._climb(models[stuck], best.at.take(stuck), chart))
        return best

    def _further_starts(self, models: Array) -> Iterator[Coefficients]:
        """The VAR's estimate, and then other points on its ridge."""
        s, rng = self.problem.structure, np.random.default_rng(0)
        plain = regression_start(self.problem, models, moving_average=False)
        yield plain if s.q else plain._replace(ar=plain.ar / 2)
        for size in (0.6, -0.6):
            yield with_common_factor(plain, size * np.eye(s.dim))
        while True:
            yield with_common_factor(plain, 0.7 * np.linalg.qr(rng.normal(size=(s.dim, s.dim)))[0])

    def run(self, models: Array, starts: int | None) -> Optimum:
        """`starts` local searches; if None, one, and up to three more where it ends badly."""
        problem = self.problem
        best = self.local(models, default_start(problem, models))
        retry = np.arange(len(models))
        if starts is None:
            edge = on_boundary(problem, models, best.at).any(1) & (problem.structure.q > 0)
            retry, starts = (~best.converged | edge).nonzero()[0], 4 if problem.structure.q else 2
        if len(retry) and starts > 1:
            others = itertools.islice(self._further_starts(models[retry]), starts - 1)
            start = Coefficients(*map(np.concatenate, zip(*others, strict=True)))
            each = np.tile(models[retry], starts - 1)
            # Each gets a short trial, and those that then lead by enough go on to the end.
            trial = replace(self, max_steps=min(self.max_steps, _TRIAL))
            found = trial.local(each, make_feasible(problem, each, start))
            ahead = ~found.converged & (
                found.value > np.tile(best.value[retry], starts - 1) + _LEAD
            )
            if ahead.any() and self.max_steps > _TRIAL:
                leaders = ahead.nonzero()[0]
                found.improve(leaders, self.local(each[leaders], found.at.take(leaders)))
            found.value[~found.converged & ~ahead] = -np.inf
            for some in np.arange(len(each)).reshape(-1, len(retry)):
                best.improve(retry, found.take(some))
        return best
