"""A fitted copula, which draws joint paths from new quantiles."""

import copy
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchvarma._checks import as_tensor, check_count, check_memory, check_shape
from torchvarma._plain import StoredAsPlainData
from torchvarma._runtime import moved_to, no_autocast, widen, widest_dtype
from torchvarma.estimation._copula.dependence import (
    autocorrelations,
    responses_of,
    standard_deviations,
)
from torchvarma.estimation._copula.margins import Margins, Tails
from torchvarma.functional._arguments import require_finite, result_dtype
from torchvarma.nn._error_process import ErrorModel, error_process


@dataclass(frozen=True, eq=False, repr=False)
class Copula(StoredAsPlainData):
    """How a forecaster's errors move together, over steps and series. It pickles as plain data.

    Attributes:
        levels: The probabilities of the quantiles that it takes.
        recalibrates: If not, each cell of the paths has the given quantiles.
        spread: `(dim,)`: the factor on each series' normal scores. Above 1, the forecaster's
            intervals were too narrow. It is 1 unless the copula `recalibrates`.
        model: The scores' stable `VARMA`, or `FactorVARMA`, from rest.
        persistence: `(dim,)`: the share of a score's variance that lasts for the whole horizon.
    """

    levels: Tensor
    recalibrates: bool
    spread: Tensor
    model: ErrorModel
    persistence: Tensor
    _tails: Tails = field(repr=False)

    def __repr__(self) -> str:
        marginals = "recalibrated" if self.recalibrates else "kept"
        return f"Copula(dim={self.model.dim}, levels={len(self.levels)}, marginals {marginals})"

    def _scores(
        self, shape: tuple[int, ...], steps: int, like: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """(*shape, steps, dim), by the law of `dependence`, times the spread."""
        responses = responses_of(self.model, steps)
        total_std = autocorrelations(responses).sum((1, 2)).clamp(min=1e-12).sqrt()
        parts = (standard_deviations(responses), total_std, self.persistence, self.spread)
        std, total_std, share, spread = (moved_to(part, like.device) for part in parts)
        model = self.model
        if not like.is_cpu:
            model = copy.deepcopy(model).to(widest_dtype(like.device)).to(like.device)
        process = error_process(model, "rest", steps)
        path, other = process.sample((2, *shape), generator=generator) / std
        level = other.sum(-2, keepdim=True) / total_std
        return spread * ((1 - share).sqrt() * path + share.sqrt() * level)

    @torch.no_grad()
    def sample(
        self, quantiles: Tensor, n: int, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """`n` joint paths, `(n, ..., horizon, dim)`, on the quantiles' device.

        Args:
            quantiles: `(..., horizon, dim, levels)`, for any horizon. Crossed ones are sorted.
            n: How many.
            generator: For the draws.
        """
        given = as_tensor("quantiles", quantiles)
        check_shape("quantiles", given, horizon=None, dim=self.model.dim, levels=len(self.levels))
        require_finite("quantiles", given)
        *batch, steps, dim, _ = given.shape
        check_count("The quantiles' horizon", steps, 1)
        shape = (check_count("n", n, 1), *batch)
        check_memory(f"Paths of shape {(*shape, steps, dim)}", 10 * n * given[..., 0].numel())
        with no_autocast(given.device):
            knots = moved_to(torch.special.ndtri(self.levels.sort().values), given.device)
            tails = Tails(*(moved_to(part, given.device) for part in self._tails))
            margins = Margins.of(widen(given).sort().values, knots, tails)
            paths = margins.values_of(self._scores(shape, steps, given, generator))
        return paths.to(result_dtype(given))
