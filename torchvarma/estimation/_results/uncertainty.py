"""Standard errors from the exact Hessian.

The Hessian is taken in the free coefficients themselves, so no parametrization enters it.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import check_choice, check_memory
from torchvarma._padding import fill_padding
from torchvarma._progress import Progress
from torchvarma._systems import kalman, lti
from torchvarma._systems.doubling import level_limit
from torchvarma._systems.noise import whitener
from torchvarma._systems.stationary import is_stable
from torchvarma.estimation._problem.structure import Array
from torchvarma.estimation._search.coordinates import LinearLags
from torchvarma.estimation._search.estimate import Estimate
from torchvarma.estimation._search.objective import (
    centred_data,
    in_torch,
    penalty,
    sequence_lengths,
    to_device,
)
from torchvarma.estimation._search.storing import in_units
from torchvarma.functional._filtering import drive

Kind = Literal["hessian", "sandwich"]

_SINGULAR = 1e-9
"""The least eigenvalue of the information, scaled to a unit diagonal, that counts as positive."""


class CoefficientSet(NamedTuple):
    """One tensor for each of a model's coefficients, shaped like it: standard errors, or draws."""

    ar: Tensor
    ma: Tensor
    cov: Tensor
    mean: Tensor
    exog_coef: Tensor
    trend_coef: Tensor
    seasonal_coef: Tensor


class _Natural:
    """theta = [free ar | free ma | linear | cov's lower triangle], for some of the models."""

    def __init__(self, estimate: Estimate, models: Array) -> None:
        self.problem, self.models, s = estimate.problem, models, estimate.problem.structure
        at, scale = estimate.at.take(models), self.problem.scale[models]
        self.lags = [
            LinearLags.build(space, (order, s.dim, s.dim), scale) for order, _, space in s.parts
        ]
        self.entries = np.diag_indices(s.dim) if s.diagonal else np.tril_indices(s.dim)
        parts = [self.lags[0].encode(at.ar), self.lags[1].encode(at.ma)]
        parts += [at.linear.reshape(len(models), -1), at.cov[:, self.entries[0], self.entries[1]]]
        self.sizes, self.theta = (
            [x.shape[1] for x in parts],
            to_device(self.problem, np.concatenate(parts, 1)),
        )

    def _scatter(self, free: Tensor, mask: Array) -> Tensor:
        index = torch.from_numpy(mask.ravel().nonzero()[0]).to(free.device)
        return (
            free.new_zeros(*free.shape[:-1], mask.size)
            .index_add(-1, index, free)
            .unflatten(-1, mask.shape)
        )

    def decode(self, theta: Tensor) -> list[Tensor]:
        s, (*free, linear, lower) = self.problem.structure, theta.split(self.sizes, -1)
        parts = []
        for (mask, basis, offset), psi in zip((x.space for x in self.lags), free, strict=True):
            if basis is None or offset is None:
                parts.append(self._scatter(psi, mask))
            else:
                flat = (to_device(self.problem, basis) @ psi.unsqueeze(-1)).squeeze(-1)
                parts.append((flat + to_device(self.problem, offset)).unflatten(-1, mask.shape))
        cov = self._scatter(
            lower, np.eye(s.dim, dtype=bool) if s.diagonal else np.tri(s.dim, dtype=bool)
        )
        return [*parts, cov + cov.tril(-1).mT, linear.unflatten(-1, (s.dim, s.linear))]

    def named(self, theta: Tensor) -> CoefficientSet:
        return CoefficientSet(**in_units(self.problem, self.models, self.decode(theta)))

    def objective(self, theta: Tensor) -> Tensor:
        parts = self.decode(theta)
        value = in_torch(self.problem, self.models, parts, "torch")
        return (
            value
            if self.problem.structure.penalty is None
            else value - penalty(self.problem, self.models, parts)
        )

    def row_terms(self, theta: Tensor) -> Tensor:
        """Each row's log-density given the earlier ones, up to a constant: (models, rows)."""
        ar, ma, cov, linear = (part.unsqueeze(1) for part in self.decode(theta))
        x, count = (
            centred_data(self.problem, self.models, ar, linear),
            sequence_lengths(self.problem, self.models),
        )
        if self.problem.structure.method == "conditional":
            order, (whiten, log_det, _) = ar.shape[-3], whitener(cov)
            errors = (
                drive(lti.subtract_lags(x, ar)[..., order:, :], -ma, ma[..., :0, :, :]) @ whiten.mT
            )
            terms = -(errors.square().sum(-1, keepdim=True) + log_det[..., None, None]) / 2
            return fill_padding(terms, count - order, 0).flatten(1)
        x = fill_padding(x, count, torch.nan)
        state, _ = kalman.stationary_model(ar, ma, cov, level_limit(x.dtype))
        check_memory("The sandwich's scan", 100 * x[..., 0].numel() * state.cov.shape[-1] ** 2)
        mean, spread = kalman.predict_states(x, state)
        return kalman.row_log_likelihoods(x, mean[..., :-1, :, :], spread[..., :-1, :, :]).flatten(
            1
        )


def _columns(gradient: Tensor, wrt: Tensor, progress: Progress) -> Tensor:
    """The derivative of each column of `gradient` (models, k): (models, k, wrt's size).

    The models are independent, so one backward pass serves them all.
    """
    columns: list[Tensor] = []
    for column in gradient.unbind(1):
        columns += torch.autograd.grad(column.sum(), wrt, retain_graph=True, materialize_grads=True)
        progress.step()
    return torch.stack(columns, 1)


