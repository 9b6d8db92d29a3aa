"""Runs the search for a sample, builds the model, and records how each fit ended."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._engines import counted_as_a_fit
from torchvarma._progress import Progress
from torchvarma._runtime import no_autocast
from torchvarma._systems.doubling import eye_like
from torchvarma.estimation._problem import Coefficients, Problem, Structure
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._problem.screening import collinear_share, residual_shares
from torchvarma.estimation._search import messages
from torchvarma.estimation._search.curvature import effective_coefficients
from torchvarma.estimation._search.evidence import best_strength, with_strength
from torchvarma.estimation._search.factors import radius
from torchvarma.estimation._search.local import Budget, Optimum, local_search, on_boundary
from torchvarma.estimation._search.multistart import find_maximum
from torchvarma.estimation._search.objective import log_likelihood
from torchvarma.estimation._search.outliers import find_outliers
from torchvarma.estimation._search.pieces import pieces, searches_in_a_piece
from torchvarma.estimation._search.starts import regression_start
from torchvarma.estimation._search.storing import blank_model, write_into
from torchvarma.functional._estimation_error import Evidence
from torchvarma.models import VARMA
from torchvarma.models._estimation_error import EVIDENCE_KEY

Array = np.ndarray


class Settings(NamedTuple):
    parametrization: str = "pacf"
    root: str = "cholesky"
    chart: str = "free"
    starts: int | None = None
    max_iter: int = 1000
    progress: bool = True
    chooses_strength: bool = False


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays have one row for each model. They are what the messages need on the host."""

    sample: Sample
    problem: Problem
    settings: Settings
    model: VARMA
    at: Coefficients
    log_likelihood: Array
    converged: Array
    exhausted: Array
    boundary: Array
    """(models, 2): for `ar` and `ma`."""
    steps: Array
    missing: Array
    faults: tuple[str, ...]
    outliers: dict[int, str]

    @property
    def usable(self) -> Array:
        return np.array([not fault for fault in self.faults])

    def _overlap(self, index: int) -> str:
        s = self.problem.structure
        if s.dim == 1 or s.diagonal or self.faults[index] or not self.missing[index]:
            return ""
        pairs = np.argwhere(self.problem.never_together[index])
        if not len(pairs):
            return ""
        return messages.never_together(*(self.sample.names[i] for i in pairs[0]))

    def _findings(self, index: int) -> messages.Findings:
        why = (
            messages.out_of_steps(self.settings.max_iter)
            if self.exhausted[index]
            else messages.STALLED
        )
        texts = list(messages.ON_BOUNDARY)
        texts[0] = self.problem.structure.lags.boundary_message or texts[0]
        edges = zip(texts, self.boundary[index], strict=True)
        return messages.Findings(
            "" if self.converged[index] else self.faults[index] or why,
            " ".join(text for text, hit in edges if hit),
            self.outliers.get(index, ""),
            self._overlap(index),
        )

    def findings(self) -> list[messages.Findings]:
        return [self._findings(index) for index in range(len(self.faults))]

    def message(self, index: int) -> str:
        return str(self._findings(index))

    def warn(self) -> None:
        messages.warn_of(self.findings(), self.sample.batch)


def _white_noise(problem: Problem) -> Coefficients:
    s = problem.structure
    count = len(problem)
    zeros = problem.y.new_zeros
    ar, ma = (zeros(count, order, s.dim, s.dim) for order in (s.p, s.q))
    return Coefficients(
        ar, ma, eye_like(problem.y).expand(count, -1, -1), zeros(count, s.dim, s.linear)
    )


def _faults_at_maximum(best: Optimum, known: tuple[str, ...], labels: list[str]) -> list[str]:
    """The known faults, and those that show in the estimate alone."""
    cov = best.at.cov
    converged = best.converged[:, None]
    share = residual_shares(cov)
    variance = cov.diagonal(dim1=1, dim2=2)
    # A search stalls on its way to zero, so an unconverged one is suspect sooner.
    least = collinear_share(cov.dtype)
    exact = (
        (share < least) | (variance < 1e-21) | (~converged & ((share < 1e-10) | (variance < 1e-12)))
    )
    column = torch.where(
        exact.any(1), exact.to(torch.int8).argmax(1), torch.where(best.value.isfinite(), -1, -2)
    )
    texts = {-1: "", -2: messages.NO_LIKELIHOOD} | dict(
        enumerate(map(messages.predicted_exactly, labels))
    )
    return [
        fault or texts[code] for fault, code in zip(known, column.short().tolist(), strict=True)
    ]


def _log_jacobian(problem: Problem) -> Tensor:
    """Of the standardisation."""
    return -(problem.cells * problem.scale.log()).sum(1)


