"""The observed information, and each row's score, at an estimate.

Both are taken along linear changes of the coefficients, so no parametrization enters them. A VAR on
complete data has a closed form. Otherwise they are central differences of exact gradients, for many
directions in one batch, which agree with the exact derivatives to about eight digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchvarma._checks import check_memory
from torchvarma._engines import autoregress, stationary_covariance
from torchvarma._engines.filtering import predicted_rows
from torchvarma._engines.kalman import filter_input
from torchvarma._engines.observations import centred_changes, stationary_part
from torchvarma._padding import fill_padding
from torchvarma._progress import Progress
from torchvarma._systems import autoregression, kalman
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.autoregression import as_lags, as_row
from torchvarma._systems.autoregression_hessian import Moments, conditional_products, head_hessian
from torchvarma._systems.noise import whitener
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.coordinates import Coordinates
from torchvarma.estimation._search.factors import radius
from torchvarma.estimation._search.objective import (
    penalised_log_likelihood,
)
from torchvarma.estimation._search.optimizer import value_and_gradient
from torchvarma.estimation._search.pieces import PIECE, evaluation_size
from torchvarma.estimation._search.regressions import gram

_CACHED = PIECE // 16
"""Numbers in one batch of differences. More would gain nothing, and leave the cache."""


def _is_plain_var(problem: Problem) -> bool:
    s = problem.structure
    shortest, missing, _ = problem.extent
    return not (s.q or missing or s.has_factors) and s.method != "whittle" and 0 < s.p < shortest


def _conditional_terms(x: Tensor, problem: Problem, ar: Tensor, ma: Tensor, cov: Tensor) -> Tensor:
    s = problem.structure
    whiten, log_det, _ = whitener(cov)
    errors = autoregression.residuals(x, ar, s.active_delays)
    errors = (autoregress(errors, -ma) if s.q else errors) @ whiten.mT
    terms = -(errors.square().sum(-1, keepdim=True) + log_det[..., None, None]) / 2
    return fill_padding(terms, problem.count - s.degrees[0], 0).squeeze(-1)


def _head_terms(x: Tensor, ar: Tensor, cov: Tensor) -> Tensor:
    ops = TorchAlgebra(x)
    order = ar.shape[-3]
    # Reversed, the head's cells are in time order, so its Cholesky factor conditions on the past.
    root = ops.cholesky(autoregression.head_covariance(ar, cov, stationary_covariance).flip(-2, -1))
    errors = ops.solve_lower(root, x[..., :order, :].flip(-1).flatten(-2).unsqueeze(-1)).squeeze(-1)
    terms = -errors.square() / 2 - root.diagonal(dim1=-2, dim2=-1).log()
    return terms.unflatten(-1, (order, -1)).sum(-1)


def _row_terms(problem: Problem, at: Coefficients) -> Tensor:
    """Each row's log-density given the earlier ones, up to a constant: (..., models, rows)."""
    system = problem.observed_system_at(at)
    method = problem.structure.method
    if method == "conditional" or _is_plain_var(problem):
        x, _ = stationary_part(system, problem.observations, method)
        terms = _conditional_terms(x, problem, system.ar, system.ma, system.cov)
        if method != "conditional":
            terms = torch.cat([_head_terms(x, system.ar, system.cov), terms], -1)
        return terms.flatten(-2)
    filtered = filter_input(system, problem.observations)
    mean, spread = predicted_rows(filtered.x, filtered.model)
    return kalman.row_log_likelihoods(filtered.x, mean.unsqueeze(-1), spread).flatten(-2)


