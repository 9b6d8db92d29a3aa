"""The engine that takes the factors of all T rows as one Gaussian vector.

It serves autoregressive noise with gaps in many series at once, which would swell the state of
`collapsed`. Each series integrates out its own gaps, which leaves it a T by T precision Q[i]. The
data is then one potential on the T k factors, with

    J = sum_i Q[i] kron loadings[i] loadings[i]',        h = sum_i (Q[i] x[i]) kron loadings[i].

Write the factors as R w for standard normal w. Given the data, w has the precision I + R'J R.
The cost is linear in the series, and cubic in T k.
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import broadcast_batch, check_memory
from torchvarma._engines.latent.drawing import factor_roots
from torchvarma._engines.latent.folding import Folding
from torchvarma._engines.latent.system import LatentData, LatentSystem
from torchvarma._recompute import recomputed
from torchvarma._remembered import remembered
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import eye_like, observe_powers
from torchvarma._systems.idiosyncratic import GivenObserved
from torchvarma._systems.noise import LOG_2PI

_PIECE = 2**22
"""Numbers in the T by T matrices of the series that are taken at once."""


def _prior_root(system: LatentSystem, steps: int) -> tuple[Tensor, Tensor]:
    """How the first state's normals, and then each later shock's, move f and the state after it.

    Returns:
        R (..., T k, n + T k), and the same for the next state.
    """
    prior = system.factor_prior()
    first, shock = factor_roots(system, prior.first_cov)
    powers = observe_powers(prior.transition, eye_like(first), steps + 1)
    from_first = powers @ first.unsqueeze(-3)
    responses = powers[..., :-1, :, :] @ shock.unsqueeze(-3)
    row = torch.arange(steps, device=first.device)
    delayed = pad(responses[..., : system.factors, :], (0, 0, 0, 0, 1, 0))
    toeplitz = delayed[..., (row[:, None] - row).clamp(min=0), :, :].transpose(-3, -2)
    join = TorchAlgebra(first).join
    factors = join(
        [
            from_first[..., :-1, : system.factors, :].flatten(-3, -2),
            toeplitz.flatten(-2).flatten(-3, -2),
        ]
    )
    following = join([from_first[..., -1, :, :], responses.flip(-3).transpose(-3, -2).flatten(-2)])
    return factors, following


def _potential_of_some(
    seen: Tensor, most: int, taps: Tensor, loadings: Tensor, x: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """J as (..., T^2, k^2), h as (..., T, k), and the rest of the log-density, for some series."""
    noise = GivenObserved.of(taps, seen, most)
    precision = noise.precision()
    outer = (loadings.unsqueeze(-1) * loadings.unsqueeze(-2)).flatten(-2)
    weighed = torch.einsum("...its,...si->...ti", precision, x)
    heights = taps[..., 0, :].log() - seen.to(x.dtype) * (LOG_2PI / 2)
    rest = heights.sum((-2, -1)) - (noise.log_determinant() + (weighed * x).sum((-2, -1))) / 2
    return precision.flatten(-2).mT @ outer, weighed @ loadings, rest


class DenseInTime:
    def __init__(self, system: LatentSystem, data: LatentData, most_gaps: int) -> None:
        """No series has more than `most_gaps` missing cells."""
        assert data.seen is not None
        self._system = system
        self._x = data.x
        self._seen = data.seen
        self._most_gaps = most_gaps
        self._steps = data.x.shape[-2]
        covariances = broadcast_batch(system.batch, data.seen.shape[:-2])
        self._folding = Folding.of(covariances, data.x.shape[:-2])
        check_memory(
            f"Noise with lags and gaps, over {self._steps} rows of {system.factors} factors,",
            15 * math.prod(covariances) * (self._steps * system.factors + system.state_size) ** 2,
            "White noise needs none of that, and shorter windows need far less.",
        )
        width = max(1, _PIECE // max(math.prod(covariances) * self._steps**2, 1))
        self._pieces = [slice(first, first + width) for first in range(0, data.x.shape[-1], width)]
        self._taps = system.taps(self._steps)

    @staticmethod
    def cost(system: LatentSystem, steps: int) -> float:
        """In the unit of `Collapsed.cost`. A pass over a series' matrix counts as 100 products."""
        series = system.loadings.shape[-2]
        return 5.0 * (steps * system.factors) ** 3 + series * steps**2 * (3.0 * steps + 1000)

    def _potential(self) -> tuple[Tensor, Tensor, Tensor]:
        totals: list[Tensor] = []
        for some in self._pieces:
            function = partial(_potential_of_some, self._seen[..., some], self._most_gaps)
            inputs = (
                self._taps[..., some],
                self._system.loadings[..., some, :],
                self._x[..., some],
            )
            parts = recomputed(function, *inputs) if len(self._pieces) > 1 else function(*inputs)
            totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else list(parts)
        precision, shift, rest = totals
        blocks = precision.unflatten(-1, (self._system.factors, -1)).unflatten(
            -3, (self._steps, -1)
        )
        return blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2), shift.flatten(-2), rest

    @remembered
    def _roots(self) -> tuple[Tensor, Tensor]:
        return _prior_root(self._system, self._steps)

    @remembered
    def _solution(self) -> tuple[Tensor, Tensor, Tensor]:
        """C with C C' = I + R'J R; C^-1 R'h as columns; and the log-density."""
        precision, shift, rest = self._potential()
        root = self._roots[0]
        factor = TorchAlgebra(root).cholesky(eye_like(root) + root.mT @ precision @ root)
        projected = root.mT @ self._folding.fold(shift, 1)
        solved = torch.linalg.solve_triangular(factor, projected, upper=False)
        log_det = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return factor, solved, rest + self._folding.unfold(solved.square().sum(-2)) / 2 - log_det

    def log_density(self) -> Tensor:
        return self._solution[2]

    def row_log_densities(self) -> Tensor:
        """As differences between the densities of the first rows, at T times the cost."""
        totals = [
            DenseInTime(
                self._system.over_rows(0, rows),
                LatentData(self._x[..., :rows, :], self._seen[..., :rows, :]),
                min(self._most_gaps, rows),
            ).log_density()
            for rows in range(1, self._steps + 1)
        ]
        return pad(torch.stack(totals, -1), (1, 0)).diff(dim=-1)

    def _given_data(self, root: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and covariance root of the vector that has this prior root."""
        factor, solved, _ = self._solution
        root = torch.linalg.solve_triangular(factor, root.mT, upper=False).mT
        return self._folding.unfold(root @ solved), root

    def factor_moments(self) -> tuple[Tensor, Tensor]:
        mean, root = self._given_data(self._roots[0])
        by_row = root.unflatten(-2, (self._steps, -1))
        return mean.unflatten(-1, (self._steps, -1)), by_row @ by_row.mT

    def tail(self, rows: int) -> tuple[Tensor, Tensor]:
        factors, following = self._roots
        last = factors[..., (self._steps - rows) * self._system.factors :, :]
        mean, root = self._given_data(torch.cat([last, following], -2))
        return mean, root @ root.mT

    def smoothed_cells(self) -> tuple[Tensor, Tensor]:
        """With c = loadings[i] f, a series is x - B (x - c) + K w, by `GivenObserved.filling`."""
        mean, root = self._given_data(self._roots[0])
        factors = mean.unflatten(-1, (self._steps, -1))
        joint = (root @ root.mT).unflatten(-1, (self._steps, -1)).unflatten(-3, (self._steps, -1))
        joint = joint.transpose(-3, -2).flatten(-2).flatten(-3, -2)
        means = []
        variances = []
        for some in self._pieces:
            loadings = self._system.loadings[..., some, :]
            x = self._x[..., some]
            noise = GivenObserved.of(self._taps[..., some], self._seen[..., some], self._most_gaps)
            weights, spread = noise.filling()
            outer = (loadings.unsqueeze(-1) * loadings.unsqueeze(-2)).flatten(-2)
            common = (outer @ joint.mT).unflatten(-1, (self._steps, -1))
            residuals = x - factors @ loadings.mT
            means.append(x - torch.einsum("...its,...si->...ti", weights, residuals))
            variances.append((((weights @ common) * weights).sum(-1) + spread.square().sum(-1)).mT)
        return torch.cat(means, -1), torch.cat(variances, -1)
