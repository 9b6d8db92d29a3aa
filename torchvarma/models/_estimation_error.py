"""The estimation error in a fitted model's forecast."""

import copy
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchvarma._checks import check_memory
from torchvarma._padding import check_lengths, fill_padding
from torchvarma._runtime import widen
from torchvarma.functional import Forecast
from torchvarma.functional._estimation_error import (
    Evidence,
    mean_information,
    with_estimation_error,
)
from torchvarma.models import _levels
from torchvarma.models._driven import Future, Observed
from torchvarma.models._polynomials import Dynamics

if TYPE_CHECKING:
    from torchvarma.models import VARMA

EVIDENCE_KEY = "estimated_from"
"""In `metadata`: the fields of `Evidence`, each as a list with an entry for each model."""

_LINEAR = ("mean", "trend_coef", "seasonal_coef", "regressor_coef", "exog_coef")


def _with_unit_coefficients(model: "VARMA", data_axes: int) -> "VARMA":
    """A copy with a new first axis, along which each coefficient of the mean is 1 in turn."""
    twin = copy.deepcopy(model)
    chains = [twin.parametrizations[name] for name in _LINEAR if name in twin.parametrizations]
    shapes = [chain.original.shape[len(model.batch_shape) :] for chain in chains]
    sizes = [shape.numel() for shape in shapes]
    units = torch.eye(sum(sizes), dtype=model.exog_level.dtype, device=model.exog_level.device)
    for chain, shape, unit in zip(chains, shapes, units.split(sizes, 1), strict=True):
        chain[0].offset = unit.reshape(-1, *(1,) * data_axes, *shape)
        chain.original.data = chain[0].scale = torch.zeros_like(chain[0].offset)
    twin.center.zero_()
    for name in twin._absent.keys() & {"trend_coef", "seasonal_coef"}:  # these two are joined
        shape = twin._absent[name][-2:]
        if {"trend_coef", "seasonal_coef"} - twin._absent.keys():
            twin._absent[name] = torch.Size((len(units), *(1,) * data_axes, *shape))
    return twin


def widened(
    model: "VARMA",
    known: Forecast,
    data: Observed,
    future: Future,
    source: _levels.Source | None,
    evidence: Evidence,
) -> Forecast:
    """`known`, which the model made from these arguments, with the error of its estimates.

    The information about the mean comes from `data`, and is scaled to the rows of the fit.
    """
    steps = known.mean.shape[-2]
    if not any(name in model.parametrizations for name in _LINEAR):
        responses = known.mean.new_zeros(0, *known.mean.shape)
        return with_estimation_error(known, responses, known.mean.new_zeros(0, 0), evidence)
    twin = _with_unit_coefficients(model, known.mean.dim() - 2)
    count = check_lengths(data.lengths, data.y)
    y = fill_padding(widen(data.y), count, torch.nan).expand(*known.mean.shape[:-2], -1, -1)
    columns = model.dim * float(evidence.mean_coefficients.max())
    check_memory("The estimation error of this forecast", 8 * columns * y.numel())

    # A forecast is linear in the data and the coefficients together.
    no_source = None if source is None else source._replace(levels=source.levels * 0)
    responses = twin._forecast(data._replace(y=y * 0), future, steps, no_source).mean
    dynamics = Dynamics.of(model)
    path = twin._path(dynamics, y.shape[-2], data)
    path = torch.zeros_like(y) if path is None else path
    if not dynamics.differences.factors:
        path = path + twin.mean.unsqueeze(-2)

    def log_density(x: Tensor) -> Tensor:
        # The torch backend sets up a model once for all the columns.
        return _levels.centred_log_prob(x, data.lengths, dynamics, model._cov_factor(), "torch")

    information = mean_information(log_density, path, y.isnan())
    batch = model.batch_shape
    information = information.sum_to_size(*batch, *information.shape[-2:])
    rows = ((~y.isnan()).sum(-2) - model._rows_given).sum_to_size(*batch, model.dim).amin(-1)
    share = evidence.rows / rows.clamp(min=1)
    return with_estimation_error(known, responses, information * share[..., None, None], evidence)
