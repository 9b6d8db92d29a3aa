"""Runs the search for a sample, builds the model, and records how each fit ended."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from torchvarma._progress import Progress
from torchvarma._runtime import no_autocast, widest_dtype
from torchvarma._warnings import ConvergenceWarning, StabilityWarning, warn
from torchvarma.estimation._problem.sample import Sample
from torchvarma.estimation._problem.screening import residual_shares
from torchvarma.estimation._problem.structure import Array, Coefficients, Problem, Structure
from torchvarma.estimation._search.curvature import is_small
from torchvarma.estimation._search.objective import log_likelihood
from torchvarma.estimation._search.starts import make_feasible
from torchvarma.estimation._search.storing import blank_model, write_into
from torchvarma.estimation._search.strategy import Optimum, Search, on_boundary
from torchvarma.models import VARMA

_ADVICE = (
    "The AR part ended on the boundary of the stable region, so the series may not be stationary: "
    "difference it, or add a trend.",
    "The MA part ended on the boundary of the invertible region: the series may be "
    "over-differenced, or the orders too high.",
)


class Settings(NamedTuple):
    parametrization: str = "pacf"
    root: str = "cholesky"
    chart: str = "free"
    starts: int | None = None
    max_iter: int = 1000
    progress: bool = True


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays have one row for each model."""

    sample: Sample
    problem: Problem
    settings: Settings
    model: VARMA
    at: Coefficients
    log_likelihood: Array
    converged: Array
    boundary: Array
    steps: Array
    faults: tuple[str, ...]

    @property
    def usable(self) -> Array:
        return np.array([not fault for fault in self.faults])

    def _unconverged(self, index: int) -> str:
        return self.faults[index] or (
            f"The fit did not converge in {self.steps[index]} steps. Raise max_iter or starts, "
            "lower the orders, or add a penalty."
        )

    def _edge(self, index: int) -> str:
        return " ".join(
            text for text, hit in zip(_ADVICE, self.boundary[index], strict=True) if hit
        )

    def message(self, index: int) -> str:
        return " ".join(
            filter(
                None, ["" if self.converged[index] else self._unconverged(index), self._edge(index)]
            )
        )

    def warn(self) -> None:
        cases = (
            (~self.converged, self._unconverged, ConvergenceWarning, "failed or did not converge"),
            (self.boundary.any(1), self._edge, StabilityWarning, "ended on the boundary"),
        )
        for flags, explain, category, what in cases:
            if flags.any():
                text = explain(first := int(flags.argmax()))
                if self.sample.batch:
                    where = tuple(map(int, np.unravel_index(first, self.sample.batch)))
                    text = (
                        f"{flags.sum()} of {flags.size} fits {what}; see result.messages. "
                        f"At {where}: {text}"
                    )
                warn(text, category)


def _white_noise(structure: Structure, count: int) -> Optimum:
    m = structure.dim
    shapes = ((structure.p, m, m), (structure.q, m, m), (m, m), (m, structure.linear))
    at = Coefficients(*(np.zeros((count, *shape)) for shape in shapes))
    at.cov[:] = np.eye(m)
    return Optimum(at, np.full(count, -np.inf), np.zeros(count, bool), np.zeros(count, int))


def _find_faults(problem: Problem, best: Optimum, labels: list[str]) -> list[str]:
    """Add the faults that show in the estimate alone, and reset those models."""
    faults, variance = list(problem.faults), np.einsum("bii->bi", best.at.cov)
    least = np.where(best.converged, 1e-13, 1e-10)[:, None]  # a search stalls on its way to zero
    exact = (residual_shares(best.at.cov) < least) | (
        variance < np.where(best.converged, 1e-21, 1e-12)[:, None]
    )
    for model in (exact.any(1) | ~np.isfinite(best.value)).nonzero()[0]:
        faults[model] = faults[model] or (
            f"{labels[exact[model].argmax()]} is predicted exactly by the past and the other "
            "columns, so the likelihood has no maximum. Drop or difference it, or lower the orders."
            if exact[model].any()
            else "The likelihood cannot be computed at any start: the series are too nearly "
            "collinear or deterministic. Drop or difference some columns."
        )
        for part, blank in zip(best.at, _white_noise(problem.structure, 1).at, strict=True):
            part[model] = blank[0]
    return faults


def _unit_correction(problem: Problem) -> Array:
    """The log-Jacobian of the standardisation."""
    s, lengths = problem.structure, problem.lengths
    cells = (lengths - s.p * (s.method == "conditional")).sum(1, keepdims=True)
    if problem.gaps.any():
        cells = cells - np.isnan(problem.y).sum((1, 2))
    return -(cells * np.log(problem.scale)).sum(1)


def estimate(sample: Sample, structure: Structure, settings: Settings) -> Estimate:
    problem = sample.problem(structure)
    every = np.arange(len(problem.y))
    chart: Any = settings.root if settings.parametrization == "pacf" else settings.chart
    models = every[[not fault for fault in problem.faults]]
    options: dict[str, Any] = dict(
        zip(("parametrization", "root", "chart"), settings, strict=False)
    )
    best = _white_noise(structure, len(every))
    with (
        Progress("fit", settings.progress) as progress,
        no_autocast(problem.device),
        torch.inference_mode(False),
    ):
        search = Search(problem, chart, settings.max_iter, progress)
        best.improve(models, search.run(models, settings.starts))
        faults = _find_faults(problem, best, sample.labels())
        if all(faults):
            raise ValueError(faults[0])
        placement = {"device": problem.device, "dtype": widest_dtype(problem.device)}
        model = blank_model(structure, batch_shape=sample.batch, **options, **placement)
        usable = np.array([not fault for fault in faults])
        held, value, lost = _store(model, problem, best.at, usable)
        if lost.any() and is_small(structure):  # search again, within the map's working range
            again = lost.nonzero()[0]
            best.value[again] = -np.inf
            start = make_feasible(problem, again, held.take(again))
            best.improve(again, search.local(again, start, direct=False))
            held, value, lost = _store(model, problem, best.at, usable)
    model.metadata = sample.metadata()
    return Estimate(
        sample,
        problem,
        settings,
        model,
        held,
        np.where(usable, value + _unit_correction(problem), np.nan),
        best.converged & usable & ~lost,
        on_boundary(problem, every, held) & usable[:, None],
        best.steps,
        tuple(faults),
    )


def _store(
    model: VARMA, problem: Problem, at: Coefficients, usable: Array
) -> tuple[Coefficients, Array, Array]:
    """Write `at` into the model. Returns what it holds, its likelihood, and where that fell."""
    held, every = write_into(model, problem, at), np.arange(len(at.cov))
    value = wanted = log_likelihood(problem, every, at, gradient=False)[0]
    if held.ar is not at.ar or held.ma is not at.ma:
        value = log_likelihood(problem, every, held, gradient=False)[0]
    return held, value, usable & ~(value > wanted - 1e-3)
