"""The log-likelihood: chooses the algorithm and the backend, and explains failures."""

import math
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch, check_choice, check_state_size
from torchvarma._kernels import backends, linear
from torchvarma._kernels.dispatch import fused, kernels_apply, why_no_numba
from torchvarma._opaque import opaque
from torchvarma._padding import check_lengths, fill_padding
from torchvarma._runtime import (
    is_compiled,
    is_eager,
    known,
    no_autocast,
    peek,
    records_gradient,
    require,
    widen,
)
from torchvarma._systems import kalman, likelihood, square_root, stationary
from torchvarma._systems.doubling import level_limit
from torchvarma._systems.likelihood import Health
from torchvarma._systems.noise import Noise, is_well_conditioned, positive_product, whitener
from torchvarma.functional._arguments import (
    Process,
    as_process,
    check_series,
    has_gaps,
    has_overflowed,
    is_symmetric,
    require_finite,
    require_stable,
    require_valid,
)
from torchvarma.functional._spectral import whittle

Method = Literal["exact", "conditional", "whittle"]
Backend = Literal["auto", "torch", "numba"]
METHODS = ("exact", "conditional", "whittle")

_FORMULAS = {"exact": likelihood.exact, "conditional": likelihood.conditional, "whittle": whittle}

_LARGEST_DESIGN = 2e7
LARGEST_SHORTCUT_STATE = 48
"""Past this, the checks cost little beside the kernel."""

_ANY_FAULT = (
    "The log-likelihood is not defined. If y has missing cells (NaN), pass missing=True. For the "
    "exact cause, repeat the call under torch.no_grad(), or on the CPU."
)


def log_likelihood(
    y: Tensor,
    ar: Tensor | None,
    ma: Tensor | None,
    cov: Tensor,
    *,
    mean: Tensor | None = None,
    lengths: Any = None,
    method: Method = "exact",
    backend: Backend = "auto",
    missing: bool | None = None,
) -> Tensor:
    """The Gaussian log-likelihood of a VARMA process, constants included.

        y[t] - mean = sum_i ar[i] (y[t-1-i] - mean) + e[t] + sum_j ma[j] e[t-1-j],  e ~ N(0, cov)

    Leading axes broadcast. It is computed in float64 where the device has it, and has
    derivatives of every order in every tensor argument.

    Args:
        y: `(..., T, m)`, oldest row first. NaN marks a missing cell.
        ar: `(..., p, m, m)`, or None.
        ma: `(..., q, m, m)`, or None. It must be invertible.
        cov: `(..., m, m)`.
        mean: `(..., m)`; zero if None.
        lengths: `(...)`: how many rows count. Later rows are padding, and may hold anything.
        method: `"exact"` starts from the stationary law. `"conditional"` is given the first p
            rows, with earlier innovations zero, and allows an unstable `ar`. `"whittle"` treats
            the sample as periodic. These two need complete data.
        backend: `"auto"` takes the Numba kernels on CPU and torch operations elsewhere. Under
            `torch.compile` and `torch.func`, torch operations always stand in for the kernels.
        missing: Whether `y` holds NaN. None looks, except where looking would stall a CUDA
            training step or break a compiled graph; there, pass True for data with gaps.

    Returns:
        `(...)`.

    Examples:
        >>> y, ar = torch.tensor([[0.0], [1.0]]), torch.tensor([[[0.5]]])
        >>> F.log_likelihood(y, ar, None, torch.eye(1))
        tensor(-2.4817)
    """
    if lengths is None and suits_shortcut(method, backend, missing):
        value = _one_model_at_once(y, ar, ma, cov, mean, method)
        if value is not None:
            return value
    return compute(y, ar, ma, cov, mean, lengths, method, backend, missing, strict=True)


def suits_shortcut(method: object, backend: object, missing: bool | None) -> bool:
    return method in ("exact", "conditional") and backend in ("auto", "numba") and not missing


