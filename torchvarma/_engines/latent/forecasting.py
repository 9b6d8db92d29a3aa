"""The law of the rows that follow a latent process's data, with no m by m matrix.

The future depends on the past through the factors' next state, and through each series' last
noise. That noise is the data less the factors' part, so it is uncertain too, and more so after a
gap. So the forecast starts from the joint posterior of the next state and the factors of a last
*window* of rows. The window reaches back until each series has L values in a row. Given those
factors, the series are independent.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import check_memory
from torchvarma._engines.latent.choice import condition
from torchvarma._engines.latent.system import LatentData, LatentSystem
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.convolution import convolve
from torchvarma._systems.doubling import companion, eye_like, observe_powers
from torchvarma._systems.idiosyncratic import (
    GivenObserved,
    continuation,
    convolve_columns,
    impulse_responses,
    with_lags,
)
from torchvarma._systems.kalman import state_form
from torchvarma._systems.noise import smooth_root

_EVENT_AXES = (3, 2, 2, 3, 3, 2, 2)


class FactorErrorLaw(NamedTuple):
    """A forecast's errors, as the sum of four independent parts. The steps are h.

    The error of the start is shared by the series: `start_loadings[h]` times a vector of covariance
    `start_cov`. So are the factors' shocks: `loadings` times their convolution with `responses`.
    Each series also has a start of its own, `own_start[h]` times standard normals, and shocks of
    size `own_scale`, which are convolved with `own_responses`.
    """

    start_loadings: Tensor
    """(..., steps, m, r)."""
    start_cov: Tensor
    loadings: Tensor
    """(..., m, K)."""
    responses: Tensor
    """(..., steps, K, k)."""
    own_start: Tensor
    """(..., steps, m, w)."""
    own_scale: Tensor
    """(..., steps, m)."""
    own_responses: Tensor
    """(..., steps, m), or one row for shocks that do not last."""

    def _factor_cov(self) -> Tensor:
        return (self.responses @ self.responses.mT).cumsum(-3)

    def _own_variance(self) -> Tensor:
        later = convolve_columns(self.own_responses.square(), self.own_scale.square())
        return self.own_start.square().sum(-1) + later

    def _shared_parts(self) -> list[tuple[Tensor, Tensor]]:
        return [
            (self.start_loadings, self.start_cov.unsqueeze(-3)),
            (self.loadings.unsqueeze(-3), self._factor_cov()),
        ]

    def variance(self) -> Tensor:
        shared = [((rows @ cov) * rows).sum(-1) for rows, cov in self._shared_parts()]
        return sum(shared, self._own_variance())

    def dense_cov(self) -> Tensor:
        shared = [rows @ cov @ rows.mT for rows, cov in self._shared_parts()]
        return sum(shared, torch.diag_embed(self._own_variance()))

    def draw(self, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
        """(*shape, steps, m), where the shape ends with the forecast's batch."""
        steps, dim, size = self.start_loadings.shape[-3:]
        check_memory(f"Paths of shape {(*shape, steps, dim)}", 10 * math.prod(shape) * steps * dim)

        def normal(*event: int) -> Tensor:
            return self.start_cov.new_empty(*shape, *event).normal_(generator=generator)

        variances = self.start_cov.diagonal(dim1=-2, dim2=-1)
        root = smooth_root(self.start_cov, variances.amax(-1, keepdim=True))
        start = torch.einsum("...rs,...s->...r", root, normal(size))
        factors = convolve(self.responses, normal(steps, self.responses.shape[-1], 1)).squeeze(-1)
        own_start = normal(dim, self.own_start.shape[-1])
        return (
            torch.einsum("...hir,...r->...hi", self.start_loadings, start)
            + torch.einsum("...ik,...hk->...hi", self.loadings, factors)
            + torch.einsum("...hiw,...iw->...hi", self.own_start, own_start)
            + convolve_columns(self.own_responses, self.own_scale * normal(steps, dim))
        )

    def scaled(self, scale: Tensor) -> "FactorErrorLaw":
        """Of the errors times `scale`, (..., 1, m)."""
        return self._replace(
            start_loadings=self.start_loadings * scale.unsqueeze(-1),
            loadings=self.loadings * scale.mT,
            own_start=self.own_start * scale.unsqueeze(-1),
            own_scale=self.own_scale * scale,
        )

    def expanded(self, batch: Sequence[int]) -> "FactorErrorLaw":
        pairs = zip(self, _EVENT_AXES, strict=True)
        return FactorErrorLaw(*(x.expand(*batch, *x.shape[-axes:]) for x, axes in pairs))

    @classmethod
    def joined(cls, laws: Sequence["FactorErrorLaw"]) -> "FactorErrorLaw":
        """Along the first axis. Their windows may differ, so the starts are padded with zeros."""
        size = max(law.start_cov.shape[-1] for law in laws)
        width = max(law.own_start.shape[-1] for law in laws)
        padded = [
            law._replace(
                start_loadings=pad(law.start_loadings, (0, size - law.start_cov.shape[-1])),
                start_cov=pad(law.start_cov, (0, size - law.start_cov.shape[-1]) * 2),
                own_start=pad(law.own_start, (0, width - law.own_start.shape[-1])),
            )
            for law in laws
        ]
        return cls(*map(torch.cat, zip(*padded, strict=True)))


class Summing(NamedTuple):
    """Asks for running totals of some series, which are the differences of levels."""

    series: Tensor
    """(m,): which ones."""
    rows: Tensor
    """(..., m): how many of the data's last rows a total also takes in, as after a ragged edge."""


