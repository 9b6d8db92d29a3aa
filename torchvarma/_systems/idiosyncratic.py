"""Idiosyncratic noise: an independent autoregression for each of many series.

    u[t, i] = sum_j ar[j, i] u[t-1-j, i] + scale[t, i] w[t, i],      w standard normal.

`ar` is (..., L, m), and `scale` is (..., T, m) or (..., 1, m). Before the sample, the scale of a
stationary start is that of the first row. All work here is linear in m.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._recompute import gradients_by_rerun
from torchvarma._runtime import is_eager
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.convolution import transform_size
from torchvarma._systems.doubling import companion, eye_like, observe_powers
from torchvarma._systems.stationary import Solver

_LARGE = 50_000
"""Numbers in the data, from which working in place repays an autograd node in Python."""


def as_lags(ar: Tensor) -> Tensor:
    """(..., m, L, 1, 1): a batch of models of one series."""
    return ar.mT[..., None, None]


def delayed(x: Tensor, lag: int) -> Tensor:
    """x[t - lag] along the axis before the last, with zeros before the sample."""
    return pad(x, (0, 0, lag, 0))[..., : x.shape[-2], :] if lag else x


def with_lags(x: Tensor, lags: int) -> Tensor:
    """(..., T, lags + 1, m), whose entry (t, j) is x[t - j]."""
    return torch.stack([delayed(x, lag) for lag in range(lags + 1)], -2)


def presample_covariance(ar: Tensor, levels: int, solver: Solver) -> tuple[Tensor, Tensor]:
    """Of what a stationary past of unit scale adds to the first L rows, as (..., m, L, L).

    Also whether each series is stable.
    """
    column = ar.mT.unsqueeze(-1)
    return solver(companion(column), column @ column.mT, levels)


def _first_taps(ar: Tensor, scale: Tensor, presample: Tensor) -> Tensor:
    """The taps of the first L rows of a stationary start, which have fewer than L predecessors.

    The filter from rest, A, leaves of these rows their shocks and the presample state. So if C is
    the Cholesky factor of that covariance, C^-1 A whitens them.
    """
    lags = ar.shape[-2]
    row = torch.arange(lags, device=ar.device)
    variances = scale[..., row.clamp(max=scale.shape[-2] - 1), :].mT.square()
    cov = presample * variances[..., :1, None] + torch.diag_embed(variances)
    distance = row[:, None] - row
    from_rest = eye_like(cov) - pad(ar.mT, (1, 0))[..., distance.clamp(min=0)]
    whiten = torch.linalg.solve_triangular(TorchAlgebra(cov).cholesky(cov), from_rest, upper=False)
    by_lag = whiten[..., row[:, None], distance.clamp(min=0)] * (distance >= 0)
    return pad(by_lag, (0, 1)).movedim(-3, -1)


def whitening_taps(ar: Tensor, scale: Tensor, presample: Tensor | None, age: Tensor) -> Tensor:
    """Taps for which sum_j taps[t, j, i] u[t - j, i] is independent and standard normal.

    Args:
        ar: As above.
        scale: As above.
        presample: From `presample_covariance`, or None for a start from rest.
        age: (..., T, m) or (T, 1): the rows since each series began.

    Returns:
        (..., T, L + 1, m), or (..., 1, L + 1, m) if they are the same in every row.
    """
    lags = ar.shape[-2]
    taps = pad(-ar, (0, 0, 1, 0), value=1).unsqueeze(-3) / scale.unsqueeze(-2)
    if presample is None or not lags:
        return taps
    first = _first_taps(ar, scale, presample)
    for row in range(lags):
        is_now = age <= 0 if row == 0 else age == row
        taps = torch.where(is_now.unsqueeze(-2), first[..., row : row + 1, :, :], taps)
    return taps


def whiten(x: Tensor, taps: Tensor) -> Tensor:
    """sum_j taps[t, j] x[t - j]."""
    total = taps[..., 0, :] * x
    for lag in range(1, taps.shape[-2]):
        total = torch.addcmul(total, taps[..., lag, :], delayed(x, lag))
    return total


def _whitened_and_squares(x: Tensor, taps: Tensor) -> tuple[Tensor, Tensor]:
    z = whiten(x, taps)
    return z, torch.linalg.vecdot(z, z)


def _later_rows(taps: Tensor, lag: int) -> Tensor:
    """The taps of this lag, for the rows that have such a predecessor."""
    return taps[..., lag, :] if taps.shape[-3] == 1 else taps[..., lag:, lag, :]


class _WhitenedAndSquares(torch.autograd.Function):
    """It works in place. With thousands of series, new arrays cost more than the arithmetic."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, taps: Tensor) -> tuple[Tensor, Tensor]:
        z = taps[..., 0, :] * x
        for lag in range(1, taps.shape[-2]):
            z[..., lag:, :].addcmul_(_later_rows(taps, lag), x[..., :-lag, :])
        ctx.save_for_backward(x, taps, z)
        return z, torch.linalg.vector_norm(z, dim=-1).square()

    @staticmethod
    def backward(ctx: Any, by_z: Tensor, by_squares: Tensor) -> tuple[Tensor | None, ...]:
        x, taps, z = ctx.saved_tensors
        needs = ctx.needs_input_grad
        if torch.is_grad_enabled() or not is_eager(by_z, by_squares):
            grads = (by_z, by_squares)
            return tuple(gradients_by_rerun(_whitened_and_squares, (x, taps), needs, grads))
        by_z = torch.addcmul(by_z, z, 2 * by_squares.unsqueeze(-1))
        work = torch.empty_like(by_z)
        by_taps = torch.zeros_like(taps)
        for lag in range(min(taps.shape[-2], x.shape[-2]) if needs[1] else 0):
            earlier = x[..., : x.shape[-2] - lag, :]
            products = torch.mul(by_z[..., lag:, :], earlier, out=work[..., lag:, :])
            target = _later_rows(by_taps, lag)
            target.copy_(products.sum_to_size(target.shape))
        if not needs[0]:
            return None, by_taps
        by_x = torch.mul(by_z, taps[..., 0, :], out=work)
        for lag in range(1, taps.shape[-2]):
            by_x[..., :-lag, :].addcmul_(_later_rows(taps, lag), by_z[..., lag:, :])
        return by_x, by_taps