def _jacobian(function: Callable[[Tensor], Tensor], theta: Tensor, progress: Progress) -> Tensor:
    """(models, k, outputs), in k passes rather than one for each output."""
    output = function(theta)
    weights = torch.zeros_like(output, requires_grad=True)
    return _columns(
        torch.autograd.grad(output, theta, weights, create_graph=True)[0], weights, progress
    )


class Uncertainty:
    """A square root of the estimates' covariance, for each model that has one."""

    @torch.inference_mode(False)
    def __init__(self, estimate: Estimate, kind: Kind) -> None:
        check_choice("kind", kind, ("hessian", "sandwich"))
        self.estimate, self.kind, every = estimate, kind, np.arange(len(estimate.faults))
        self.natural = _Natural(estimate, every)
        count, size = self.natural.theta.shape
        check_memory(f"The covariance of {size} coefficients", 10 * count * size**2)
        self.reasons = [
            estimate.faults[i]
            or ("the fit ended on the boundary of the region" if estimate.boundary[i].any() else "")
            or ("" if estimate.converged[i] else "the fit did not converge")
            for i in every
        ]
        self.root = self.natural.theta.new_full((count, size, size), torch.nan)
        regular = every[[not reason for reason in self.reasons]]
        step = max(1, 200_000 // estimate.problem.y[0].size)
        total = size * math.ceil(len(regular) / step) * (1 + (kind == "sandwich"))
        with Progress("standard errors", estimate.settings.progress, total) as progress:
            for start in range(0, len(regular), step):
                self._compute(regular[start : start + step], progress)

    @torch.enable_grad()
    def _compute(self, models: Array, progress: Progress) -> None:
        natural = _Natural(self.estimate, models)
        theta = natural.theta.requires_grad_()
        (gradient,) = torch.autograd.grad(natural.objective(theta).sum(), theta, create_graph=True)
        information = -_columns(gradient, theta, progress).cpu().double()
        scale = information.diagonal(dim1=1, dim2=2).abs().rsqrt()
        scaled = (
            (information + information.mT) / 2 * scale[:, :, None] * scale[:, None, :]
        ).nan_to_num(0, 0, 0)
        values, vectors = torch.linalg.eigh(scaled)
        singular = values[:, 0] < _SINGULAR
        half = vectors * values.clamp(min=_SINGULAR).rsqrt()[:, None, :]
        scale = scale.nan_to_num(1, 1, 1)[:, :, None]
        if self.kind == "sandwich":
            scores = half.mT @ (scale * _jacobian(natural.row_terms, theta, progress).cpu())
            values, vectors = torch.linalg.eigh((scores @ scores.mT).nan_to_num(0, 0, 0))
            half = half @ vectors * values.clamp(min=0).sqrt()[:, None, :]
        self.root[models] = torch.where(singular[:, None, None], torch.nan, scale * half).to(
            self.root
        )
        for model in models[singular.numpy()]:
            self.reasons[model] = (
                "the information matrix is singular, as when AR and MA share a factor"
            )

    @cached_property
    def loadings(self) -> CoefficientSet:
        """Each coefficient's (models, k, ...) response to k independent standard normal errors."""
        with torch.inference_mode(False), torch.enable_grad():
            theta = self.natural.theta.clone().requires_grad_()
            shapes = [x.shape[1:] for x in self.natural.named(theta)]

            def flat(theta: Tensor) -> Tensor:
                return torch.cat([x.flatten(1) for x in self.natural.named(theta)], 1)

            jacobian = _jacobian(flat, theta, Progress("", False))
        parts = (self.root.mT @ jacobian).split([shape.numel() for shape in shapes], 2)
        return CoefficientSet(
            *(x.unflatten(2, shape) for x, shape in zip(parts, shapes, strict=True))
        )

    @torch.no_grad()
    def draw(self, count: int, generator: torch.Generator) -> CoefficientSet:
        """(count, models, ...) from the asymptotic normal law, redrawn until stable and invertible.

        A model without a covariance keeps its estimate.
        """
        centre, root, s = (
            self.natural.theta,
            self.root.nan_to_num(0),
            self.estimate.problem.structure,
        )
        check_memory(f"{count} draws", 60 * count * len(centre) * (s.dim * max(s.p, s.q, 1)) ** 2)
        theta = centre.expand(count, -1, -1).clone()
        left = torch.ones(theta.shape[:2], dtype=torch.bool, device=theta.device)
        for _ in range(200):
            rows = left.any(1)
            noise = torch.randn(
                int(rows.sum()),
                *centre.shape,
                1,
                generator=generator,
                dtype=root.dtype,
                device="cpu",
            )
            trial = centre + (root @ noise.to(root.device)).squeeze(-1)
            ar, ma, cov, _ = self.natural.decode(trial)
            good = is_stable(ar, 40) & is_stable(-ma, 40) & whitener(cov)[2]
            good = (good | self.root[:, 0, 0].isnan()) & left[rows]
            theta[rows] = torch.where(good.unsqueeze(-1), trial, theta[rows])
            left[rows] &= ~good
            if not left.any():
                return CoefficientSet(
                    **in_units(
                        self.estimate.problem, self.natural.models, self.natural.decode(theta)
                    )
                )
        raise ValueError(
            "Hardly any draw from the estimates' normal law is stable, so that law is a "
            "poor guide. "
            "Lower the orders, or use sample_posterior."
        )
