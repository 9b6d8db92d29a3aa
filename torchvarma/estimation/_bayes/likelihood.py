"""The likelihood as the samplers need it: on the host, from and to NumPy."""

from typing import NamedTuple

import numpy as np
import torch

from torchvarma._kernels.backends import pack, unpack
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
    blocks = pack(at.ar, at.ma, at.cov, mean).repeat(sequences, 0)
    source = (models[:, None] * sequences + np.arange(sequences)).ravel()
    y = problem.y.numpy().reshape(-1, steps, m)
    lengths = problem.lengths.numpy().ravel()[source]
    found = evaluate(y, source, lengths, blocks, problem.structure.p, gradient=gradient)
    value = found.value.reshape(-1, sequences).sum(1)
    if not gradient:
        return value, at
    total = found.gradient.reshape(-1, sequences, *blocks.shape[1:]).sum(1)
    ar, ma, cov, by_mean = unpack(total, problem.structure.p)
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
