"""The methods of a model with differences or unit roots, for levels less their known path."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import check_choice
from torchvarma._padding import check_lengths, fill_padding
from torchvarma._runtime import no_autocast, records_gradient, require, widen
from torchvarma._systems.integration import Difference
from torchvarma._systems.noise import positive_product
from torchvarma.functional import Forecast, _integrated
from torchvarma.functional._arguments import Process, as_process, has_gaps, require_finite
from torchvarma.functional._likelihood import METHODS, compute
from torchvarma.models._polynomials import Dynamics


class Source(NamedTuple):
    """Levels that a transform differenced before the model saw them."""

    levels: Tensor
    difference: Difference


class Options(NamedTuple):
    """Those of `functional.log_likelihood`."""

    method: str
    backend: str
    missing: bool | None


def _count(x: Tensor, lengths: Any, dynamics: Dynamics, wait: bool = True) -> int | Tensor:
    degree = dynamics.differences.degree
    _integrated.check_enough_rows(x.shape[-2], degree)
    count = check_lengths(lengths, x, wait=wait)
    if isinstance(count, Tensor):
        require(
            count > degree,
            f"A sequence has too few rows for its differences, which use up {degree}. Drop it.",
            wait=wait,
        )
    return count


def _is_cointegrated(dynamics: Dynamics) -> bool:
    return dynamics.differences.factors[-1].projector is not None


def log_prob(
    x: Tensor, lengths: Any, dynamics: Dynamics, factor: Tensor, options: Options
) -> Tensor:
    check_choice("method", options.method, METHODS)
    ar, ma, differences = dynamics
    wait = not records_gradient(x, ar, ma, factor)
    count = _count(x, lengths, dynamics, wait)
    x = fill_padding(x, count, 0)
    gaps = has_gaps(x, wait=wait) if options.missing is None else options.missing
    with no_autocast(x.device):
        if gaps and options.method == "exact":
            require_finite("y", x, gaps=True, wait=wait)
            if _is_cointegrated(dynamics):
                x = _integrated.from_first_complete_row(x)
            parts = (widen(ar), widen(ma), positive_product(factor))
            value = _integrated.likelihood_with_gaps(x, count, *parts, differences, options.backend)
            require(value.isfinite(), "The log-likelihood overflowed; rescale y.", wait=wait)
            return value
        changes = differences.apply(x)
    # Conditional on p rows of levels, the first change enters by Y_p alone, and Y_p U = 0.
    given = (
        0 if options.method == "conditional" and _is_cointegrated(dynamics) else differences.degree
    )
    lengths = None if lengths is None else count - given
    changes = changes[..., given:, :]
    return compute(changes, ar, ma, None, None, lengths, *options, strict=True, factor=factor)


def centred_log_prob(
    x: Tensor, lengths: Any, dynamics: Dynamics, factor: Tensor, backend: str
) -> Tensor:
    """The exact log-density, with or without differences. `backend` is for complete data."""
    gaps = has_gaps(fill_padding(x, check_lengths(lengths, x), 0))
    options = Options("exact", "auto" if gaps else backend, gaps)
    if dynamics.differences.factors:
        return log_prob(x, lengths, dynamics, factor, options)
    parts = (dynamics.ar, dynamics.ma, None, None)
    return compute(x, *parts, lengths, *options, strict=True, factor=factor)


def _checked(
    x: Tensor, lengths: Any, dynamics: Dynamics, cov: Tensor
) -> tuple[Tensor, int | Tensor, Process]:
    count = _count(x, lengths, dynamics)
    x = fill_padding(widen(x), count, torch.nan)
    require_finite("y", x, gaps=True)
    return x, count, as_process(dynamics.ar, dynamics.ma, cov, y=x)


def forecast(
    x: Tensor, lengths: Any, dynamics: Dynamics, cov: Tensor, steps: int, *, partly: bool = False
) -> Forecast:
    x, count, process = _checked(x, lengths, dynamics, cov)
    with no_autocast(x.device):
        return _integrated.forecast(x, count, process, dynamics.differences, steps, partly=partly)


def in_sample(smooths: bool, x: Tensor, lengths: Any, dynamics: Dynamics, cov: Tensor) -> Forecast:
    x, _, process = _checked(x, lengths, dynamics, cov)
    function = _integrated.smooth if smooths else _integrated.predict
    with no_autocast(x.device):
        return function(x, process, dynamics.differences)
