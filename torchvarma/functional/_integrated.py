"""The conditional moments of an integrated series.

Its differences are a VARMA process with mean zero, and everything here is given its first K rows.
Complete data is differenced, and handed to the stationary functions. Data with gaps is filtered in
levels, so that a gap costs that observation alone, and not each difference that it enters.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._engines.filtering import filtered_state, predicted_rows, smoothed_rows
from torchvarma._padding import fill_padding, take_rows
from torchvarma._systems import kalman
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.integration import Differences, Started, in_levels, interpolated, started
from torchvarma._systems.kalman import StateModel
from torchvarma.functional._arguments import Process, has_gaps
from torchvarma.functional._estimates import Forecast
from torchvarma.functional._inference import (
    forecast_from,
    package,
    propagate,
    state_after,
)
from torchvarma.functional._moments import checked_model


def _start(y: Tensor, process: Process, differences: Differences) -> Started:
    return started(checked_model(process), process.widened()[0], differences, y)


def _state_after_complete(
    y: Tensor, count: int | Tensor, process: Process, differences: Differences
) -> StateModel:
    degree = differences.degree
    changes = differences.apply(fill_padding(y, count, 0))[..., degree:, :]
    lengths = count - degree if isinstance(count, Tensor) else None
    _, model = state_after(changes, *process.tensors(), lengths)
    ends = torch.as_tensor(count, device=y.device)[..., None, None]
    last = take_rows(y, ends + torch.arange(-degree, 0, device=y.device)[:, None])
    return in_levels(model, process.widened()[0], differences, last)


def _unknown_where(unknown: Tensor, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """Those cells get the mean NaN, and an infinite variance."""
    either = unknown.unsqueeze(-1) | unknown.unsqueeze(-2)
    infinite = torch.zeros_like(eye_like(cov)).masked_fill(eye_like(cov) > 0, torch.inf)
    return torch.where(unknown, torch.nan, mean), torch.where(either, infinite, cov)


def _is_vague(cov: Tensor, start: Started) -> Tensor:
    """Whether a variance is still of the flat prior's order: two thirds of it, in logarithms."""
    threshold = start.vague * torch.finfo(cov.dtype).eps ** (1 / 6)
    return cov.diagonal(dim1=-2, dim2=-1) > threshold


def forecast(
    y: Tensor, count: int | Tensor, process: Process, differences: Differences, steps: int
) -> Forecast:
    """Of the rows after the first `count`. Padding is NaN.

    A step gets NaN if it needs a level that no observation fixes, as in a season never seen.
    """
    if not has_gaps(fill_padding(y, count, 0)):
        return forecast_from(process, _state_after_complete(y, count, process, differences), steps)
    degree = differences.degree
    start = _start(y, process, differences)
    state = filtered_state(y[..., degree:, :], start.model, count - degree)
    found = forecast_from(process, state, steps)
    # A variance grows with the horizon by itself, so just the state's share of it is tested.
    without_noise = state._replace(noise=torch.zeros_like(state.noise))
    is_vague = _is_vague(propagate(without_noise, max(degree, steps))[1], start)
    # That share grows too, if slowly. But a flat prior shows within K steps, if it ever does.
    unknown = is_vague[..., :degree, :].any(-2, keepdim=True) & is_vague[..., :steps, :]
    mean, cov = _unknown_where(unknown, found.mean, found.cov)
    return replace(found, mean=mean, cov=cov)


def predict(y: Tensor, process: Process, differences: Differences) -> Forecast:
    """Each row given those before. Padding is NaN. The first K observations have no prediction."""
    degree = differences.degree
    start = _start(y, process, differences)
    mean, cov = predicted_rows(y[..., degree:, :], start.model)
    unknown = pad(_is_vague(cov, start), (0, 0, degree, 0), value=True)
    mean = pad(mean, (0, 0, degree, 0))
    cov = pad(cov, (0, 0, 0, 0, degree, 0))
    return package(process, *_unknown_where(unknown, mean, cov))


class _Pass(NamedTuple):
    """Of the smoother over all rows, when the first K are complete."""

    mean: Tensor
    cov: Tensor
    errors: Tensor
    """The whitened one-step errors, flat, and zero in the gaps."""


def _smoother_pass(y: Tensor, model: StateModel, ar: Tensor, differences: Differences) -> _Pass:
    degree = differences.degree
    head = y[..., :degree, :]
    rest = y[..., degree:, :]
    model = in_levels(model, ar, differences, head)
    mean, cov = smoothed_rows(rest, model)
    predicted, spread = predicted_rows(rest, model)
    errors = kalman.standardised_errors(rest, predicted.unsqueeze(-1), spread).nan_to_num(0)
    mean = torch.cat([head.expand(*mean.shape[:-2], -1, -1), mean], -2)
    return _Pass(mean, pad(cov, (0, 0, 0, 0, degree, 0)), errors.flatten(-2))


def smooth(y: Tensor, process: Process, differences: Differences) -> Forecast:
    """Each row given all. Padding is NaN.

    A wide prior would cost the smoother twice the digits that it costs the filter. So gaps in the
    first K rows are estimated instead, by generalised least squares: the means and the errors are
    linear in those cells, and one more pass for each gives its slopes (de Jong 1991).
    """
    model = checked_model(process)
    ar = process.widened()[0]
    is_early = torch.arange(y.shape[-2], device=y.device)[:, None] < differences.degree
    early_gaps = y.isnan() & is_early
    found = _smoother_pass(torch.where(early_gaps, interpolated(y), y), model, ar, differences)
    slopes = []
    for row, column in early_gaps.reshape(-1, *y.shape[-2:]).any(0).nonzero().tolist():
        pulse = torch.zeros_like(y).masked_fill(y.isnan() & ~is_early, torch.nan)
        pulse[..., row, column] = early_gaps[..., row, column].to(y.dtype)
        moved = _smoother_pass(pulse, model, ar, differences)
        size = moved.errors.norm(dim=-1, keepdim=True)
        size = torch.where(size > 0, size, 1)
        slopes.append((moved.errors / size, moved.mean / size.unsqueeze(-1)))
    if not slopes:
        return package(process, found.mean, found.cov)
    by_error, by_mean = (torch.stack(each, -1) for each in zip(*slopes, strict=True))
    information = by_error.mT @ by_error
    tolerance = torch.finfo(y.dtype).eps ** (2 / 3)
    spread = torch.linalg.pinv(information, atol=tolerance, hermitian=True).unsqueeze(-3)
    shift = -spread @ (by_error.mT @ found.errors.unsqueeze(-1)).unsqueeze(-3)
    mean = found.mean + (by_mean @ shift).squeeze(-1)
    cov = found.cov + by_mean @ spread @ by_mean.mT
    undetermined = by_mean - by_mean @ spread @ information.unsqueeze(-3)
    unknown = undetermined.norm(dim=-1) > tolerance**0.25 * by_mean.norm(dim=-1).amax(
        -2, keepdim=True
    )
    return package(process, *_unknown_where(unknown, mean, cov))