def whitened_and_squares(x: Tensor, taps: Tensor) -> tuple[Tensor, Tensor]:
    """`whiten`, and each row's sum of squares (..., T)."""
    if is_eager(x, taps) and x.numel() > _LARGE:
        return _WhitenedAndSquares.apply(x, taps)
    return _whitened_and_squares(x, taps)


def continuation(ar: Tensor, steps: int) -> Tensor:
    """(..., m, steps, L): how the last L rows, oldest first, move the rows after them."""
    lags = ar.shape[-2]
    transition = companion(ar.mT.unsqueeze(-1)).mT
    rows = observe_powers(transition, eye_like(ar, lags)[:1], steps + 1)
    return rows[..., 1:, 0, :].flip(-1)


def impulse_responses(ar: Tensor, steps: int) -> Tensor:
    """(..., steps, m); or a single row of ones for white noise."""
    if not ar.shape[-2]:
        return ar.new_ones(1, ar.shape[-1])
    return pad(continuation(ar, steps - 1)[..., -1], (1, 0), value=1).mT


def convolve_columns(responses: Tensor, x: Tensor) -> Tensor:
    """sum_s responses[t - s, i] x[s, i], by FFT."""
    if responses.shape[-2] == 1 or not x.numel():  # the FFT refuses an empty batch
        return responses * x
    steps = x.shape[-2]
    size = transform_size(steps)
    product = torch.fft.rfft(responses, size, -2) * torch.fft.rfft(x, size, -2)
    return torch.fft.irfft(product, size, -2)[..., :steps, :]


class GivenObserved(NamedTuple):
    """Each series over T rows, with its missing cells integrated out.

    Let Q be the precision of a complete series, g its missing rows, and C C' = Q[g, g]. With
    R = C^-1 Q[g, :], the observed cells have the precision Q - R'R, which is zero at the gaps.
    Given them, the missing cells are -C'^-1 R u + C'^-1 w, where u is zero in the gaps.
    """

    complete: Tensor
    """Q, (..., m, T, T)."""
    factor: Tensor
    """C, (..., m, G, G), for the most gaps G in a series. One with fewer has the identity there."""
    reduced: Tensor
    """R, (..., m, G, T)."""
    places: Tensor
    """(..., m, G, T): 1 at the row of each gap."""

    @classmethod
    def of(cls, taps: Tensor, seen: Tensor, most: int) -> "GivenObserved":
        """`seen` is (..., T, m), and no series has more than `most` gaps."""
        steps = seen.shape[-2]
        eye = eye_like(taps, steps)
        whitener = whiten(eye, taps.movedim(-1, -3).unsqueeze(-1))
        complete = whitener.mT @ whitener
        missing = ~seen.mT.unsqueeze(-2)
        number = torch.arange(1, most + 1, device=seen.device)[:, None]
        places = (missing & (missing.cumsum(-1) == number)).to(taps.dtype)
        rows = places @ complete
        among_gaps = rows @ places.mT + torch.diag_embed(1 - places.sum(-1))
        factor = TorchAlgebra(taps).cholesky(among_gaps)
        reduced = torch.linalg.solve_triangular(factor, rows, upper=False)
        return cls(complete, factor, reduced, places)

    def precision(self) -> Tensor:
        return self.complete - self.reduced.mT @ self.reduced

    def log_determinant(self) -> Tensor:
        """log|Q[g, g]|, summed over the series."""
        return 2 * self.factor.diagonal(dim1=-2, dim2=-1).log().sum((-2, -1))

    def filling(self) -> tuple[Tensor, Tensor]:
        """(B, K) for which the whole series is u - B u + K w, whatever u holds in the gaps."""
        spread = torch.linalg.solve_triangular(self.factor, self.places, upper=False).mT
        return spread @ self.reduced, spread
