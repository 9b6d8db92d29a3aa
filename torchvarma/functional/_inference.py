"""Exact conditional moments given data: forecasts, one-step predictions and smoothing."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import broadcast_batch, check_count
from torchvarma._engines.filtering import filtered_state, predicted_rows, smoothed_rows
from torchvarma._padding import check_lengths, fill_padding
from torchvarma._runtime import known, widen
from torchvarma._systems import likelihood
from torchvarma._systems.kalman import StateModel
from torchvarma._systems.stationary import is_stable
from torchvarma.functional._arguments import Process, as_process, check_series, require_finite
from torchvarma.functional._estimates import Forecast
from torchvarma.functional._moments import checked_model, state_responses
from torchvarma.functional._paths import ErrorLaw


def _prepare(
    y: Tensor, ar: Any, ma: Any, cov: Any, mean: Any, lengths: Any
) -> tuple[Tensor, Process, StateModel, int | Tensor]:
    """The centred data with NaN for padding, the model in both forms, and the lengths."""
    y = check_series(y, device=cov.device if isinstance(cov, Tensor) else None)
    process = as_process(ar, ma, cov, mean, y=y)
    count = check_lengths(lengths, y)
    y = fill_padding(widen(y), count, torch.nan)
    require_finite("y", y, gaps=True)
    return y - process.mean.unsqueeze(-2), process, checked_model(process), count


def state_after(
    y: Tensor, ar: Any, ma: Any, cov: Any, mean: Any, lengths: Any
) -> tuple[Process, StateModel]:
    """The process, and its state-space form restarted after y."""
    x, process, model, count = _prepare(y, ar, ma, cov, mean, lengths)
    ar, ma, cov = process.widened()
    if ma.shape[-3] == 0 and isinstance(count, int):
        recent = x[..., -max(ar.shape[-3], 1) :, :]  # all that a VAR remembers, if it is complete
        if known(~recent.isnan(), wait=True):
            x = recent
            count = recent.shape[-2]
    if not (isinstance(count, int) and known(~x.isnan().any() & is_stable(-ma), wait=True)):
        return process, filtered_state(x, model, count)
    state, spread = likelihood.final_state(x, ar, ma, cov, process.levels)
    extra = model.cov.shape[-1] - state.shape[-1]
    return process, model._replace(
        mean=pad(state, (0, extra)).unsqueeze(-1),
        cov=pad(spread, (0, extra, 0, extra)) + model.noise,
    )


def propagate(model: StateModel, steps: int) -> tuple[Tensor, Tensor]:
    """The mean and covariance of the series' first `steps` rows."""
    batch = broadcast_batch(*(part.shape[:-2] for part in model))
    reach = state_responses(model.column, steps, batch)
    mean, cov, noise = (part.unsqueeze(-3) for part in (model.mean, model.cov, model.noise))
    added = pad((reach @ noise @ reach.mT)[..., :-1, :, :], (0, 0, 0, 0, 1, 0)).cumsum(-3)
    return (reach @ mean).squeeze(-1), reach @ cov @ reach.mT + added


def package(process: Process, mean: Tensor, cov: Tensor) -> Forecast:
    """Centred moments as a result, with the mean added back and both batches broadcast."""
    mean = mean + process.mean.unsqueeze(-2)
    batch = broadcast_batch(mean.shape[:-2], cov.shape[:-3])
    mean = mean.to(process.dtype)
    cov = ((cov + cov.mT) / 2).to(process.dtype)
    return Forecast(mean.expand(*batch, -1, -1), cov.expand(*batch, -1, -1, -1))


def forecast_from(process: Process, model: StateModel, steps: int) -> Forecast:
    """Of the first `steps` rows of a state model."""
    return replace(package(process, *propagate(model, steps)), _law=ErrorLaw.of(model))


def state_after_rest(y: Tensor, process: Process, lengths: Any) -> StateModel:
    """As `state_after`, for a process that was at rest before y."""
    x, _, model, count = _prepare(y, *process.tensors(), lengths)
    return filtered_state(x, model.at_rest(), count)


def forecast(
    y: Tensor,
    ar: Tensor | None,
    ma: Tensor | None,
    cov: Tensor,
    steps: int,
    *,
    mean: Tensor | None = None,
    lengths: Any = None,
) -> Forecast:
    """The exact distribution of each of the `steps` rows after `y`, or after its `lengths`.

    Examples:
        >>> F.forecast(torch.ones(4, 1), torch.tensor([[[0.5]]]), None, torch.eye(1), 2).mean
        tensor([[0.5000],
                [0.2500]])
    """
    steps = check_count("steps", steps, 1)
    process, model = state_after(y, ar, ma, cov, mean, lengths)
    return forecast_from(process, model, steps)


def predict(
    y: Tensor,
    ar: Tensor | None,
    ma: Tensor | None,
    cov: Tensor,
    *,
    mean: Tensor | None = None,
    lengths: Any = None,
) -> Forecast:
    """The exact distribution of each row of `y` given the rows before it."""
    x, process, model, _ = _prepare(y, ar, ma, cov, mean, lengths)
    return package(process, *predicted_rows(x, model))


def smooth(
    y: Tensor,
    ar: Tensor | None,
    ma: Tensor | None,
    cov: Tensor,
    *,
    mean: Tensor | None = None,
    lengths: Any = None,
) -> Forecast:
    """The distribution of each row given every observed cell; those come back with variance 0."""
    x, process, model, _ = _prepare(y, ar, ma, cov, mean, lengths)
    return package(process, *smoothed_rows(x, model))
