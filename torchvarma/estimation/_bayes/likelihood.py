"""The likelihood as the samplers need it: on the host, from and to NumPy."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchvarma._arrays import as_arrays, as_tensors
from torchvarma._systems.stationary import is_stable
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.direct import DirectLikelihood, flattened, shapes_of, unflattened
from torchvarma.estimation._search.objective import log_likelihood, value_and_gradients

Array = np.ndarray
Likelihood = Callable[[Array, bool], tuple[Array, Array]]
"""From rows of `PriorProgram` to the values and, if they are asked for, the gradients."""


def _in_torch(problem: Problem, rows: Array, gradient: bool) -> tuple[Array, Array]:
    def value(at: Coefficients) -> Tensor:
        found = log_likelihood(problem, at)
        if problem.structure.ma_space is None:
            return found
        masked = at.ma[..., : problem.structure.orders[1], :, :]
        return torch.where(is_stable(-masked), found, torch.nan)  # the filter accepts any MA part

    at = as_tensors(unflattened(rows, shapes_of(problem.structure)))
    with torch.inference_mode(False), torch.no_grad():
        if not gradient:
            return value(at).numpy(), rows
        found, slopes = value_and_gradients(value, at)
    return found.numpy(), flattened(as_arrays(slopes))


def likelihood_of(problem: Problem, models: Array) -> Likelihood:
    """Row i of the coefficients is scored on the data of models[i]."""
    if DirectLikelihood.applies(problem):
        return DirectLikelihood.build(problem, tolerant=False).take(models).of_blocks
    return partial(_in_torch, problem if len(problem) == 1 else problem.take(as_tensors(models)))  # type: ignore[arg-type]
