"""The likelihood as the samplers need it: on the host, from and to NumPy."""

from typing import NamedTuple

import numpy as np
import torch

from torchvarma._kernels.cpu.likelihood import evaluate
from torchvarma._systems.stationary import is_stable
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search import objective

Array = np.ndarray


class Arrays(NamedTuple):
    """`Coefficients`, or their gradients, in NumPy."""

    ar: Array
    ma: Array
    cov: Array
    linear: Array

    def tensors(self) -> Coefficients:
        return Coefficients(*(torch.from_numpy(np.ascontiguousarray(x)) for x in self))


def _through_kernel(
    problem: Problem, models: Array, at: Arrays, gradient: bool
) -> tuple[Array, Arrays]:
    """A sampler takes 10^5 steps, and torch's overhead is several times their arithmetic."""
    _, sequences, steps, m = problem.y.shape
    mean = at.linear[..., 0] if problem.structure.mean else np.zeros((len(models), m))
    parts, source = [at.ar, at.ma, at.cov, mean], models
    if sequences > 1:
        parts = [part.repeat(sequences, 0) for part in parts]
        source = (models[:, None] * sequences + np.arange(sequences)).ravel()
    y, lengths = problem.y.numpy().reshape(-1, steps, m), problem.lengths.numpy().ravel()[source]
    out = evaluate(y, source, lengths, *parts, gradient=gradient)
    found = [out.value, *out[2:]] if gradient else [out.value]
    if sequences > 1:
        found = [x.reshape(len(models), sequences, *x.shape[1:]).sum(1) for x in found]
    if not gradient:
        return found[0], at
    value, ar, ma, cov, by_mean = found
    return value, Arrays(ar, ma, cov, by_mean[..., None][..., : at.linear.shape[-1]])


def _through_torch(
    problem: Problem, models: Array, at: Arrays, gradient: bool
) -> tuple[Array, Arrays]:
    with torch.inference_mode(False), torch.set_grad_enabled(gradient):
        parts = Coefficients(*(x.requires_grad_(gradient) for x in at.tensors()))
        shared = problem if len(problem) == 1 else problem.take(torch.tensor(models, device="cpu"))
        value = objective.log_likelihood(shared, parts)
        if problem.structure.ma_space is not None:  # the filter accepts any MA part
            value = torch.where(is_stable(-parts.ma), value, torch.nan)
        if not gradient:
            return value.numpy(), at
        slopes = torch.autograd.grad(value.sum(), parts, allow_unused=True, materialize_grads=True)
    return value.detach().numpy(), Arrays(*(x.numpy() for x in slopes))


def log_likelihood(
    problem: Problem, models: Array, at: Arrays, *, gradient: bool
) -> tuple[Array, Arrays]:
    """Row i of `at` is scored on the data of models[i]. Without `gradient`, `at` comes back."""
    is_plain = (
        problem.structure.linear == problem.structure.mean and not problem.extent.most_missing
    )
    return (_through_kernel if is_plain else _through_torch)(problem, models, at, gradient)
