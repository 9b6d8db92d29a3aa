"""The log-likelihood: checks its arguments, hands them to the engines, and explains failures."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchvarma import _engines
from torchvarma._checks import broadcast_batch, check_choice
from torchvarma._engines import Columns, Extent, Observations, RecordedSystem, System, Task
from torchvarma._engines.observations import NO_COLUMNS, holds_nan, stationary_part
from torchvarma._opaque import opaque
from torchvarma._padding import Lengths, check_lengths_after, fill_padding
from torchvarma._runtime import (
    is_compiled,
    is_eager,
    is_finite,
    is_on_host,
    known,
    no_autocast,
    records_gradient,
    require,
    widen,
)
from torchvarma._systems.likelihood import Health
from torchvarma._systems.noise import positive_product
from torchvarma.functional._arguments import (
    as_process,
    check_series,
    has_gaps,
    has_overflowed,
    is_symmetric,
    require_finite,
    require_stable,
    require_valid,
)

Method = Literal["exact", "conditional", "whittle"]
Backend = Literal["auto", "torch", "numba"]
METHODS = ("exact", "conditional", "whittle")

WHY_COMPLETE = {
    "conditional": "The conditional likelihood needs every row's error for the rows after it.",
    "whittle": "Whittle's likelihood takes the Fourier transform of the whole series.",
}

_ANY_FAULT = (
    "The log-likelihood is not defined. If y has missing cells (NaN), pass missing=True. For the "
    "exact cause, repeat the call under torch.no_grad(), or on the CPU."
)


class LikelihoodOptions(NamedTuple):
    """The first three are those of `log_likelihood`."""

    method: str = "exact"
    backend: str = "auto"
    missing: bool | None = None
    strict: bool = True
    """Whether a model outside the likelihood's domain is an error. If not, its value is -inf."""
    from_rest: bool = False
    """Whether the series was at its mean before the sample, and had had no innovations."""


