"""Regression matrices and residuals of a problem's data, for starts and for the preconditioner."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._bijections.shrink import shrink
from torchvarma._engines import Columns, System, autoregress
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
        lacking = max(max(lags, default=0) - start, 0)
        rows = pad(series[..., :stop, :], (0, 0, lacking, 0)) if lacking else series
        columns += [rows.narrow(-2, lacking + start - lag, stop - start) for lag in lags]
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


def damped_inverse(ma: Tensor, longest: Tensor, steps: int) -> Tensor:
    """The lags of Theta(B)^-1. A root near the circle is damped, since this serves as a guide."""
    rows = longest.clamp(max=steps)  # each model's own, not the batch's
    return shrink(-ma, 1 - 0.5 / rows)


def invert_ma(x: Tensor, ma: Tensor, longest: Tensor) -> Tensor:
    """Theta(B)^-1 x, damped."""
    if not ma.shape[-3]:
        return x
    damped = damped_inverse(ma, longest, x.shape[-2])
    return autoregress(x, damped[(slice(None), *(None,) * (x.dim() - 3))])


def centred_rows(problem: Problem, system: System, steps: int | None) -> Tensor:
    """The first `steps` rows less their calendar terms, for a system from `Problem.system_at`."""
    mean, level, _ = (x if x is None else x[..., :steps, :] for x in problem.columns)
    return centred_changes(system, Columns(mean, level), problem.filled[:, :, :steps])


def innovations(
    problem: Problem, at: Coefficients, steps: int | None = None
) -> tuple[Tensor, Tensor]:
    """The `centred_rows`, and their conditional residuals."""
    s = problem.structure
    system = problem.system_at(at)
    x = centred_rows(problem, system, steps)
    e = subtract_lags(x, system.ar[:, 0], s.active_delays)
    if problem.columns.drive is not None:
        e = e - problem.columns.drive[..., :steps, :] @ system.drive_weights.mT
    first = min(problem.unsettled_rows, x.shape[2])
    settled = pad(e[..., first:, :], (0, 0, first, 0))
    return x, invert_ma(settled, system.ma[:, 0], problem.longest)
