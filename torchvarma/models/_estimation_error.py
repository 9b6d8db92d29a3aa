"""The estimation error in a fitted model's forecast."""

from dataclasses import replace

import torch

from torchvarma._checks import check_memory
from torchvarma._engines import Columns, System
from torchvarma._engines.observations import known_path
from torchvarma._padding import check_lengths, fill_padding
from torchvarma._runtime import widen
from torchvarma._terms.spec import LINEAR_ROLES
from torchvarma.functional import Forecast, _conditioning
from torchvarma.functional._conditioning import Undifferenced
from torchvarma.functional._estimation_error import (
    Evidence,
    mean_information,
    with_estimation_error,
)
from torchvarma.models._tables import Observed
from torchvarma.models._varma import VARMA

EVIDENCE_KEY = "estimated_from"
"""In `metadata`: the fields of `Evidence`, each as a list with an entry for each model."""


def _with_unit_coefficients(model: VARMA, data_axes: int) -> System:
    """The system with a new first axis, along which each coefficient of the mean is 1 in turn."""
    declared = [each for _, each in model._spec.free if each.role in LINEAR_ROLES]
    shapes = {each.name: each.shape(model.dim) for each in declared}
    sizes = [model.dim * each.size for each in declared]
    units = widen(torch.eye(sum(sizes), device=model.exog_level.device)).split(sizes, 1)
    named = {
        name: unit.reshape(-1, *(1,) * data_axes, *shape)
        for (name, shape), unit in zip(shapes.items(), units, strict=True)
    }
    return replace(model._system(named), center=None)


def widened(
    model: VARMA,
    known: Forecast,
    data: Observed,
    columns: Columns,
    source: Undifferenced | None,
    evidence: Evidence,
) -> Forecast:
    """`known`, which the model made from these arguments, with the error of its estimates.

    `columns` cover the data's rows and the forecast's steps. The information about the mean comes
    from `data`, and is scaled to the rows of the fit.
    """
    *leading, steps, _ = known.mean.shape
    if not model._spec.width(*LINEAR_ROLES):
        responses = known.mean.new_zeros(0, *known.mean.shape)
        return with_estimation_error(known, responses, known.mean.new_zeros(0, 0), evidence)
    count = check_lengths(data.lengths, data.y)
    y = fill_padding(widen(data.y), count, torch.nan).expand(*leading, -1, -1)
    coefficients = model.dim * float(evidence.mean_coefficients.max())
    check_memory("The estimation error of this forecast", 8 * coefficients * y.numel())
    units = _with_unit_coefficients(model, len(leading))

    # A forecast is linear in the data and the coefficients together.
    no_source = None if source is None else source._replace(levels=source.levels * 0)
    responses = _conditioning.forecast(
        units, columns, y * 0, data.lengths, steps, y.dtype, source=no_source
    ).mean
    rows = y.shape[-2]
    path = known_path(units, columns, rows + steps)
    path = torch.zeros_like(y) if path is None else path[..., :rows, :]
    if not units.differences.factors:
        path = path + units.mean.unsqueeze(-2)

    # The torch backend sets up a model once for all the coefficients.
    information = mean_information(units, path, y.isnan(), data.lengths, "torch")
    batch = model.batch_shape
    information = information.sum_to_size(*batch, *information.shape[-2:])
    seen = (~y.isnan()).sum(-2) - model._spec.rows_given
    share = evidence.rows / seen.sum_to_size(*batch, model.dim).amin(-1).clamp(min=1)
    return with_estimation_error(known, responses, information * share[..., None, None], evidence)
