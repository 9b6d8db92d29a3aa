"""A model of complete data as one regression whose errors are a stationary VARMA process.

The CPU kernel knows a constant, columns that move the mean, and columns that drive the recursion.
Every system comes down to that. Fixed differences are taken of y and z beforehand. An estimated
I - U B makes earlier rows into further columns, since with v = y - center - W z,

    v[t] - U v[t-1] = y[t] - (I - U) center - W z[t] - U y[t-1] + U W z[t-1].

`regression_weights` and `regression_data` list the weights and the columns in the same order.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._engines.observations import Observations, after_given_rows
from torchvarma._engines.system import Form, System
from torchvarma._runtime import widen
from torchvarma._systems.algebra import Value, algebra_of, widened


def regression_weights(system: System) -> list[Value]:
    """The parts of the kernel's block of coefficients: ar, ma, cov, the constant, and the weights.

    Each of the weights is (..., columns, m).
    """
    constant = system.mean
    weights = [system.mean_weights, system.level_weights]
    projector = system.differences.projector()
    if projector is not None:
        weights.append(projector)
        if system.level_weights is not None:
            weights.append(-(projector @ widened(system.level_weights)))
        if system.center is not None:
            center = widened(system.center)
            constant = constant + (center - (projector @ center[..., None])[..., 0])
    weights.append(system.drive_weights)
    rows = [each.mT for each in weights if each is not None]
    return [system.ar, system.ma, system.cov, constant, *rows]


def flat_block(system: System) -> Value:
    """The block of one model, as a vector."""
    parts = [part.reshape(-1) for part in regression_weights(system)]
    return algebra_of(system.cov).concatenate(parts, 0)


class RegressionData(NamedTuple):
    y: Tensor
    lengths: int | Tensor
    columns: list[Tensor]
    """Each is (..., rows, columns). Any that drive the recursion are in the last."""
    drives: int
    """How many columns drive the recursion."""


def _differenced(x: Tensor, lags: tuple[int, ...]) -> Tensor:
    x = widen(x)
    for lag in lags:
        x = x[..., lag:, :] - x[..., :-lag, :]
    return x


def _row_before(x: Tensor, given: int) -> Tensor:
    """For the rows from `given` on. The first row, if it is kept, stands in for the one before."""
    earlier = x[..., :-1, :]
    return earlier if given else torch.cat([x[..., :1, :], earlier], -2)


def regression_data(form: Form, data: Observations, method: str) -> RegressionData:
    y = data.y
    mean, level, drive = data.columns
    drives = 0 if drive is None else drive.shape[-1]
    if not form.difference_lags:
        return RegressionData(y, data.count, data.columns.tensors(), drives)
    given = form.rows_given(method)
    columns = [] if mean is None else [mean[..., given:, :]]
    if form.has_projector:
        levels = [] if level is None else [level]
        columns += [each[..., given:, :] for each in levels]
        columns += [_row_before(each, given) for each in (y, *levels)]
        y = y[..., given:, :]
    else:
        columns += [] if level is None else [_differenced(level, form.difference_lags)]
        y = _differenced(y, form.difference_lags)
    if drive is not None:
        columns.append(after_given_rows(drive, sum(form.difference_lags))[..., given:, :])
    return RegressionData(y, data.count - given, columns, drives)
