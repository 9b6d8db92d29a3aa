"""The engine that collapses each row to a potential on the factors, and then filters.

The taps of `_systems.idiosyncratic` whiten the noise. With z the whitened data, a row's errors are

    e[t, i] = z[t, i] - sum_j taps[t, j, i] loadings[i] f[t - j] = (z[t] - D[t] x[t])[i],

where x[t] stacks f[t], ..., f[t - L], and then the slots of `gaps`. So the row's log-density is
-|z|^2 / 2 and a constant, plus the potential with J = D'D and h = D'z. `_systems.information` takes
it from there, at a cost that does not depend on the number of series.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import broadcast_batch, check_memory
from torchvarma._engines.latent.folding import Folding
from torchvarma._engines.latent.gaps import GapPattern, Slots, gathered
from torchvarma._engines.latent.system import LatentData, LatentSystem
from torchvarma._kernels import information as kernel
from torchvarma._remembered import remembered
from torchvarma._systems import information
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.idiosyncratic import whiten, whitened_and_squares, with_lags
from torchvarma._systems.information import FilteredStates, MarkovPrior, Moments
from torchvarma._systems.noise import LOG_2PI

_GAP_ADVICE = "Gaps inside series with noise lags enlarge that state; white noise does not."


class CellLaws(NamedTuple):
    """Row t is mean[t] + loadings[t] (an error of covariance cov[t]) + independent noise."""

    mean: Tensor
    loadings: Tensor
    cov: Tensor
    own_variance: Tensor

    def variance(self) -> Tensor:
        return ((self.loadings @ self.cov) * self.loadings).sum(-1) + self.own_variance

    def dense_cov(self) -> Tensor:
        return self.loadings @ self.cov @ self.loadings.mT + torch.diag_embed(self.own_variance)


def _factor_potential(taps: Tensor, loadings: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """J (..., T or 1, d, d) and h (..., T, d), for the factors and their lags."""
    rows, taken, _ = taps.shape[-3:]
    if rows == 1:
        design = (taps[..., 0, :, :].mT.unsqueeze(-1) * loadings.unsqueeze(-2)).flatten(-2)
        return (design.mT @ design).unsqueeze(-3), z @ design
    # D would be k times the size of the data. The products of pairs of taps are far smaller.
    factors = loadings.shape[-1]
    pairs = (taps.unsqueeze(-2) * taps.unsqueeze(-3)).flatten(-4, -2)
    outer = (loadings.unsqueeze(-1) * loadings.unsqueeze(-2)).flatten(-2)
    precision = (pairs @ outer).unflatten(-1, (factors, factors)).unflatten(-3, (rows, taken, -1))
    shift = (z.unsqueeze(-2) * taps).flatten(-3, -2) @ loadings
    return (
        precision.transpose(-3, -2).flatten(-2).flatten(-3, -2),
        shift.unflatten(-2, (-1, taken)).flatten(-2),
    )


class Collapsed:
    def __init__(
        self, system: LatentSystem, data: LatentData, pattern: GapPattern | None, slots: int
    ) -> None:
        """`pattern` is None for complete data. `slots` is the most that one of its rows needs."""
        self._system = system
        self._data = data
        self._slot_count = slots
        self._steps = data.x.shape[-2]
        self._taps = system.taps(self._steps, None if pattern is None else pattern.age)
        self._counted_taps = self._factor_taps = self._taps
        self._slots = None
        if pattern is not None and data.seen is not None:
            self._counted_taps = self._factor_taps = self._taps * pattern.modelled.unsqueeze(-2)
            if slots:
                self._factor_taps = self._counted_taps * with_lags(data.seen, system.noise_lags)
                self._slots = Slots.of(pattern.in_slots, self._taps, slots)
        self._whitened, self._squares = whitened_and_squares(data.x, self._counted_taps)
        self._prior = self._extended_prior()
        precision, shift = self._potential()
        shapes = [part.shape[:-2] for part in self._prior]
        self._folding = Folding.of(broadcast_batch(precision.shape[:-3], *shapes), shift.shape[:-2])
        self._precision = precision.expand(*precision.shape[:-3], self._steps, -1, -1)
        self._shift = self._folding.fold(shift, 2)

    @staticmethod
    def cost(system: LatentSystem, steps: int, slots: int) -> float:
        """Multiply-adds for a value and its gradient: some eight products of states in a row."""
        lags = system.noise_lags
        return 8.0 * steps * (system.state_size + system.factors * lags + slots * (lags + 1)) ** 3

    @remembered
    def _places(self) -> Tensor:
        """(n, n0): where the factors' own state lies. It is first, and last, in the whole state."""
        system = self._system
        factors = system.factors
        added = factors * system.noise_lags + self._slot_count * (system.noise_lags + 1)
        eye = eye_like(system.cov, system.state_size + added)
        return torch.cat([eye[:, :factors], eye[:, factors + added :]], -1)

    def _extended_prior(self) -> MarkovPrior:
        """Of the state that also holds the factors' lags and the slots."""
        prior = self._system.factor_prior()
        lags = self._system.noise_lags
        if not lags:
            return prior
        places = self._places
        factors = self._system.factors
        slots = self._slot_count
        rest = eye_like(places, prior.noise.shape[-1] - factors) * 0
        delays = [
            pad(eye_like(places, size * lags), (0, size, size, 0)) for size in (factors, slots)
        ]
        current = pad(eye_like(places, slots), (0, slots * lags) * 2)
        delay = torch.block_diag(*delays, rest)
        fresh = torch.block_diag(delays[0] * 0, current, rest)
        transition, noise, first_cov = (places @ part @ places.mT for part in prior)
        return MarkovPrior(transition + delay, noise + fresh, first_cov + fresh)

    def _slot_taps(self, slots: Slots, taps: Tensor) -> Tensor:
        """(..., T, (L + 1) g): each slot's weight in the whitened error of its series."""
        return (gathered(taps, slots.series) * slots.unit).flatten(-2)

    def _potential(self) -> tuple[Tensor, Tensor]:
        loadings = self._system.loadings
        precision, shift = _factor_potential(self._factor_taps, loadings, self._whitened)
        slots = self._slots
        if slots is None:
            return precision, shift
        # A slot's column of D has one entry, in the row of its series.
        series = slots.series.flatten(-2)
        entries = -self._slot_taps(slots, self._counted_taps)
        taps = gathered(self._factor_taps, series.unsqueeze(-2)).mT
        own = gathered(loadings.mT.unsqueeze(-3), series.unsqueeze(-2)).mT
        side = entries.unsqueeze(-1) * (taps.unsqueeze(-1) * own.unsqueeze(-2)).flatten(-2)
        is_same = series.unsqueeze(-1) == series.unsqueeze(-2)
        is_used = pad(slots.unit[..., 0, :] > 0, (0, series.shape[-1] - self._slot_count))
        corner = entries.unsqueeze(-1) * entries.unsqueeze(-2) * is_same
        corner = corner - torch.diag_embed(is_used.to(corner.dtype))
        join = TorchAlgebra(shift).join
        precision = join([join([precision, side.mT]).mT, join([side, corner]).mT])
        return precision, join([shift, entries * gathered(self._whitened, series)])

    def _check_memory(self, covariances: int) -> None:
        """`covariances` is how many the algorithm keeps for each row."""
        size = self._prior.noise.shape[-1]
        numbers = math.prod(self._shift.shape[:-2]) * size * (size + self._shift.shape[-1])
        request = f"A filter of {self._steps} rows with {size} states"
        check_memory(request, covariances * numbers, _GAP_ADVICE if self._slot_count else "")

    def row_log_densities(self) -> Tensor:
        potential = (self._prior, self._precision, self._shift)
        self._check_memory(8 if kernel.runs_in_kernel(*potential) else 40)
        normalisers = self._folding.unfold(kernel.log_normalisers(*potential))
        heights = self._taps[..., 0, :].log() - LOG_2PI / 2
        seen = self._data.seen
        heights = heights if seen is None else torch.where(seen, heights, 0)
        return normalisers + heights.sum(-1) - self._squares / 2

    def log_density(self) -> Tensor:
        return self.row_log_densities().sum(-1)

    @remembered
    def _filtered(self) -> FilteredStates:
        self._check_memory(30)
        return information.filter_states(self._prior, self._precision, self._shift)

    @remembered
    def _smoothed(self) -> Moments:
        return information.smooth_states(self._prior, self._filtered)

    def _leading(self, moments: Moments, size: int) -> tuple[Tensor, Tensor]:
        """The mean (..., T, size) and covariance of the state's first entries."""
        return self._folding.unfold(moments.mean[..., :size, :]), moments.cov[..., :size, :size]

    def factor_moments(self) -> tuple[Tensor, Tensor]:
        return self._leading(self._smoothed, self._system.factors)

    def tail(self, rows: int) -> tuple[Tensor, Tensor]:
        factors = self._system.factors
        mean, cov = information.joint_tail(self._prior, self._filtered, rows, factors)
        kept = torch.block_diag(eye_like(cov, rows * factors), self._places)
        return self._folding.unfold(kept.mT @ mean), kept.mT @ cov @ kept

    def _cell_laws(self, moments: Moments, weights: Tensor, in_slots: Tensor | None) -> CellLaws:
        """The laws of sum_j weights[t, j, i] loadings[i] f[t - j], plus any slots, so weighted."""
        own = self._system.loadings[..., None, :, None, :]
        loadings = (weights.mT.unsqueeze(-1) * own).flatten(-2)
        if self._slots is not None and in_slots is not None:
            number = torch.arange(weights.shape[-1], device=weights.device)[:, None]
            is_own = self._slots.series.flatten(-2).unsqueeze(-2) == number
            loadings = TorchAlgebra(own).join([loadings, is_own * in_slots.unsqueeze(-2)])
        mean, cov = self._leading(moments, loadings.shape[-1])
        mean = torch.einsum("...ir,...r->...i", loadings, mean)
        return CellLaws(mean, loadings, cov, torch.zeros_like(mean))

    def smoothed_laws(self) -> CellLaws:
        x, seen = self._data
        lags = self._system.noise_lags
        missing = torch.zeros_like(x) if seen is None else (~seen).to(x.dtype)
        units = None
        if self._slots is not None:
            units = pad(self._slots.unit[..., 0, :], (0, lags * self._slot_count))
        laws = self._cell_laws(self._smoothed, pad(missing.unsqueeze(-2), (0, 0, 0, lags)), units)
        own_variance = missing * (0 if lags else self._system.noise_scale.square())
        return laws._replace(mean=laws.mean + x, own_variance=own_variance)

    def smoothed_cells(self) -> tuple[Tensor, Tensor]:
        laws = self.smoothed_laws()
        return laws.mean, laws.variance()

    def predicted_laws(self) -> CellLaws:
        """Each row given those before it. It needs the trailing `Edges`.

        A row's noise is its whitened error over taps[0], less the earlier noise at these ratios.
        """
        x, seen = self._data
        lags = self._system.noise_lags
        ratios = pad((self._taps / self._taps[..., :1, :])[..., 1:, :], (0, 0, 1, 0))
        weights = ratios if seen is None else ratios * with_lags(seen, lags)
        weights = pad(weights[..., 1:, :], (0, 0, 1, 0), value=1)
        in_slots = None if self._slots is None else -self._slot_taps(self._slots, ratios)
        laws = self._cell_laws(self._filtered.predicted, weights, in_slots)
        own_variance = laws.own_variance + self._taps[..., 0, :] ** -2
        return laws._replace(mean=laws.mean - whiten(x, ratios), own_variance=own_variance)
