"""Brings the arguments of the pure functions to one form, and states what they must satisfy."""

from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma._bijections.shrink import radius
from torchvarma._checks import as_tensor, broadcast_batch, check_lags, check_rows, check_shape
from torchvarma._engines.observations import holds_nan
from torchvarma._runtime import (
    PLAIN_TENSORS,
    is_eager,
    is_finite,
    is_on_host,
    known,
    moved_to,
    require,
    widen,
)
from torchvarma._systems.doubling import level_limit
from torchvarma._systems.likelihood import ASYMMETRY
from torchvarma._systems.noise import whitener
from torchvarma.data._table import is_labelled, read_table


class Process(NamedTuple):
    """Checked coefficients, with no part left as None."""

    ar: Tensor
    ma: Tensor
    cov: Tensor
    mean: Tensor
    batch: tuple[int, ...]
    dtype: torch.dtype
    """Of the results."""
    levels: int

    def tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.ar, self.ma, self.cov, self.mean

    def widened(self) -> tuple[Tensor, Tensor, Tensor]:
        return widen(self.ar), widen(self.ma), widen(self.cov)


def result_dtype(*tensors: Tensor) -> torch.dtype:
    floats = {x.dtype for x in tensors if x.dtype.is_floating_point}
    return reduce(torch.promote_types, floats) if floats else torch.get_default_dtype()


def check_series(y: Any, name: str = "y", device: torch.device | None = None) -> Tensor:
    """A tensor (..., T, m). A frame's dates are checked, and those that it skips become NaN."""
    if not isinstance(y, Tensor) and is_labelled(y):
        table = read_table(y, name)
        if table.lengths is not None:
            raise ValueError(f"The frames of {name} differ in length; pad them, and pass lengths.")
        return moved_to(table.values, device)
    return check_rows(name, as_tensor(name, y, device))


class _Agreed(NamedTuple):
    """What follows from the shapes, dtypes and devices of arguments that fit together."""

    batch: tuple[int, ...]
    dtype: torch.dtype
    levels: int


_AGREED: dict[tuple[object, ...], _Agreed] = {}
_MOST_AGREED = 1024


def as_process(ar: Any, ma: Any, cov: Any, mean: Any = None, *, y: Tensor | None = None) -> Process:
    """Check shapes and devices. A missing cov is the identity, and any other missing part zero.

    The checks cost a third as much as a small likelihood, so their outcome is remembered.
    """
    if type(cov) not in PLAIN_TENSORS or not is_eager():
        return _checked_process(ar, ma, cov, mean, y)
    given: tuple[Any, ...] = (y, ar, ma, cov, mean)
    key = tuple(
        [(x.shape, x.dtype, x.device) if type(x) in PLAIN_TENSORS else x is None for x in given]
    )
    agreed = _AGREED.get(key)
    if agreed is None:
        process = _checked_process(ar, ma, cov, mean, y)
        if len(_AGREED) >= _MOST_AGREED:
            _AGREED.clear()
        if False not in key:
            _AGREED[key] = _Agreed(process.batch, process.dtype, process.levels)
        return process
    dim = cov.shape[-1]
    if ar is None or ma is None:
        no_lags = cov.new_zeros((0, dim, dim), dtype=agreed.dtype)
        ar = no_lags if ar is None else ar
        ma = no_lags if ma is None else ma
    mean = cov.new_zeros(dim, dtype=agreed.dtype) if mean is None else mean
    return Process(ar, ma, cov, mean, *agreed)


