"""Regression matrices and residuals of a problem's data, for starts and for the preconditioner."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._bijections.shrink import shrink
from torchvarma._engines import Columns, autoregress
from torchvarma._engines.observations import centred_changes
from torchvarma._padding import fill_padding
from torchvarma._systems.autoregression import residuals
from torchvarma._terms.base import Block
from torchvarma.estimation._problem import Coefficients, Problem

_CHUNK = 2**20
"""Numbers in one piece of a regression matrix."""


def lagged(blocks: Sequence[Block], start: int, stop: int) -> Tensor:
    """Rows `start` to `stop` of the regression matrix; what precedes the sample is zero."""
    columns = []
    for series, lags in blocks:
        most = max(lags, default=0)
        rows = pad(series[..., max(start - most, 0) : stop, :], (0, 0, max(most - start, 0), 0))
        columns += [rows[..., most - lag : most - lag + stop - start, :] for lag in lags]
    return torch.cat(columns, -1)


def gram(blocks: Sequence[Block], count: int | Tensor, first: int) -> Tensor:
    """X'X over the rows from `first` up to each sequence's `count`, summed over sequences."""
    models, sequences, steps, _ = blocks[0][0].shape
    width = sum(series.shape[-1] * len(lags) for series, lags in blocks)
    total = blocks[0][0].new_zeros(models, width, width)
    rows = max(_CHUNK // max(sequences * width, 1), 256)
    for start in range(first, steps, rows):
        x = fill_padding(lagged(blocks, start, min(start + rows, steps)), count - start, 0).flatten(
            1, 2
        )
        total += x.mT @ x
    return total


def subtract_lags(x: Tensor, ar: Tensor, lags: Sequence[int]) -> Tensor:
    """x[t] - sum_i ar[i] x[t-1-i] from rest, for `ar` (models, p, m, m)."""
    return residuals(pad(x, (0, 0, ar.shape[1], 0)), ar.unsqueeze(1), lags)


def damped_inverse(ma: Tensor, lengths: Tensor, steps: int) -> Tensor:
    """The lags of Theta(B)^-1. A root near the circle is damped, since this serves as a guide."""
    rows = lengths.amax(1).clamp(max=steps).to(ma.dtype)  # each model's own, not the batch's
    return shrink(-ma, 1 - 0.5 / rows)


def invert_ma(x: Tensor, ma: Tensor, lengths: Tensor) -> Tensor:
    """Theta(B)^-1 x, damped."""
    if not ma.shape[-3]:
        return x
    damped = damped_inverse(ma, lengths, x.shape[-2])
    return autoregress(x, damped[(slice(None), *(None,) * (x.dim() - 3))])


def innovations(
    problem: Problem, at: Coefficients, steps: int | None = None
) -> tuple[Tensor, Tensor]:
    """The first `steps` rows less their calendar terms, and their conditional residuals."""
    s = problem.structure
    system = problem.system_at(at)
    mean, level, drive = (x if x is None else x[..., :steps, :] for x in problem.columns)
    x = centred_changes(system, Columns(mean, level), problem.filled[:, :, :steps])
    e = subtract_lags(x, system.ar[:, 0], s.active_delays)
    if drive is not None:
        e = e - drive @ system.drive_weights.mT
    settled = torch.arange(x.shape[2], device=x.device)[:, None] >= problem.unsettled_rows
    return x, invert_ma(e * settled, system.ma[:, 0], problem.lengths)