@dataclass(frozen=True)
class Neighbourhood:
    """The coefficients near an estimate. Changes and directions are (k, models, coordinates)."""

    problem: Problem
    at: Coefficients

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.build(self.problem).centred_on(self.at)[0]

    def moved(self, change: Tensor) -> Coefficients:
        return Coefficients(*map(torch.add, self.at, self.coordinates.push(change)))

    @cached_property
    def _step(self) -> Tensor:
        """Balances rounding against truncation, and is short beside the way to an AR unit root."""
        usual = torch.finfo(self.at.cov.dtype).eps ** (1 / 3)
        return ((1 - radius(self.problem.structure, "ar", self.at.ar)) / 1000).clamp(
            usual / 100, usual
        )[:, None]

    def _differences(
        self,
        function: Callable[[Tensor], Tensor],
        directions: Tensor,
        size: int,
        progress: Progress,
    ) -> Tensor:
        """The derivative of `function` along each direction. One value needs `size` numbers."""
        found = []
        for some in directions.split(max(1, _CACHED // (2 * size * len(self.problem)))):
            ahead, behind = function(torch.cat([some, -some]) * self._step).chunk(2)
            found.append((ahead - behind) / (2 * self._step))
            progress.step()
        return torch.cat(found)

    def _hessian_products(self, directions: Tensor, progress: Progress) -> Tensor:
        def gradient(change: Tensor) -> Tensor:
            return value_and_gradient(
                lambda x: penalised_log_likelihood(self.problem, self.moved(x)), change
            )[1]

        return self._differences(gradient, directions, evaluation_size(self.problem), progress)

    def _var_hessian(self, directions: Tensor) -> Tensor:
        """(models, k, k), but zero for the linear coefficients."""
        problem = self.problem
        at = self.at
        s = self.problem.structure
        x = centred_changes(problem.system_at(at), problem.columns, problem.y)
        change = self.coordinates.push(directions)
        products = gram([(x, range(s.p + 1))], problem.count, s.p)
        rows = (problem.lengths - s.p).sum(1)
        if problem.prior is not None:
            extra = torch.nn.functional.pad(problem.prior.scatter, (0, s.p * s.dim))
            products = products + torch.diag_embed(extra)
        row = as_row(at.ar)
        row_change = as_row(change.ar)
        by_row, by_cov = conditional_products(
            Moments(products, rows), row, at.cov, row_change, change.cov
        )
        by_lags = as_lags(by_row, s.p)
        if problem.prior is not None:
            by_lags = by_lags - problem.prior.precision * change.ar
        hessian = self.coordinates.pull(
            Coefficients(by_lags, change.ma, by_cov, change.linear * 0)
        ).transpose(0, 1)
        if s.method == "conditional":
            return hessian
        head = x[:, :, : s.p].flip(2).flatten(2)
        return hessian + head_hessian(
            head, at.ar, at.cov, row_change, change.cov, stationary_covariance
        )

    def information(self, directions: Tensor, progress: Progress) -> Tensor:
        """(models, k, k). With no MA part, the directions must be the coordinates' own."""
        s = self.problem.structure
        sizes = self.coordinates.sizes
        # With inputs, the mean depends on ar. And the closed form solves for all p m m
        # autocovariances, however few lags are free.
        is_dense = s.p * s.dim**2 <= max(4 * s.lag_count, 500)
        if _is_plain_var(self.problem) and not s.exog_dim and is_dense:
            hessian = self._var_hessian(directions)
            span = slice(sizes[0], sizes[0] + sizes[2])
            if sizes[2]:
                products = self._hessian_products(directions[span], progress).transpose(0, 1)
                hessian[:, span] = products
                hessian[:, :, span] = products.mT
        else:
            hessian = self._hessian_products(directions, progress).transpose(
                0, 1
            ) @ directions.permute(1, 2, 0)
        return -(hessian + hessian.mT) / 2

    def scores(self, directions: Tensor, progress: Progress) -> Tensor:
        """(models, k, rows): the slope of each row's log-density along each direction."""
        problem = self.problem
        s = self.problem.structure
        size = evaluation_size(problem)
        if not (_is_plain_var(problem) or s.method == "conditional" or problem.y.is_cpu):
            state = s.dim * (max(s.degrees) + 1 + s.differences.degree)
            size = 30 * problem.y[0, ..., 0].numel() * state**2
            check_memory("The sandwich's scan", 2 * size)
        slopes = self._differences(
            lambda x: _row_terms(problem, self.moved(x)), directions, size, progress
        )
        return slopes.transpose(0, 1)