def log_likelihood(
    y: Tensor,
    ar: Tensor | None,
    ma: Tensor | None,
    cov: Tensor,
    *,
    mean: Tensor | None = None,
    lengths: Lengths = None,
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
    return compute(y, ar, ma, cov, mean, lengths, LikelihoodOptions(method, backend, missing))


def compute(
    y: Tensor,
    ar: Tensor | None,
    ma: Tensor | None,
    cov: Tensor | None,
    mean: Tensor | None,
    lengths: Lengths,
    options: LikelihoodOptions,
    factor: Tensor | None = None,
) -> Tensor:
    """`log_likelihood`, for a caller that may have cov's Cholesky factor in place of cov."""
    if factor is not None:
        with no_autocast(factor.device):
            cov = factor @ factor.mT
    y = check_series(y, device=cov.device if isinstance(cov, Tensor) else None)
    if cov is None:
        raise ValueError("cov is None; pass the innovation covariance, of shape (..., m, m).")
    process = as_process(ar, ma, cov, mean, y=y)
    value = log_density(System(*process.tensors(), factor), y, lengths, NO_COLUMNS, options)
    return value if value.dtype is process.dtype else value.to(process.dtype)


def _check_options(options: LikelihoodOptions, y: Tensor, lengths: Lengths) -> None:
    if options.method == "exact" and options.backend == "auto":
        return
    check_choice("method", options.method, METHODS)
    check_choice("backend", options.backend, ("auto", "torch", "numba"))
    if options.backend == "numba" and not y.is_cpu:
        raise ValueError(f'backend="numba" runs on CPU, but y is on {y.device}; use "auto".')
    if options.backend == "numba" and is_eager(y) and (reason := _engines.why_no_numba()):
        raise ValueError(f'backend="numba" cannot run, because {reason}; use "auto".')
    if options.method == "whittle" and lengths is not None:
        raise ValueError('method="whittle" takes no lengths; cut each series, or use "exact".')


def log_density(
    model: System | RecordedSystem,
    y: Tensor,
    lengths: Lengths,
    columns: Columns,
    options: LikelihoodOptions,
) -> Tensor:
    """The log-likelihood of y (..., T, m) under any system, in the widest dtype.

    The system's shapes must agree with y's. Everything else is checked here.
    """
    _check_options(options, y, lengths)
    method = options.method
    form = model.form
    given = form.rows_given(method)
    least = form.p + 1 if method == "conditional" else 1
    wait = not records_gradient(y, *model.tensors, *columns.tensors())
    if given < y.shape[-2] < given + least:
        raise ValueError(
            f"y has {y.shape[-2]} rows, too few for a likelihood conditional on the first "
            f'{given + least - 1}. Use method="exact".'
        )
    count = check_lengths_after(given, lengths, y, least, wait=wait)
    if is_compiled() and not (options.missing and form.difference_lags):
        assert isinstance(model, System)
        return _as_one_operation(model, Observations(y, count, False, columns), options)
    with no_autocast(y.device), _engines.using_backend(options.backend):
        y = fill_padding(y, count, 0)
        on_host = is_on_host(y)
        gaps = options.missing
        if gaps is None:
            gaps = holds_nan(y) if on_host else has_gaps(y, wait=wait)
        if gaps and method != "exact":
            require_finite("y", y, gaps=True, wait=wait)
            raise ValueError(
                f'y has missing cells (NaN), which need method="exact", not "{method}". '
                + WHY_COMPLETE[method]
            )
        extent = Extent.on_host(y, count, gaps, form.p) if on_host else None
        task = Task(method, options.from_rest, explains=True, wait=wait)
        data = Observations(y, count, gaps, columns, extent)
        value, health = _engines.log_likelihood(model, data, task, form)
        if health is None:
            return value
        return _judged(data, model, value, health, wait, options.strict)


def _as_one_operation(system: System, data: Observations, options: LikelihoodOptions) -> Tensor:
    """Within a compiled graph, the likelihood of the stationary part is one opaque operation."""
    y = data.y
    count = data.count
    mean = system.mean
    if system.differences.factors or data.columns.tensors():
        with no_autocast(y.device):
            padded = Observations(fill_padding(y, count, 0), count, False, data.columns)
            y, count = stationary_part(system, padded, options.method)
        mean = y.new_zeros(y.shape[-1])
    flags = {
        "missing": options.missing,
        "strict": options.strict,
        "factor": system.factor is not None,
        "rest": options.from_rest,
    }
    names = [name for name, is_set in flags.items() if is_set]
    settings = " ".join([options.method, options.backend, *names])
    inputs = [y, system.ar, system.ma, system.cov if system.factor is None else system.factor, mean]
    return _opaque_likelihood(settings, count if isinstance(count, Tensor) else None, inputs)[0]


def _eagerly(settings: str, lengths: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    """`compute`, from within a compiled graph, where a failed check is a RuntimeError."""
    method, backend, *flags = settings.split()
    options = LikelihoodOptions(
        method, backend, "missing" in flags, "strict" in flags, "rest" in flags
    )
    y, ar, ma, spread, mean = inputs
    is_training = torch.is_grad_enabled()
    if not (is_training or y.is_cpu):  # it waits for the host unless a gradient is recorded
        y, ar, ma, spread, mean = (each.detach().requires_grad_() for each in inputs)
    cov, factor = (None, spread) if "factor" in flags else (spread, None)
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(is_training or not y.is_cpu):
            value = compute(y, ar, ma, cov, mean, lengths, options, factor)
    except ValueError as error:
        raise RuntimeError(str(error)) from None
    return [widen(value if is_training else value.detach())]


def _empty_value(settings: str, lengths: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    shapes = [x.shape[:-axes] for x, axes in zip(inputs, (2, 3, 3, 2, 1), strict=True)]
    batch = broadcast_batch(*shapes, () if lengths is None else lengths.shape)
    return [widen(inputs[0].new_empty(batch))]


_opaque_likelihood = opaque("log_likelihood", _eagerly, _empty_value)


def _judged(
    data: Observations,
    model: System | RecordedSystem,
    value: Tensor,
    health: Health,
    wait: bool,
    strict: bool,
) -> Tensor:
    """The value where it is defined. Elsewhere it raises the cause or, unless `strict`, is -inf."""
    y = data.y
    gaps = data.has_gaps
    fine = is_finite(value) & health.holds()
    if isinstance(model, System) and model.factor is None:
        fine = fine & is_symmetric(model.cov).all(-1).all(-1)
    if not strict:
        return torch.where(fine, value, -torch.inf)
    if gaps:  # the filter would take a mean of NaN for missing cells
        fine = fine.all() & torch.stack([x.detach().sum() for x in model.tensors]).isfinite().all()
    holds = known(fine, wait=wait)
    if holds:
        return value
    if holds is None and not torch.compiler.is_compiling():  # each check would be more launches
        require(
            fine | has_overflowed(y, *model.tensors, *data.columns.tensors()), _ANY_FAULT, wait=wait
        )
        return value
    system = model if isinstance(model, System) else model.in_torch()
    cov = system.cov if system.factor is None else positive_product(system.factor)
    require_finite("y", y, gaps=True, wait=wait)
    if not gaps:
        require(~y.isnan(), "y has missing cells (NaN); pass missing=True.", wait=wait)
    require_valid(as_process(system.ar, system.ma, cov, system.mean), wait=wait)
    require_stable(health.stable, "ar", system.ar, wait=wait)
    require_stable(health.invertible, "ma", system.ma, wait=wait)
    require(fine, "The log-likelihood overflowed; rescale y and cov.", wait=wait)
    return value
