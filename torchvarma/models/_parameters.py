"""The parameters of a VARMA model, and their constraints."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from torchvarma import functional as F
from torchvarma._checks import (
    as_shape,
    as_tensor,
    check_choice,
    check_count,
    check_max_radius,
    check_memory,
)
from torchvarma._portable import Portable, reset_buffers
from torchvarma._runtime import widen
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.noise import positive_product
from torchvarma._systems.stationary import is_stable
from torchvarma.functional._arguments import require_covariance, require_stable
from torchvarma.parametrizations._base import ShapeGuard
from torchvarma.parametrizations._layers import Arranged
from torchvarma.parametrizations._stable import Masked, by_name
from torchvarma.parametrizations._units import Affine, Covariance, Similarity


class Parameters(Portable):
    """`VARMA` documents the arguments."""

    ar: Tensor
    ma: Tensor
    cov: Tensor
    mean: Tensor
    exog_coef: Tensor
    exog_level: Tensor
    trend_coef: Tensor
    seasonal_coef: Tensor
    parametrizations: Any
    _absent: dict[str, torch.Size]
    """The shapes of the coefficients that this model lacks. They read as zeros, made on demand:
    a stored constant would not be in the state dict, and so could not be restored from it."""

    def __init__(
        self,
        dim: int,
        p: int,
        q: int = 0,
        *,
        parametrization: Literal["pacf", "vq"] = "pacf",
        max_radius: float = 1.0,
        mean: bool = True,
        exog_dim: int = 0,
        covariance: Literal["full", "diagonal"] = "full",
        batch_shape: Sequence[int] = (),
        trend: int = 0,
        seasonal: int = 0,
        root: Literal["cholesky", "symmetric"] = "cholesky",
        chart: Literal["free", "cayley"] = "free",
        ar_mask: Tensor | None = None,
        ma_mask: Tensor | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_structure(parametrization, root, chart, covariance, mean)
        self.dim, self.p, self.q = (
            check_count("dim", dim, 1),
            check_count("p", p),
            check_count("q", q),
        )
        self.exog_dim = check_count("exog_dim", exog_dim)
        self.trend, self.seasonal = check_calendar(trend, seasonal)
        self.batch_shape = torch.Size(as_shape("batch_shape", batch_shape))
        state = self.dim * max(self.p, self.q, 1)
        size = state**2 * 50 + math.prod(self.batch_shape) * self.dim * (
            state + exog_dim + seasonal
        )
        check_memory(f"A model with dim={dim}, p={p}, q={q}", size)
        check_max_radius(max_radius)
        self.metadata: dict[str, Any] = {}
        self._absent = {}
        self._options: dict[str, Any] = {
            "parametrization": str(parametrization),
            "max_radius": float(max_radius),
            "mean": bool(mean),
            "covariance": str(covariance),
            "root": str(root),
            "chart": str(chart),
        }

        unit = torch.ones(*self.batch_shape, self.dim, device=device, dtype=dtype)
        self._add_lags("ar", self.p, 1, ar_mask, unit)
        self._add_lags("ma", self.q, -1, ma_mask, unit)
        self._add("cov", torch.diag_embed(unit), Covariance(unit, covariance == "diagonal"))
        self._add("mean", unit * 0, *([Affine(unit)] if mean else []))
        widths = {"exog": self.exog_dim, "trend": self.trend, "seasonal": max(self.seasonal - 1, 0)}
        for name, width in widths.items():
            zeros = unit.new_zeros(*unit.shape, width)
            self._add(f"{name}_coef", zeros, *([Affine(zeros)] if width else []))
        level = unit.new_zeros(*self.batch_shape, self.exog_dim)
        if self.exog_dim:
            self.register_buffer("exog_level", level)
        else:
            self._add("exog_level", level)

    def _add(self, name: str, value: Tensor, *chain: ShapeGuard) -> None:
        """A parametrized weight or, with no chain, a constant zero."""
        if not chain:
            self._absent[name] = value.shape
            return
        self.register_parameter(name, nn.Parameter(value))
        for link in chain:
            link.expect_shape(value.shape)
            register_parametrization(self, name, link, unsafe=True)

    def __getattr__(self, name: str) -> Any:
        if name in _COEFFICIENTS or name == "exog_level":
            absent = self.__dict__.get("_absent", ())
            if name in absent:
                return self._raw("cov").new_zeros(absent[name])
        return super().__getattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_absent" not in state:  # an older pickle, which held those zeros as buffers
            names = self._non_persistent_buffers_set & {*_COEFFICIENTS, "exog_level"}
            self._absent = {name: getattr(self, name).shape for name in names}
            for name in names:
                delattr(self, name)

    def _raw(self, name: str) -> Tensor:
        """What is stored for a coefficient, also if its parametrization has been removed."""
        chains: Any = self._modules.get("parametrizations") or {}
        return chains[name].original if name in chains else getattr(self, name)

    def _cov_factor(self) -> Tensor:
        """cov's Cholesky factor, in the widest dtype.

        Forming cov squares the factor's condition number, and rounding it to float32 can leave a
        matrix that is not positive definite. So the methods work from the factor.
        """
        chains: Any = self._modules.get("parametrizations") or {}
        if "cov" in chains and len(chains["cov"]) == 1:
            link = chains["cov"][0]
            if isinstance(link, Covariance):
                return link.factor(chains["cov"].original)
        if "cov_factor" in self._buffers:
            return widen(self.get_buffer("cov_factor"))
        cov = widen(self.cov)  # the user has changed its parametrization
        require_covariance(cov, wait=not cov.requires_grad)
        return torch.linalg.cholesky_ex((cov + cov.mT) / 2)[0]

    def _keep_factor(self) -> None:
        """For a frozen copy, whose plain cov may have been rounded to a singular matrix."""
        self.register_buffer("cov_factor", self._cov_factor().detach().to(self._raw("cov").dtype))

    def _wide_cov(self) -> Tensor:
        """cov in the widest dtype, and positive definite in that."""
        return positive_product(self._cov_factor())

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Make the model white noise again, in unit scale, as a new one is."""
        reset_buffers(self)
        self.exog_level.zero_()
        for name in _COEFFICIENTS:
            if name not in self._absent:
                value = torch.zeros_like(self._raw(name))
                setattr(self, name, value + eye_like(value) if name == "cov" else value)

    def _add_lags(self, name: str, order: int, sign: int, mask: Any, unit: Tensor) -> None:
        shape, options = (order, self.dim, self.dim), self._options
        inner = by_name(
            options["parametrization"],
            options["max_radius"],
            root=options["root"],
            chart=options["chart"],
        )
        if mask is not None:
            mask = as_tensor(f"{name}_mask", mask, torch.device("cpu"))
            if mask.dtype != torch.bool or mask.shape != shape:
                raise ValueError(
                    f"{name}_mask must be boolean with shape {shape}, got {mask.dtype} with shape "
                    f"{tuple(mask.shape)}."
                )
            inner = Masked(mask, options["max_radius"], like=unit)
        chain = [Arranged(inner, "lags", sign), Similarity(unit)] if order else []
        self._add(name, unit.new_zeros(*self.batch_shape, *shape), *chain)

    def _adopt(self, ar: Tensor, ma: Tensor, cov: Tensor, mean: Tensor | None) -> None:
        """Take these coefficients exactly, in units that keep the raw weights small."""
        chains, spread = self.parametrizations, cov.diagonal(dim1=-2, dim2=-1).sqrt()
        for name, sign, lags in (("ar", 1, ar), ("ma", -1, ma)):
            require_stable(is_stable(sign * lags), name, lags)
            if lags.shape[-3]:
                variance = F.autocovariance(sign * lags, None, cov, 0)[..., 0, :, :]
                # Powers of two scale without rounding.
                scale = (variance.diagonal(dim1=-2, dim2=-1).log2() / 2).round().exp2()
                chains[name][1].scale.copy_(scale)
                raw = chains[name].original
                scaled = chains[name][1].right_inverse(lags.to(raw).expand(raw.shape))
                raw.copy_(sign * chains[name][0].stable._invert_exactly(sign * scaled, name))
        chains.cov[0].scale.copy_(spread)
        self.cov = cov.expand(self.cov.shape)
        if mean is not None:
            chains.mean[0].scale.copy_(spread)
            chains.mean[0].offset.copy_(mean)

    def __setattr__(self, name: str, value: Any) -> None:
        """Convert an assigned coefficient to the model's dtype, and refuse one that it lacks."""
        if name in _COEFFICIENTS and name in self.__dict__.get("_absent", ()):
            value = as_tensor(name, value)
            if value.shape != self._absent[name] or value.any():
                raise ValueError(f"This model has no {name}; build one that has to assign it.")
            return
        if name in _COEFFICIENTS and name in self._modules.get("parametrizations", ()):  # type: ignore[operator]
            value = as_tensor(name, value).detach().to(self.parametrizations[name].original)
        super().__setattr__(name, value)

    def _config(self) -> dict[str, Any]:
        """The constructor's arguments, as values that load with `weights_only`."""
        sizes = ("dim", "p", "q", "exog_dim", "trend", "seasonal")
        config = {name: getattr(self, name) for name in sizes} | self._options
        config["batch_shape"] = list(self.batch_shape)
        for name in ("ar", "ma"):
            if name in self.parametrizations:
                config[f"{name}_mask"] = getattr(
                    self.parametrizations[name][0].stable, "free", None
                )
        return config

    def extra_repr(self) -> str:
        return f"dim={self.dim}, p={self.p}, q={self.q}"


