"""The likelihood as the samplers need it: on the host, from and to NumPy."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchvarma._arrays import as_arrays, as_tensors
from torchvarma._systems.stationary import is_stable
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.direct import DirectLikelihood, as_blocks, from_blocks
from torchvarma.estimation._search.objective import log_likelihood, value_and_gradients

Array = np.ndarray
Likelihood = Callable[[Array, bool], tuple[Array, Array]]
"""From blocks of coefficients to the values and, if they are asked for, the gradients."""


def _with_gaps(problem: Problem, blocks: Array, gradient: bool) -> tuple[Array, Array]:
    def value(at: Coefficients) -> Tensor:
        found = log_likelihood(problem, at)
        if problem.structure.ma_space is None:
            return found
        return torch.where(is_stable(-at.ma), found, torch.nan)  # the filter accepts any MA part

    at = as_tensors(from_blocks(problem.structure, blocks))
    with torch.inference_mode(False), torch.no_grad():
        if not gradient:
            return value(at).numpy(), blocks
        found, slopes = value_and_gradients(value, at)
    return found.numpy(), as_blocks(problem.structure, as_arrays(slopes))


def likelihood_of(problem: Problem, models: Array) -> Likelihood:
    """Row i of the coefficients is scored on the data of models[i]."""
    if DirectLikelihood.applies(problem):
        return DirectLikelihood.build(problem, tolerant=False).take(models).of_blocks
    return partial(_with_gaps, problem if len(problem) == 1 else problem.take(as_tensors(models)))  # type: ignore[arg-type]
