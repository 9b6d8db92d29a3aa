"""The covariance of the estimates, standard errors, and draws from the estimates' normal law."""

from functools import cached_property
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import check_choice, check_memory
from torchvarma._progress import Progress
from torchvarma._runtime import no_autocast
from torchvarma._systems.autoregression import as_lags, top_row_companion
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.noise import whitener
from torchvarma._systems.stationary import is_stable
from torchvarma._terms import Named
from torchvarma.estimation._problem import Problem
from torchvarma.estimation._results.coefficients import CoefficientSet
from torchvarma.estimation._results.information import Neighbourhood
from torchvarma.estimation._search.estimate import Estimate
from torchvarma.estimation._search.factors import PARTS, SIGNS, factors, split
from torchvarma.estimation._search.local import NEAR_CIRCLE
from torchvarma.estimation._search.pieces import PIECE, evaluation_size, pieces
from torchvarma.estimation._search.units import change_in_units, in_units

Kind = Literal["hessian", "sandwich"]

_SINGULAR = 1e-9
"""The least eigenvalue of the information, scaled to a unit diagonal, that counts as positive."""
_TIED = 0.25
"""An MA coefficient is tied to a root if it moves it by this share of the most that any does."""
MA_ON_CIRCLE = "an MA root is on the boundary of the region"


def _root_slopes(problem: Problem, ma: Tensor) -> Tensor:
    """(roots, models, q, m, m): the gradient of each MA root's modulus; zero unless it is 1.

    For a simple eigenvalue z of F with eigenvectors w and v, where w v = 1, dz = w dF v.
    """
    values, right = torch.linalg.eig(top_row_companion(-ma.cpu().double()))
    left = torch.linalg.pinv(right)[..., : ma.shape[-1]] * values.conj().sgn()[..., None]
    slopes = -(left.unsqueeze(-1) * right.mT.unsqueeze(-2)).real
    near = (1 - values.abs()) * problem.lengths.amax(1, keepdim=True).clamp(
        min=100
    ).cpu() < 2 * NEAR_CIRCLE[1]
    return as_lags(slopes * near[..., None, None], ma.shape[1]).transpose(0, 1).to(ma)


def _hold_unit_roots(around: Neighbourhood) -> tuple[Tensor, Tensor]:
    """The projection onto changes that keep the MA roots on the circle there, and the tied entries.

    Such a root is estimated at the rate T, and the rest at the rate sqrt(T). So in large samples
    the rest have the law that they would have if the root were known.
    """
    space = around.coordinates.ma
    sizes = around.coordinates.sizes
    by_factor = []
    before = 0
    for ma in factors(around.problem.structure, "ma", around.at.ma):
        after = around.at.ma.shape[1] - before - ma.shape[1]
        by_factor.append(pad(_root_slopes(around.problem, ma), (0, 0, 0, 0, before, after)))
        before += ma.shape[1]
    slopes = space.pull(torch.cat(by_factor))
    moves = space.push(slopes).abs()
    tied = (moves > _TIED * moves.amax((2, 3, 4), keepdim=True)).any(0)
    normals = pad(slopes, (sizes[0], sizes[2] + sizes[3])).transpose(0, 1)
    return eye_like(normals) - torch.linalg.pinv(normals, rtol=1e-6) @ normals, tied


def _covariance_root(
    around: Neighbourhood, projection: Tensor | None, kind: Kind, progress: Progress
) -> Tensor:
    """R, where R R' is the covariance of the coordinates; NaN if the information is singular."""
    eye = eye_like(around.at.cov, sum(around.coordinates.sizes))
    directions = (
        eye.expand(len(around.problem), -1, -1) if projection is None else projection
    ).transpose(0, 1)
    information = around.information(directions, progress)
    if projection is not None:
        information = information + (eye - projection) * around.problem.rows[:, None, None]
    scale = information.diagonal(dim1=1, dim2=2).rsqrt().unsqueeze(-1)
    whiten, _, positive = whitener(information * scale * scale.mT)
    # The inverse's trace is within a factor k of one over the least eigenvalue, and mostly near it.
    regular = positive & (whiten.square().sum((1, 2)) * _SINGULAR < 1)
    root = scale * whiten.mT
    if kind == "sandwich":
        scores = root.mT @ around.scores(directions, progress)
        values, vectors = torch.linalg.eigh((scores @ scores.mT).nan_to_num(0, 0, 0).cpu())
        root = root @ (vectors * values.clamp(min=0).sqrt()[:, None, :]).to(root)
    return torch.where(
        regular[:, None, None], root if projection is None else projection @ root, torch.nan
    )


def _reason(estimate: Estimate, index: int) -> str:
    s = estimate.problem.structure
    ar_edge, ma_edge = estimate.boundary[index]
    if estimate.faults[index]:
        return estimate.faults[index]
    if ar_edge or (ma_edge and (s.method != "exact" or s.max_radius < 1)):
        return "the fit ended on the boundary of the region"
    if not estimate.converged[index]:
        return "the fit did not converge"
    return MA_ON_CIRCLE if ma_edge else ""


