"""The log-likelihood of a problem's models, with its gradient, as a function of coefficients."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchvarma._runtime import widest_dtype
from torchvarma._systems.doubling import level_limit
from torchvarma._systems.noise import whitener
from torchvarma.estimation._problem.structure import Array, Coefficients, Problem
from torchvarma.functional._arguments import Process
from torchvarma.functional._likelihood import evaluate
from torchvarma.functional._regression import moving_mean


def to_device(problem: Problem, array: Array) -> Tensor:
    return torch.from_numpy(array).to(problem.device, widest_dtype(problem.device))


def centred_data(problem: Problem, models: Array, ar: Tensor, linear: Tensor) -> Tensor:
    """y less its mean, (models, sequences, T, m), for coefficients with the same leading axes."""
    split, terms = problem.structure.terms, to_device(problem, problem.terms_of(models))
    exog = to_device(problem, problem.exog[models]) if problem.structure.exog_dim else None
    mean = moving_mean(ar, terms, linear[..., :split], exog, linear[..., split:])
    return to_device(problem, problem.y[models]) - mean


def sequence_lengths(problem: Problem, models: Array) -> int | Tensor:
    lengths, steps = problem.lengths[models], problem.y.shape[2]
    return steps if (lengths == steps).all() else torch.from_numpy(lengths).to(problem.device)


def in_torch(
    problem: Problem, models: Array, parts: Sequence[Tensor], backend: str = "auto"
) -> Tensor:
    """Each model's log-likelihood, NaN outside the stable region, for `Coefficients` as tensors."""
    ar, ma, cov, linear = (part.unsqueeze(1) for part in parts)
    x, count = centred_data(problem, models, ar, linear), sequence_lengths(problem, models)
    process = Process(
        ar, ma, cov, x.new_zeros(x.shape[-1]), x.shape[:2], x.dtype, level_limit(x.dtype)
    )
    gaps = bool(problem.gaps[models].any())
    value, health = evaluate(x, process, count, problem.structure.method, backend, gaps)
    if health is not None:
        value = torch.where(health.holds(), value, torch.nan)
    return value.sum(1)


def differentiate(
    problem: Problem,
    function: Callable[[Sequence[Tensor]], Tensor],
    at: Coefficients,
    gradient: bool = True,
) -> tuple[Array, Coefficients]:
    """A torch function's values and gradients, from and to NumPy."""
    with torch.inference_mode(False), torch.set_grad_enabled(gradient):
        parts = [to_device(problem, part).requires_grad_(gradient) for part in at]
        value = function(parts)
        if not gradient:
            return value.numpy(force=True), at
        grads = torch.autograd.grad(value.sum(), parts, allow_unused=True, materialize_grads=True)
    arrays = [x.cpu().double().numpy(force=True) for x in (value, *grads)]
    return arrays[0], Coefficients(*arrays[1:])


def _through_kernel(
    problem: Problem, models: Array, at: Coefficients, gradient: bool
) -> tuple[Array, Coefficients]:
    """Straight to the kernel: at small sizes torch's overhead is several times the arithmetic."""
    from torchvarma._kernels.cpu.likelihood import evaluate as kernel

    _, sequences, steps, m = problem.y.shape
    mean = at.linear[..., 0] if problem.structure.mean else np.zeros((len(models), m))
    parts, source = [at.ar, at.ma, at.cov, mean], models
    if sequences > 1:
        parts = [part.repeat(sequences, 0) for part in parts]
        source = (models[:, None] * sequences + np.arange(sequences)).ravel()
    y, lengths = problem.y.reshape(-1, steps, m), problem.lengths.ravel()[source]
    out = kernel(
        y, source, lengths, *parts, exact=problem.structure.method == "exact", gradient=gradient
    )
    found = [out.value, *out[2:]] if gradient else [out.value]
    if sequences > 1:
        found = [x.reshape(len(models), sequences, *x.shape[1:]).sum(1) for x in found]
    if not gradient:
        return found[0], at
    return found[0], Coefficients(
        found[1], found[2], found[3], found[4][..., None][..., : at.linear.shape[-1]]
    )


def log_likelihood(
    problem: Problem, models: Array, at: Coefficients, *, gradient: bool = True
) -> tuple[Array, Coefficients]:
    """Row i of `at` is scored on the data of models[i]. Without `gradient`, `at` comes back."""
    structure, gaps = problem.structure, problem.gaps[models]
    if gaps.any() and not gaps.all():  # each model must get what it would get alone
        groups = [gaps.nonzero()[0], (~gaps).nonzero()[0]]
        (a, first), (b, second) = (
            log_likelihood(problem, models[i], at.take(i), gradient=gradient) for i in groups
        )
        order = np.argsort(np.concatenate(groups))
        merged = Coefficients(*map(np.concatenate, zip(first, second, strict=True)))
        return np.concatenate([a, b])[order], merged.take(order)
    plain = structure.linear == structure.mean and structure.method != "whittle" and not gaps.any()
    if plain and problem.device.type == "cpu":
        return _through_kernel(problem, models, at, gradient)
    return differentiate(problem, partial(in_torch, problem, models), at, gradient)


def log_barrier(lags: Array) -> tuple[Array, Array]:
    """-log|Var(y[1], ..., y[p])| / 2 under unit innovations, up to a constant, and its gradient.

    It is the log-density of p rows of zeros: smooth in the stable region, and NaN outside.
    """
    from torchvarma._kernels.cpu.likelihood import evaluate as kernel

    count, order, m, _ = lags.shape
    source, eye = np.zeros(count, np.int64), np.tile(np.eye(m), (count, 1, 1))
    out = kernel(
        np.zeros((1, order, m)), source, source + order, lags, lags[:, :0], eye, 0 * eye[:, 0]
    )
    return out.value, out.ar


def penalty(problem: Problem, models: Array, parts: Sequence[Tensor]) -> Tensor:
    """What the structure's penalty takes from each log-likelihood."""
    ar, ma, cov, _ = parts
    prior = problem.prior
    shifted = torch.cat([ar, ma], 1) - to_device(problem, prior.target)
    squares = (to_device(problem, prior.precision[models]) * shifted.square()).sum((1, 2, 3))
    inverse_diagonal = whitener(cov)[0].square().sum(1)
    return (squares + (to_device(problem, prior.scatter[models]) * inverse_diagonal).sum(1)) / 2


def quiet_inverse(matrices: Array) -> Array:
    """Inverses that come out as NaN or inf where NumPy would raise for the whole batch."""
    return torch.linalg.inv_ex(torch.from_numpy(matrices))[0].numpy()