def _one_model_at_once(y: Any, ar: Any, ma: Any, cov: Any, mean: Any, method: str) -> Tensor | None:
    """The commonest call, without the checks that would cost as much as its kernel.

    It returns None for anything else, and for a value that is not finite, as from a gap or a bad
    argument. `compute` then finds out why.
    """
    given = [each for each in (y, cov, ar, ma, mean) if each is not None]
    if y is None or cov is None or not kernels_apply(*given) or y.dim() != 2:
        return None
    dim = y.shape[1]
    square = (dim, dim)
    ar = y.new_zeros(0, *square) if ar is None else ar
    ma = y.new_zeros(0, *square) if ma is None else ma
    mean = y.new_zeros(dim) if mean is None else mean
    fits = cov.shape == ar.shape[1:] == ma.shape[1:] == square and mean.shape == (dim,)
    if not (fits and y.is_floating_point() and all([each.dtype is y.dtype for each in given])):
        return None
    steps = y.shape[0]
    order = max(ar.shape[0], ma.shape[0])
    if steps <= order or not 0 < dim * max(order, 1) <= LARGEST_SHORTCUT_STATE:
        return None
    formula = partial(_in_torch, method, steps, level_limit(y.dtype))
    kernel = partial(backends.complete_likelihood, method == "exact", steps, ())
    value = fused(kernel, lambda *inputs: formula(*inputs)[0], y, ar, ma, cov, mean)
    return value.to(y.dtype) if math.isfinite(value.item()) else None


def compute(
    y: Any,
    ar: Any,
    ma: Any,
    cov: Any,
    mean: Any,
    lengths: Any,
    method: str,
    backend: str,
    missing: bool | None,
    *,
    strict: bool,
    factor: Tensor | None = None,
    from_rest: bool = False,
) -> Tensor:
    """`log_likelihood`. Unless `strict`, values outside its domain give -inf and not an error.

    A module passes `factor`, the Cholesky factor of its covariance, in place of `cov`.
    With `from_rest`, the series is at its mean before the sample, and has had no innovations.
    """
    if factor is not None:
        cov, factor = _from_module(factor, missing)
    check_choice("method", method, METHODS)
    check_choice("backend", backend, ("auto", "torch", "numba"))
    y = check_series(y, device=cov.device if isinstance(cov, Tensor) else None)
    if cov is None:
        raise ValueError("cov is None; pass the innovation covariance, of shape (..., m, m).")
    process = as_process(ar, ma, cov, mean, y=y)
    if backend == "numba" and not y.is_cpu:
        raise ValueError(f'backend="numba" runs on CPU, but y is on {y.device}; use "auto".')
    if backend == "numba" and is_eager(y) and (reason := why_no_numba()):
        raise ValueError(f'backend="numba" cannot run, because {reason}; use "auto".')
    least = process.ar.shape[-3] + 1 if method == "conditional" else 1
    if y.shape[-2] < least:
        raise ValueError(
            f"y has {y.shape[-2]} rows, too few for a likelihood conditional on the first "
            f'{least - 1}. Use method="exact".'
        )
    if method == "whittle" and lengths is not None:
        raise ValueError('method="whittle" takes no lengths; cut each series, or use "exact".')
    wait = not records_gradient(y, *process.tensors())
    count = check_lengths(lengths, y, least, wait=wait)
    if is_compiled():
        flags = {
            "missing": missing,
            "strict": strict,
            "factor": factor is not None,
            "rest": from_rest,
        }
        settings = " ".join([method, backend, *(name for name, is_set in flags.items() if is_set)])
        inputs = [y, process.ar, process.ma, cov if factor is None else factor, process.mean]
        counts = None if lengths is None else count
        return _opaque_likelihood(settings, counts, inputs)[0].to(process.dtype)  # type: ignore[arg-type]
    with no_autocast(y.device):
        y = fill_padding(y, count, 0)
        gaps = has_gaps(y, wait=wait) if missing is None else missing
        if gaps and method != "exact":
            require_finite("y", y, gaps=True, wait=wait)
            raise ValueError(
                f'y has missing cells (NaN), which need method="exact", not "{method}".'
            )
        health: Health | None
        if from_rest and not gaps:
            y, process, count = _after_rows_at_rest(y, process, count)
            method = "conditional"
        if from_rest and gaps:
            fast = backend != "torch" and kernels_apply(y, *process.tensors())
            value, health = _with_gaps(y, process, count, fast, from_rest)
        elif factor is None or (gaps and not _suits_square_root(y, wait)):
            value, health = evaluate(y, process, count, method, backend, gaps)
        else:
            value, health = _from_factor(y, process, factor, count, method, wait)
        if health is not None and strict:
            _explain_failure(y, process, value, health, gaps, wait, factor is None)
        elif health is not None:
            valid = health.holds() & is_symmetric(process.cov).all(-1).all(-1) & value.isfinite()
            value = torch.where(valid, value, -torch.inf)
    return value.to(process.dtype)


