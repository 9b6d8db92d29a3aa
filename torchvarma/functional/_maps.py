"""The bijections in the papers' own terms. These are exact maps, with no cap and no guard."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchvarma._bijections.forward import StableMap
from torchvarma._bijections.inverse import ar_to_raw
from torchvarma._checks import as_tensor, broadcast_batch, check_choice, check_lags, check_shape
from torchvarma._kernels import programs
from torchvarma._runtime import known, records_gradient, require, widen
from torchvarma._systems.algebra import TorchAlgebra, gram_root, polar, symmetrised
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.stationary import is_stable
from torchvarma.functional._arguments import (
    is_symmetric,
    require_covariance,
    require_finite,
    require_stable,
    result_dtype,
)

Root = Literal["symmetric", "cholesky"]


def _prepare(name: str, lags: Any, cov: Any, cov_name: str) -> tuple[Tensor, Tensor, torch.dtype]:
    """The matrices and cov's Cholesky factor, widened and on one batch; and the result's dtype."""
    lags = as_tensor(name, lags)
    check_lags(name, lags)
    cov = eye_like(lags) if cov is None else as_tensor(cov_name, cov, lags.device)
    check_shape(cov_name, cov, m=lags.shape[-1], columns=lags.shape[-1])
    batch = broadcast_batch(**{name: lags.shape[:-3], cov_name: cov.shape[:-2]})
    wait = not records_gradient(lags, cov)
    require_finite(name, lags, wait=wait)
    require_covariance(cov, cov_name, wait=wait)
    base = torch.linalg.cholesky_ex(widen(cov + cov.mT) / 2)[0]
    return widen(lags).expand(*batch, -1, -1, -1), base, result_dtype(lags, cov)


def _to_ar(chart: Any, raw: Tensor, base: Tensor, dtype: torch.dtype) -> Tensor:
    if raw.shape[-3] == 0:
        return raw.to(dtype)
    ar = programs.run(StableMap(chart), raw, base.unsqueeze(-3)).contiguous().to(dtype)
    message = "The stationary variance is too large to compute; move away from the boundary."
    require(ar.isfinite(), message, wait=not records_gradient(ar))
    return ar


def _to_raw(chart: Any, ar: Tensor, base: Tensor) -> Tensor:
    require_stable(is_stable(ar), "ar", ar)
    if ar.shape[-3] == 0:
        return ar
    raw = ar_to_raw(ar, chart, base)
    require_stable(raw.isfinite(), "ar", ar)
    return raw


def pacf_to_ar(pacf: Tensor, cov: Tensor | None = None, root: Root = "symmetric") -> Tensor:
    """The VAR with these partial autocorrelations and this innovation covariance.

    `pacf` is `(..., p, m, m)`, with singular values below 1. `root` is the matrix square root
    that standardises the prediction errors; `"cholesky"` is Ansley and Kohn's (1986).

    Examples:
        >>> F.pacf_to_ar(torch.tensor([[[0.5]], [[0.2]]]), torch.eye(1)).flatten()
        tensor([0.4000, 0.2000])
    """
    check_choice("root", root, ("symmetric", "cholesky"))
    pacf, base, dtype = _prepare("pacf", pacf, cov, "cov")
    ops = TorchAlgebra(pacf)
    factor = ops.cholesky(eye_like(pacf) - pacf @ pacf.mT)
    require(
        factor.isfinite(),
        "pacf must have singular values below 1.",
        lambda: f"The largest is {torch.linalg.svdvals(pacf.cpu()).max():.6g}.",
        wait=not records_gradient(pacf),
    )
    raw = ops.solve_lower(factor, pacf)
    return _to_ar(root, polar(ops, factor) @ raw if root == "symmetric" else raw, base, dtype)


def ar_to_pacf(ar: Tensor, cov: Tensor | None = None, root: Root = "symmetric") -> Tensor:
    """The partial autocorrelations of a stable VAR: the inverse of `pacf_to_ar`."""
    check_choice("root", root, ("symmetric", "cholesky"))
    ar, base, dtype = _prepare("ar", ar, cov, "cov")
    ops = TorchAlgebra(ar)
    raw = _to_raw(root, ar, base)
    factor = gram_root(ops, eye_like(raw), raw)
    pacf = ops.solve_lower(factor, raw)
    return (polar(ops, factor) @ pacf if root == "symmetric" else pacf).to(dtype)


def _semidefinite_root(v: Tensor) -> Tensor:
    ops = TorchAlgebra(v)
    factor = ops.cholesky(v)
    if known(factor.isfinite(), wait=True) is not False:
        return symmetrised(ops, factor)
    values, vectors = torch.linalg.eigh(v)  # the root has no derivative at a singular V
    require(values >= -1e-6 * values[..., -1:].abs(), "v must be positive semidefinite.")
    return vectors * values.clamp(min=0).sqrt().unsqueeze(-2) @ vectors.mT


def vq_to_ar(v: Tensor, q: Tensor, M: Tensor | None = None) -> Tensor:
    """Algorithm [VQ] of Roy, McElroy and Linton (2019).

    `v` holds positive semidefinite and `q` orthogonal matrices, both `(..., p, m, m)`. The result
    has stationary variance `M + v.sum(-3)` under innovation covariance `M`, by default I. V takes
    its symmetric root, and D a triangular one.
    """
    v, base, dtype = _prepare("v", v, M, "M")
    q = as_tensor("q", q, v.device)
    check_shape("q", q, p=v.shape[-3], m=v.shape[-1], columns=v.shape[-1])
    broadcast_batch(v=v.shape[:-3], q=q.shape[:-3])
    require(is_symmetric(v), "v must be symmetric and positive semidefinite.")
    q = widen(q)
    require((q @ q.mT - eye_like(q)).abs() < 1e-2, "q must be orthogonal.")
    return _to_ar("free", _semidefinite_root((v + v.mT) / 2) @ q, base, dtype)


def ar_to_vq(ar: Tensor, M: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The inverse of `vq_to_ar`. Where V is singular, Q is one of several that serve."""
    ar, base, dtype = _prepare("ar", ar, M, "M")
    gains = _to_raw("free", ar, base)
    q = polar(TorchAlgebra(gains), gains)
    if known((q @ q.mT - eye_like(q)).abs() < 1e-6, wait=True) is False:
        left, _, right = torch.linalg.svd(gains)
        q = left @ right
    return (gains @ gains.mT).to(dtype), q.to(dtype)