def _window_rows(data: LatentData, lags: int, summing: Summing | None) -> int:
    steps = data.x.shape[-2]
    rows = lags
    if lags and data.seen is not None:
        ends_a_run = with_lags(data.seen, lags - 1).all(-2)
        rows += int((ends_a_run.flip(-2).cumsum(-2) == 0).sum(-2).max())
    if summing is not None:
        rows = max(rows, int(summing.rows.max()))
    return min(rows, steps)


def _noise_from_window(
    system: LatentSystem, data: LatentData, rows: int, steps: int
) -> tuple[Tensor, Tensor]:
    """The noise of the window and the steps, as (A, K) in A u + K w, for each series.

    Here u is the window's noise, w is standard normal, and later shocks are left out. The first L
    steps count as gaps of the window, so that the recursion can go on from them.
    """
    lags = system.noise_lags
    given = data.x.shape[-2]
    size = rows + lags
    seen = data.x.new_ones(given, data.x.shape[-1]) > 0 if data.seen is None else data.seen
    seen = pad(seen[..., given - rows :, :], (0, 0, 0, lags))
    taps = system.over_rows(given - rows, given + lags).taps(size)
    filling, spread = GivenObserved.of(taps, seen, lags if data.seen is None else size).filling()
    parts = [(eye_like(filling) - filling)[..., :rows], spread]
    if lags:
        onward = continuation(system.noise_ar, steps)
        parts = [torch.cat([x, onward @ x[..., -lags:, :]], -2) for x in parts]
    else:  # torch 2.7 cannot pad a tensor that has no columns
        parts = [torch.cat([x, x.new_zeros(*x.shape[:-2], steps, x.shape[-1])], -2) for x in parts]
    return parts[0][..., : rows + steps, :], parts[1][..., : rows + steps, :]


def _over_steps(x: Tensor, steps: int, summing: Summing | None) -> Tensor:
    """From (..., m, window + steps, c) to (..., steps, m, c), with any totals taken."""
    if summing is not None:
        first = x.shape[-2] - steps - summing.rows
        counts = torch.arange(x.shape[-2], device=x.device) >= first.unsqueeze(-1)
        x = torch.where(summing.series[:, None, None], (x * counts.unsqueeze(-1)).cumsum(-2), x)
    return x[..., -steps:, :].transpose(-3, -2)


def forecast(
    system: LatentSystem, data: LatentData, steps: int, summing: Summing | None = None
) -> tuple[Tensor, FactorErrorLaw]:
    """The mean (..., steps, m) and the errors' law. The data may have no rows."""
    *batch, given, dim = data.x.shape
    lags = system.noise_lags
    rows = _window_rows(data, lags, summing)
    size = rows * system.factors + system.state_size
    check_memory(
        f"A forecast of {steps} steps, from the last {rows} rows together,",
        6 * math.prod(batch) * (size**2 + dim * (steps * size + (rows + steps) * (rows + lags))),
        "A series that has ended, or is seldom observed, lengthens those rows.",
    )
    if given:
        start_mean, start_cov = condition(system.over_rows(0, given), data).tail(rows)
    else:
        start_cov = system.factor_prior().first_cov
        start_mean = start_cov.new_zeros(size)

    # A row is loadings f + u, and the window's noise is u = x - loadings f.
    from_noise, own_start = _noise_from_window(system, data, rows, steps)
    known = from_noise @ data.x[..., given - rows :, :].mT.unsqueeze(-1)
    direct = eye_like(from_noise, rows + steps)[:, :rows]
    by_row = _over_steps(direct - from_noise, steps, summing)
    on_window = (by_row.unsqueeze(-1) * system.loadings[..., None, :, None, :]).flatten(-2)

    column, shock = state_form(system.ar, system.ma)
    reach = observe_powers(
        companion(column), eye_like(shock, shock.shape[-2])[: system.factors], steps
    )
    loadings = system.loadings
    own_responses = impulse_responses(system.noise_ar, steps)
    if summing is not None:  # the totals load on the factors' own totals
        reach = torch.cat([reach, reach.cumsum(-3)], -2)
        is_summed = summing.series[:, None]
        loadings = torch.cat([loadings * ~is_summed, loadings * is_summed], -1)
        own_responses = pad(own_responses, (0, 0, 0, steps - own_responses.shape[-2]))
        own_responses = torch.where(summing.series, own_responses.cumsum(-2), own_responses)
    ops = TorchAlgebra(reach)
    start_loadings = ops.join([on_window, loadings.unsqueeze(-3) @ reach])

    # The next state already holds the first step's shock, as the window does the noise's first L.
    shock = shock @ ops.cholesky(system.cov)
    responses = pad((reach @ shock.unsqueeze(-3))[..., :-1, :, :], (0, 0, 0, 0, 1, 0))
    is_later = torch.arange(steps, device=shock.device)[:, None] >= lags
    law = FactorErrorLaw(
        start_loadings=start_loadings,
        start_cov=(start_cov + start_cov.mT) / 2,
        loadings=loadings,
        responses=responses,
        own_start=_over_steps(own_start, steps, summing),
        own_scale=system.over_rows(given, given + steps).noise_scale * is_later,
        own_responses=own_responses,
    )
    mean = torch.einsum("...hir,...r->...hi", start_loadings, start_mean)
    return mean + _over_steps(known, steps, summing).squeeze(-1), law
