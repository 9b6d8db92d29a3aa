"""The law of the normal scores z, which has unit variance in every cell.

    z[t] = sqrt(1 - persistence) v[t] + sqrt(persistence) c

Here v is a stable process from rest, divided by its standard deviations. c is a level that lasts
for the whole horizon: the standardised total of another path of v, so that the series' levels are
correlated as their totals are. A model of a few lags fits the correlation of neighbouring steps,
and so understates that of distant ones, most of a total's variance. The level makes that up.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._systems.idiosyncratic import impulse_responses
from torchvarma._systems.kalman import state_form
from torchvarma.functional._moments import state_responses
from torchvarma.models import FactorVARMA
from torchvarma.nn._error_process import ErrorModel


def responses_of(model: ErrorModel, steps: int) -> Tensor:
    """(m, steps, shocks): how each series responds, at each lag, to independent unit shocks.

    Each series' own noise is put in one column, which is right for any one series at a time.
    """
    column, loading = state_form(model.ar, model.ma)
    responses = state_responses(column, steps) @ (loading @ torch.linalg.cholesky(model.cov))
    if isinstance(model, FactorVARMA):
        own = impulse_responses(model.noise_ar, steps) * model.noise_scale
        responses = torch.cat([model.loadings @ responses, own.unsqueeze(-1)], -1)
    return responses.transpose(0, 1)


def standard_deviations(responses: Tensor) -> Tensor:
    """(steps, m), from rest."""
    return responses.square().sum(-1).cumsum(-1).sqrt().mT


def autocorrelations(responses: Tensor) -> Tensor:
    """(m, steps, steps). From rest, Cov(t, s) = Cov(t - 1, s - 1) + responses[t] . responses[s]."""
    rows = list((responses @ responses.mT).unbind(1))
    for step in range(1, len(rows)):
        rows[step] = rows[step] + pad(rows[step - 1], (1, -1))
    std = standard_deviations(responses).mT
    return torch.stack(rows, 1) / (std[:, :, None] * std[:, None, :])


def persistence_of(scores: Tensor, correlations: Tensor) -> Tensor:
    """(m,): the share that gives the totals of scores (windows, T, m) their observed variance."""
    steps = scores.shape[1]
    mean_square = scores.square().mean((0, 1)).clamp(min=1e-12)
    observed = scores.sum(1).square().mean(0) / mean_square
    modelled = correlations.sum((1, 2))
    return ((observed - modelled) / (steps**2 - modelled).clamp(min=1e-6)).clamp(0, 1)