def _boundary(problem: Problem, at: Coefficients) -> Tensor:
    edge = on_boundary(problem, at)
    s = problem.structure
    is_linear = s.lags.estimates_unit_roots or not (s.is_restricted or s.has_factors)
    if s.method == "conditional" and s.p and not s.q and is_linear:
        # Least squares is the maximum. If it is explosive the search nears the circle ever more
        # slowly, with an ever larger mean, and may stop short of it.
        edge[:, 0] |= radius(s, "ar", regression_start(problem).ar) >= s.max_radius
    return edge


def _lags_in_an_equation(problem: Problem, at: Coefficients) -> Tensor:
    """The lag coefficients that use up each equation's degrees of freedom."""
    s = problem.structure
    if problem.prior is not None and s.lag_count:
        return effective_coefficients(problem, at).nan_to_num(0).clamp(0, s.lag_count) / s.dim
    return problem.scale.new_full((len(problem),), s.lag_count / s.dim)


def evidence_record(problem: Problem, at: Coefficients) -> dict[str, list[float]]:
    """What a forecast's estimation error needs of the fit, as plain values for `metadata`."""
    most = searches_in_a_piece(problem)
    parts = [slice(first, first + most) for first in range(0, len(problem), most)]
    lags = torch.cat([_lags_in_an_equation(problem.take(part), at.take(part)) for part in parts])
    counts = [problem.cells.amin(1).to(lags), lags, torch.full_like(lags, problem.structure.linear)]
    return dict(zip(Evidence._fields, torch.stack(counts).tolist(), strict=True))


def _estimate(
    sample: Sample,
    structure: Structure,
    settings: Settings,
    budget: Budget,
    start: Coefficients | None,
) -> Estimate:
    problem, known, missing = sample.screened(structure)
    most = searches_in_a_piece(problem)
    blank = _white_noise(problem)
    best = Optimum.nothing(blank)
    for index, piece in pieces(problem, missing, np.array([not x for x in known]), most):
        if settings.chooses_strength and problem.prior is not None:
            strength = best_strength(piece, budget)
            piece = with_strength(piece, strength)
            problem = with_strength(problem, problem.prior.strength.index_copy(0, index, strength))
        if start is None:
            best = best.put(index, find_maximum(piece, settings.starts, budget))
        else:
            best = best.put(index, local_search(piece, start.take(index), budget))
    labels = sample.labels(bool(structure.differences.factors))
    given = structure.differences.degree
    faults = _faults_at_maximum(best, known, labels)
    if all(faults):
        raise ValueError(faults[0])
    usable = np.array([not fault for fault in faults])
    at = (
        best.at
        if usable.all()
        else best.at.where(torch.from_numpy(usable).to(problem.y.device), blank)
    )

    model = blank_model(
        structure,
        batch_shape=sample.batch,
        parametrization=settings.parametrization,
        root=settings.root,
        chart=settings.chart,
        device=problem.y.device,
        dtype=problem.y.dtype,
    )
    model.metadata = sample.metadata()
    held = write_into(model, problem, at)
    model.metadata[EVIDENCE_KEY] = evidence_record(problem, held)

    value = torch.full_like(best.value, torch.nan)
    outliers: dict[int, str] = {}
    resolution = 50 * torch.finfo(value.dtype).eps
    flags = torch.stack([best.converged, best.exhausted, *[best.converged & False] * 2], 1)
    for index, piece in pieces(problem, missing, usable, most):
        stored = held.take(index)
        found = log_likelihood(piece, stored)
        # A maximum that the model cannot hold does not count as reached.
        cost = piece.penalty_at(stored)
        flags[index, 0] &= found - cost > best.value[index] - 0.02 - resolution * found.abs()
        value[index] = found + _log_jacobian(piece)
        flags[index, 2:] = _boundary(piece, stored)
        if by_place := find_outliers(piece, stored):
            models = index.tolist()
            outliers |= {
                models[i]: messages.describe_outliers(sample, labels, given, models[i], x)
                for i, x in by_place.items()
            }
    facts = torch.cat([value[:, None], best.steps[:, None], flags], 1).numpy(force=True)
    known_flags = facts[:, 2:] > 0
    return Estimate(
        sample=sample,
        problem=problem,
        settings=settings,
        model=model,
        at=held,
        log_likelihood=facts[:, 0],
        converged=known_flags[:, 0] & usable,
        exhausted=known_flags[:, 1],
        boundary=known_flags[:, 2:],
        steps=facts[:, 1].astype(np.int64),
        missing=missing,
        faults=tuple(faults),
        outliers=outliers,
    )


def estimate(
    sample: Sample, structure: Structure, settings: Settings, start: Coefficients | None = None
) -> Estimate:
    """With a `start`, in standardised units, there is one search, from there."""
    with (
        Progress("fit", settings.progress) as progress,
        no_autocast(sample.y.values.device),
        torch.inference_mode(False),
        torch.no_grad(),
        counted_as_a_fit(sample.y.values.numel()),
    ):
        return _estimate(sample, structure, settings, Budget(settings.max_iter, progress), start)
