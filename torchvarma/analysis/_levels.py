"""Exact forecasts of levels from a model of differences."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._padding import fill_padding, take_rows
from torchvarma._systems.doubling import stack_lags
from torchvarma._systems.kalman import StateModel
from torchvarma.data._table import Table
from torchvarma.functional import Forecast
from torchvarma.functional._inference import filtered_state, propagate, state_after
from torchvarma.functional._paths import ErrorLaw
from torchvarma.models import VARMA
from torchvarma.models._driven import Observed


def _integrate(model: StateModel, ar: Tensor, differenced: Tensor) -> StateModel:
    """The model of the running sums of some columns, from zero: Phi(B) (I - D B), same state."""
    dim, order = ar.shape[-1], max(ar.shape[-3] + 1, model.cov.shape[-1] // ar.shape[-1])
    column, extra = stack_lags(ar, order), order * dim - model.cov.shape[-1]
    first = torch.eye(order * dim, dim, dtype=ar.dtype, device=ar.device)
    column = column + (first - pad(column[..., :-dim, :], (0, 0, dim, 0))) * differenced
    noise, cov = (pad(part, (0, extra, 0, extra)) for part in (model.noise, model.cov))
    return StateModel(column, noise, pad(model.mean, (0, 0, 0, extra)), cov)


def forecast_levels(
    model: VARMA,
    levels: Tensor,
    data: Table,
    exog: Any,
    future_exog: Any,
    steps: int,
    differenced: Tensor,
) -> Forecast:
    """Up to the first gap, differences say all that levels do; from there, filter levels."""
    ar, rows, device = model.ar, data.values.shape[-2], levels.device
    observed = Observed(data.values, exog, data.lengths, data)
    past, future = model._means_around(ar, observed, steps, future_exog)
    ends = torch.as_tensor(rows if data.lengths is None else data.lengths, device=device)
    time = torch.arange(rows + 1, device=device)
    usable = ~(levels.isnan() & differenced).any(-1) & (time <= ends[..., None])
    broken = ((usable.cumsum(-1) > 0) & ~usable).cumsum(-1) > 0
    anchor = torch.where(usable & ~broken, time, 0).amax(-1)
    tail = int((ends - anchor).max())
    lengths = None if data.lengths is None and not tail else anchor + 1
    seen = data.values - past
    if lengths is not None:  # an empty first row changes nothing, and allows an anchor of 0
        seen = pad(seen, (0, 0, 1, 0), value=torch.nan)
    _, state = state_after(seen, ar, model.ma, model._wide_cov(), model.mean, lengths)
    state = _integrate(state, ar.to(levels.dtype), differenced)
    mean = model.mean.unsqueeze(-2)
    base = torch.where(differenced, take_rows(levels, anchor[..., None, None]), 0)
    if tail:
        after = (anchor[..., None, None] + time[:tail, None]).clamp(max=rows - 1)
        drift = fill_padding(
            take_rows(mean + past + levels.new_zeros(rows, 1), after), ends - anchor, 0
        )
        path = base + torch.where(differenced, drift.cumsum(-2), drift)
        rest = fill_padding(take_rows(levels, after + 1) - path, ends - anchor, torch.nan)
        state, base = filtered_state(rest, state, ends - anchor), path[..., -1:, :] * differenced
    centred, cov = propagate(state, steps)
    drift = mean + future + levels.new_zeros(steps, 1)
    total = centred + base + torch.where(differenced, drift.cumsum(-2), drift)
    total = torch.where(usable.any(-1)[..., None, None], total, torch.nan)
    return Forecast(total, cov.expand(*total.shape, -1), _law=ErrorLaw.of(state))