_COEFFICIENTS = ("ar", "ma", "cov", "mean", "exog_coef", "trend_coef", "seasonal_coef")


def check_structure(
    parametrization: str, root: str, chart: str, covariance: str, mean: Any
) -> None:
    check_choice("parametrization", parametrization, ("pacf", "vq"))
    check_choice("root", root, ("cholesky", "symmetric"))
    check_choice("chart", chart, ("free", "cayley"))
    check_choice("covariance", covariance, ("full", "diagonal"))
    if isinstance(mean, Tensor) or getattr(mean, "ndim", 0) > 0 or mean not in (True, False):
        raise ValueError(f"mean must be True or False, got {mean!r}.")
    if chart == "cayley" and parametrization != "vq":
        raise ValueError('chart="cayley" belongs to parametrization="vq"; pass both.')
    if root == "symmetric" and parametrization != "pacf":
        raise ValueError('root="symmetric" belongs to parametrization="pacf"; pass both.')


def check_calendar(trend: Any, seasonal: Any) -> tuple[int, int]:
    """The trend's degree, for which True means linear, and the seasonal period."""
    degree = check_count(
        "trend (a polynomial degree)", int(trend) if isinstance(trend, bool) else trend
    )
    return degree, check_count("seasonal (a period)", seasonal)