class Uncertainty:
    """A square root of the estimates' covariance, for each model that has one.

    Attributes:
        reasons: Why a model lacks some or all standard errors, or "".
        tied: `(models, q, m, m)`: the MA coefficients that have none, being tied to a unit root.
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(self, estimate: Estimate, kind: Kind) -> None:
        check_choice("kind", kind, ("hessian", "sandwich"))
        problem = estimate.problem
        size = estimate.problem.structure.parameter_count
        check_memory(f"The covariance of {size} coefficients", 10 * len(problem) * size**2)
        self.estimate = estimate
        self.kind = kind
        self.reasons = [_reason(estimate, index) for index in range(len(problem))]
        self.root = problem.y.new_full((len(problem), size, size), torch.nan)
        self.tied = torch.zeros_like(estimate.at.ma, dtype=torch.bool)
        with (
            Progress("standard errors", estimate.settings.progress) as progress,
            no_autocast(problem.y.device),
        ):
            for reason in ("", MA_ON_CIRCLE):
                self._compute(reason, progress)
        for index, lacks_all in enumerate(self.root[:, 0, 0].isnan().tolist()):
            if lacks_all and self.reasons[index] in ("", MA_ON_CIRCLE):
                self.reasons[index] = (
                    "the information matrix is singular, as when AR and MA share a factor"
                )

    def _compute(self, reason: str, progress: Progress) -> None:
        """For the models with this reason."""
        found = self.estimate
        size = self.root.shape[-1]
        chosen = found.usable & [each == reason for each in self.reasons]
        scores = size * found.problem.y[0, ..., 0].numel() * (self.kind == "sandwich")
        most = max(1, PIECE // (8 * evaluation_size(found.problem) + 40 * size**2 + 3 * scores))
        for index, piece in pieces(found.problem, found.missing, chosen, most):
            around = Neighbourhood(piece, found.at.take(index))
            projection = None
            if reason:
                projection, self.tied[index] = _hold_unit_roots(around)
            self.root[index] = _covariance_root(around, projection, self.kind, progress)

    @cached_property
    def regular(self) -> Tensor:
        """Which models' estimates have a normal law in all their coefficients."""
        return torch.tensor([not reason for reason in self.reasons], device=self.root.device)

    @cached_property
    def sensitivities(self) -> Named:
        """Each coefficient's (models, k, ...) response to k independent standard normal errors."""
        problem = self.estimate.problem
        at = self.estimate.at
        change = Neighbourhood(problem, at).coordinates.push(self.root.permute(2, 0, 1))
        named = change_in_units(problem, at, change)
        tied = split(problem.structure, "ma", self.tied)
        for name, lacks in zip(("ma", "seasonal_ma"), tied, strict=True):
            named[name] = named[name].masked_fill(lacks, torch.nan)
        absent = self.root[:, 0, 0] * 0  # NaN, even for what a restriction fixes
        return {key: (x.movedim(1, -1) + absent).movedim(-1, 0) for key, x in named.items()}

    def standard_errors(self) -> CoefficientSet:
        """Each is shaped as its coefficient, after the axes of the batch."""
        batch = self.estimate.model.batch_shape
        errors = {name: slopes.norm(dim=1) for name, slopes in self.sensitivities.items()}
        return CoefficientSet._of(
            {name: x.reshape(batch + x.shape[1:]) for name, x in errors.items()}
        )

    @torch.no_grad()
    def draw(self, count: int, generator: torch.Generator) -> Named:
        """(count, models, ...) from the asymptotic normal law, redrawn until stable and invertible.

        A model without that law keeps its estimate.
        """
        problem = self.estimate.problem
        s = self.estimate.problem.structure
        around = Neighbourhood(problem, self.estimate.at)
        root = torch.where(self.regular[:, None, None], self.root, 0)
        check_memory(f"{count} draws", 60 * count * len(root) * (s.dim * max(s.p, s.q, 1)) ** 2)
        change = root.new_zeros(count, *root.shape[:2])
        left = torch.ones(change.shape[:2], dtype=torch.bool, device=root.device)
        for _ in range(200):
            rows = left.any(1)
            shape = (int(rows.sum()), *root.shape[:2], 1)
            noise = torch.randn(shape, generator=generator, dtype=root.dtype, device="cpu")
            trial = (root @ noise.to(root.device)).squeeze(-1)
            drawn = around.moved(trial)
            good = whitener(drawn.cov)[2]
            for part in PARTS:
                for lags in factors(s, part, getattr(drawn, part)):
                    good = good & is_stable(SIGNS[part] * lags, 40)
            good = (good | ~self.regular) & left[rows]
            change[rows] = torch.where(good.unsqueeze(-1), trial, change[rows])
            left[rows] &= ~good
            if not left.any():
                return in_units(problem, around.moved(change))
        raise ValueError(
            "Hardly any draw from the estimates' normal law is stable, so that law is a poor "
            "guide. Lower the orders, or use sample_posterior."
        )
