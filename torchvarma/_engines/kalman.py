"""The exact likelihood of data with gaps, by the Kalman filter.

A series with differences is filtered in levels, so that a gap costs that observation alone, and
not each difference that it enters. `_systems.kalman` and `_systems.integration` have the formulas.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._engines.interface import Engine, Likelihood, Situation, Task
from torchvarma._engines.observations import Observations, centred_levels, stationary_part
from torchvarma._engines.system import System
from torchvarma._kernels import backends
from torchvarma._kernels.dispatch import fused, kernels_apply
from torchvarma._kernels.linear import stationary_covariance
from torchvarma._padding import fill_padding
from torchvarma._runtime import widen
from torchvarma._systems import kalman
from torchvarma._systems.integration import from_first_complete_row, started, without_empty_start
from torchvarma._systems.likelihood import Health
from torchvarma._systems.noise import whitener


class FilterInput(NamedTuple):
    x: Tensor
    """The centred rows that the likelihood counts, with NaN for padding."""
    lengths: int | Tensor
    model: kalman.StateModel
    stable: Tensor
    log_height: Tensor | float
    """The log-density of the wide prior that stands in for gaps among the given rows."""


def filter_input(system: System, data: Observations, from_rest: bool = False) -> FilterInput:
    ar = widen(system.ar)
    model, stable = kalman.stationary_model(
        ar, widen(system.ma), widen(system.cov), system.squarings, stationary_covariance
    )
    if from_rest:
        model = model.at_rest()
    differences = system.differences
    if not (differences.factors and data.has_gaps):
        x, count = stationary_part(system, data, "exact")
        return FilterInput(fill_padding(x, count, torch.nan), count, model, stable, 0.0)
    x = fill_padding(centred_levels(system, data.columns, data.y), data.count, torch.nan)
    if differences.projector() is not None:
        x = from_first_complete_row(x)
    x = without_empty_start(x)
    start = started(model, ar, differences, x)
    given = differences.degree
    return FilterInput(x[..., given:, :], data.count - given, start.model, stable, start.log_height)


class Kalman(Engine):
    name = "Kalman filter"

    def applies(self, situation: Situation) -> bool:
        return situation.method == "exact" and situation.missing != 0

    def cost(self, situation: Situation) -> float:
        """Each cell updates the state's covariance."""
        state = situation.dim * max(situation.p, situation.q + 1)
        return situation.rows * situation.dim * state**2

    def evaluate(self, system: System, data: Observations, task: Task) -> Likelihood:
        x, count, model, stable, log_height = filter_input(system, data, task.from_rest)
        if kernels_apply(x, *model):
            kernel = partial(backends.kalman_likelihood, count)
            value = fused(kernel, kalman.log_likelihood, x, *model)
        else:
            value = kalman.log_likelihood(x, *model)
        invertible = torch.ones_like(stable)  # the filter takes any MA part
        positive = whitener(widen(system.cov.detach()))[2] if task.explains else invertible
        return Likelihood(value - log_height, Health(positive, stable, invertible))