def _eagerly(settings: str, lengths: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    """`compute`, from within a compiled graph, where a failed check is a RuntimeError."""
    method, backend, *flags = settings.split()
    y, ar, ma, spread, mean = inputs
    is_training = torch.is_grad_enabled()
    if not (is_training or y.is_cpu):  # it waits for the host unless a gradient is recorded
        y, ar, ma, spread, mean = (each.detach().requires_grad_() for each in inputs)
    cov, factor = (None, spread) if "factor" in flags else (spread, None)
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(is_training or not y.is_cpu):
            value = compute(
                *(y, ar, ma, cov, mean, lengths, method, backend, "missing" in flags),
                strict="strict" in flags,
                factor=factor,
                from_rest="rest" in flags,
            )
    except ValueError as error:
        raise RuntimeError(str(error)) from None
    return [widen(value if is_training else value.detach())]


def _empty_value(settings: str, lengths: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    shapes = [x.shape[:-axes] for x, axes in zip(inputs, (2, 3, 3, 2, 1), strict=True)]
    batch = broadcast_batch(*shapes, () if lengths is None else lengths.shape)
    return [widen(inputs[0].new_empty(batch))]


_opaque_likelihood = opaque("log_likelihood", _eagerly, _empty_value)


def _from_module(factor: Tensor, missing: bool | None) -> tuple[Tensor, Tensor | None]:
    """cov, and its factor if the likelihood must work from that."""
    wait = not records_gradient(factor)
    with no_autocast(factor.device):
        if is_well_conditioned(factor, wait=wait):
            return factor @ factor.mT, None
        # cov itself now serves the filter for gaps, and the search for a failure's cause.
        is_used = missing or torch.compiler.is_compiling() or peek(factor, wait=wait) is not None
        return positive_product(factor) if is_used else factor @ factor.mT, factor


def _after_rows_at_rest(
    y: Tensor, process: Process, count: int | Tensor
) -> tuple[Tensor, Process, int | Tensor]:
    """The likelihood from rest is that conditional on p earlier rows which lie at the mean."""
    order = process.ar.shape[-3]
    centred = torch.nn.functional.pad(widen(y) - process.mean.unsqueeze(-2), (0, 0, order, 0))
    return centred, process._replace(mean=torch.zeros_like(process.mean)), count + order


def evaluate(
    y: Tensor, process: Process, count: int | Tensor, method: str, backend: str, gaps: bool
) -> tuple[Tensor, Health | None]:
    """The log-likelihood with no check on values. It is meaningless where `Health` says so.

    The kernel makes its own checks: if it passed them all, there is no `Health`.
    """
    extra = [count] if isinstance(count, Tensor) else []
    batch = broadcast_batch(process.batch, *(x.shape for x in extra))
    order = max(process.ar.shape[-3], process.ma.shape[-3] + gaps)
    check_state_size(order * y.shape[-1])
    fast = backend != "torch" and kernels_apply(y, *process.tensors(), *extra)
    if gaps:
        return _with_gaps(y, process, count, fast)
    formula = partial(_in_torch, method, count, process.levels)
    if fast and method != "whittle":
        kernel = partial(backends.complete_likelihood, method == "exact", count, batch)
        value = fused(kernel, lambda *inputs: formula(*inputs)[0], y, *process.tensors())
        if np.isfinite(value.numpy(force=True)).all():
            return value, None
    return formula(y, *process.tensors())


def _in_torch(
    method: str, count: int | Tensor, levels: int, *inputs: Tensor
) -> tuple[Tensor, Health]:
    y, ar, ma, cov, mean = map(widen, inputs)
    return _FORMULAS[method](
        y - mean.unsqueeze(-2), ar, ma, Noise.from_covariance(cov), count, levels
    )


def _suits_square_root(y: Tensor, wait: bool) -> bool:
    """That form reads values, and has a column as long as the data for each missing cell."""
    small = y.isnan().sum((-2, -1)) * y.numel() <= _LARGEST_DESIGN
    return is_eager(y) and bool(known(small, wait=wait))


def _from_factor(
    y: Tensor, process: Process, factor: Tensor, count: int | Tensor, method: str, wait: bool
) -> tuple[Tensor, Health]:
    """For a factor that is, or may be, too ill conditioned for its product to stand in for it."""
    ar, ma, _ = process.widened()
    x = widen(y) - widen(process.mean).unsqueeze(-2)
    is_readable = is_eager(x, factor) and peek(factor, wait=wait) is not None
    if (
        method == "exact"
        and is_readable
        and process.mean.isfinite().all()
        and factor.isfinite().all()
    ):
        return square_root.exact(x, ar, ma, factor, count, process.levels)
    return _FORMULAS[method](x, ar, ma, Noise.from_factor(factor), count, process.levels)


def filtered_likelihood(
    x: Tensor, count: int | Tensor, model: kalman.StateModel, fast: bool
) -> Tensor:
    """Of the first `count` rows, by the Kalman filter: its kernel if `fast`, or else its scan."""
    x = fill_padding(x, count, torch.nan)
    if fast:
        return fused(partial(backends.kalman_likelihood, count), kalman.log_likelihood, x, *model)
    return kalman.log_likelihood(x, *model)


def _with_gaps(
    y: Tensor, process: Process, count: int | Tensor, fast: bool, from_rest: bool = False
) -> tuple[Tensor, Health]:
    ar, ma, cov = process.widened()
    solver = linear.stationary_covariance if fast else stationary.stationary_covariance
    model, stable = kalman.stationary_model(ar, ma, cov, process.levels, solver)
    model = model.at_rest() if from_rest else model
    x = widen(y) - widen(process.mean).unsqueeze(-2)
    value = filtered_likelihood(x, count, model, fast)
    positive = whitener(cov.detach())[2]
    return value, Health(positive, stable, torch.ones_like(stable))


def _explain_failure(
    y: Tensor,
    process: Process,
    value: Tensor,
    health: Health,
    gaps: bool,
    wait: bool,
    uses_cov: bool,
) -> None:
    fine = (value.isfinite() & health.holds()).all()
    if uses_cov:
        fine = fine & is_symmetric(process.cov).all()
    if gaps:
        fine = fine & process.mean.isfinite().all()
    holds = known(fine, wait=wait)
    if holds:
        return
    if holds is None and not torch.compiler.is_compiling():  # each check would be more launches
        require(fine | has_overflowed(y, *process.tensors()), _ANY_FAULT, wait=wait)
        return
    require_finite("y", y, gaps=True, wait=wait)
    if not gaps:
        require(~y.isnan(), "y has missing cells (NaN); pass missing=True.", wait=wait)
    require_valid(process, wait=wait)
    require_stable(health.stable, "ar", process.ar, wait=wait)
    require_stable(health.invertible, "ma", process.ma, wait=wait)
    require(value.isfinite(), "The log-likelihood overflowed; rescale y and cov.", wait=wait)