def _checked_process(ar: Any, ma: Any, cov: Any, mean: Any, y: Tensor | None) -> Process:
    named = {"y": y, "cov": cov, "ar": ar, "ma": ma, "mean": mean}
    devices = [x.device for x in named.values() if isinstance(x, Tensor)]
    device = devices[0] if devices else None
    given = {key: as_tensor(key, x, device) for key, x in named.items() if x is not None}
    if any(other != device for other in devices):
        listed = ", ".join(f"{key} on {x.device}" for key, x in given.items())
        raise ValueError(f"The arguments must share a device, got {listed}; use .to(device).")
    if not given:
        raise ValueError("ar, ma and cov are all None; give at least one of them.")
    dtype = result_dtype(*given.values())
    like = next(iter(given.values()))
    dim = like.shape[-1] if like.dim() else 1
    if "cov" not in given:
        given["cov"] = torch.eye(dim, dtype=dtype, device=like.device)
    for key, shape in (("ar", (0, dim, dim)), ("ma", (0, dim, dim)), ("mean", (dim,))):
        if key not in given:
            given[key] = like.new_zeros(shape, dtype=dtype)
    ar = given["ar"]
    ma = given["ma"]
    cov = given["cov"]
    mean = given["mean"]
    try:
        check_shape("cov", cov, m=dim, columns=dim)
        check_lags("ar", ar, dim)
        check_lags("ma", ma, dim)
        check_shape("mean", mean, m=dim)
    except ValueError as error:
        first = next(iter(given))
        raise ValueError(f"{error} {first} has shape {tuple(like.shape)}, so m={dim}.") from None
    batch = broadcast_batch(
        y=() if y is None else y.shape[:-2],
        ar=ar.shape[:-3],
        ma=ma.shape[:-3],
        cov=cov.shape[:-2],
        mean=mean.shape[:-1],
    )
    return Process(ar, ma, cov, mean, batch, dtype, level_limit(result_dtype(ar, ma)))


def has_gaps(y: Tensor, *, wait: bool = True) -> bool:
    """Whether y is seen to hold NaN."""
    if is_on_host(y):
        return holds_nan(y)
    return known(~y.detach().isnan(), wait=wait) is False


def first_index(bad: Tensor) -> tuple[int, ...]:
    return tuple(bad.nonzero()[0].tolist())


def has_overflowed(*tensors: Tensor) -> Tensor | bool:
    """Whether any of these that a network computed, as against data, holds NaN or inf.

    In float16 that is routine, and `GradScaler` skips the step if the gradients are not finite. So
    on a device it must not trip an assertion, which would end the process's use of the device.
    """
    computed = [x.detach().sum() for x in tensors if x.requires_grad and x.numel()]
    return bool(computed) and ~is_finite(torch.stack(computed).sum())


def require_finite(name: str, x: Tensor, *, gaps: bool = False, wait: bool = True) -> None:
    if x.requires_grad and x.is_cuda and not wait:  # see `has_overflowed`
        return
    bad = x.isinf() if gaps else ~x.isfinite()
    advice = "Replace it with NaN to mark it as missing." if gaps else "Every entry must be finite."
    require(
        ~bad,
        f"{name} holds {'inf' if gaps else 'NaN or inf'}. {advice}",
        lambda: f"The first is {x.detach()[bad][0]} at index {first_index(bad)}.",
        wait=wait,
    )


def is_symmetric(cov: Tensor) -> Tensor:
    cov = cov.detach()
    scale = cov.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    return (cov - cov.mT).abs() <= ASYMMETRY * scale.unsqueeze(-1) * scale.unsqueeze(-2)


def require_covariance(cov: Tensor, name: str = "cov", *, wait: bool = True) -> None:
    require_finite(name, cov, wait=wait)
    require(
        is_symmetric(cov),
        f"{name} is not symmetric, as a positive definite covariance must be. "
        "If it is a Cholesky factor L, pass L @ L.mT.",
        wait=wait,
    )
    wide = widen(cov.detach())
    require(
        whitener(wide)[2],
        f"{name} is not positive definite. Drop redundant series, or add to its diagonal.",
        lambda: f"Its smallest eigenvalue is {torch.linalg.eigvalsh(wide.cpu()).min():.3g}.",
        wait=wait,
    )


def require_stable(ok: Tensor, name: str, lags: Tensor, *, wait: bool = True) -> None:
    """`ok` says whether `lags`, or for "ma" their negative, is stable."""
    sign, word = (-1, "invertible") if name == "ma" else (1, "stable")
    require(
        ok,
        f"{name} is not {word}: its radius must be below 1, by more than rounding error. "
        f"Shrink it, or constrain it with torchvarma.parametrizations.{word}().",
        lambda: f"The radius is {radius(sign * widen(lags.detach())).max():.10g}.",
        wait=wait,
    )


def require_valid(process: Process, *, wait: bool = True) -> None:
    """Finite coefficients and a proper covariance."""
    for name, part in (("ar", process.ar), ("ma", process.ma), ("mean", process.mean)):
        require_finite(name, part, wait=wait)
    require_covariance(process.cov, wait=wait)
