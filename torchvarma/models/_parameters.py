"""The parameters of a VARMA model, and their constraints."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from torchvarma import functional as F
from torchvarma._checks import (
    as_shape,
    as_tensor,
    check_count,
    check_max_radius,
    check_memory,
)
from torchvarma._portable import Portable, make_portable
from torchvarma._resetting import is_materialised, reset_buffers
from torchvarma._runtime import widen
from torchvarma._seasons import SeasonalOrder, SeasonalSpec, effect_count
from torchvarma._systems.cointegration import Factored, packed_from_levels
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.noise import positive_product
from torchvarma._systems.stationary import is_stable
from torchvarma.functional._arguments import require_covariance, require_stable
from torchvarma.models._options import check_calendar, check_cointegration, check_structure
from torchvarma.parametrizations._base import ShapeGuard
from torchvarma.parametrizations._cointegrated import Cointegrated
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
    seasonal_ar: Tensor
    seasonal_ma: Tensor
    regressor_coef: Tensor
    center: Tensor
    parametrizations: Any
    # Older pickles lack these four.
    d = 0
    seasonal_order = SeasonalOrder()
    regressor_dim = 0
    cointegration_rank: int | None = None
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
        seasonal: SeasonalSpec = 0,
        d: int = 0,
        seasonal_order: Sequence[int] | None = None,
        regressor_dim: int = 0,
        cointegration_rank: int | None = None,
        root: Literal["cholesky", "symmetric"] = "cholesky",
        chart: Literal["free", "cayley"] = "free",
        ar_mask: Tensor | None = None,
        ma_mask: Tensor | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_structure(parametrization, root, chart, covariance, mean)
        self.dim = check_count("dim", dim, 1)
        self.p = check_count("p", p)
        self.q = check_count("q", q)
        self.exog_dim = check_count("exog_dim", exog_dim)
        self.regressor_dim = check_count("regressor_dim", regressor_dim)
        self.trend, self.seasonal = check_calendar(trend, seasonal)
        self.d = check_count("d", d)
        self.seasonal_order = season = SeasonalOrder.parse(seasonal_order)
        self.cointegration_rank = check_cointegration(
            cointegration_rank,
            self.dim,
            self.p,
            d=self.d,
            seasonal_order=season.period,
            regressors=self.regressor_dim,
            restrictions_on_ar=ar_mask is not None,
        )
        self.batch_shape = torch.Size(as_shape("batch_shape", batch_shape))
        widths = {
            "exog": self.exog_dim,
            "trend": self.trend,
            "seasonal": effect_count(self.seasonal),
            "regressor": self.regressor_dim,
        }
        lags = max(self.p + season.p * season.period, self.q + season.q * season.period, 1)
        state = self.dim * lags
        size = state**2 * 50 + self.batch_shape.numel() * self.dim * (state + sum(widths.values()))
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
        if self.cointegration_rank is None:
            self._add_lags("ar", self.p, 1, ar_mask, unit)
        else:
            self._add_cointegrated(self.cointegration_rank, unit)
        self._add_lags("ma", self.q, -1, ma_mask, unit)
        self._add_lags("seasonal_ar", season.p, 1, None, unit)
        self._add_lags("seasonal_ma", season.q, -1, None, unit)
        self._add("cov", torch.diag_embed(unit), Covariance(unit, covariance == "diagonal"))
        self._add("mean", unit * 0, *([Affine(unit)] if mean else []))
        for name, width in widths.items():
            zeros = unit.new_zeros(*unit.shape, width)
            self._add(f"{name}_coef", zeros, *([Affine(zeros)] if width else []))
        level = unit.new_zeros(*self.batch_shape, self.exog_dim)
        if self.exog_dim:
            self.register_buffer("exog_level", level)
        else:
            self._add("exog_level", level)
        if self.cointegration_rank is None:
            self._add("center", unit)
        else:
            self.register_buffer("center", torch.zeros_like(unit))
        make_portable(self)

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
        if name in _COEFFICIENTS or name in ("exog_level", "center"):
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
        if "regressor_dim" not in state:  # one from before these could be had
            row = (*self.batch_shape, self.dim)
            no_lags = torch.Size((*self.batch_shape, 0, self.dim, self.dim))
            self._absent = self._absent | {
                "seasonal_ar": no_lags,
                "seasonal_ma": no_lags,
                "regressor_coef": torch.Size((*row, 0)),
                "center": torch.Size(row),
            }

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
        """For a frozen copy, whose plain cov may have been rounded to a singular matrix, and whose
        plain ar does not say how its unit roots are to be taken out."""
        dtype = self._raw("cov").dtype
        self.register_buffer("cov_factor", self._cov_factor().detach().to(dtype))
        if self.cointegration_rank is not None:
            self.register_buffer("projector", self._factored().projector.detach().to(dtype))

    def _factored(self) -> Factored:
        """A cointegrated model's ar as its stable factor and its projector, in the widest dtype."""
        assert self.cointegration_rank is not None
        chains: Any = self._modules.get("parametrizations") or {}
        if "ar" in chains and len(chains["ar"]) == 2:
            link, units = chains["ar"]
            stable, projector = link.factored(chains["ar"].original)
            return Factored(units(stable), units(projector.unsqueeze(-3)).squeeze(-3))
        ar = widen(self.ar)  # the user has changed its parametrization
        if "projector" in self._buffers:
            return Factored.dividing(ar, widen(self.get_buffer("projector")))
        return Factored.of(packed_from_levels(ar, self.cointegration_rank), self.cointegration_rank)

    def _wide_cov(self) -> Tensor:
        """cov in the widest dtype, and positive definite in that."""
        return positive_product(self._cov_factor())

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Make the model as a new one is: its innovations, or their sums, in unit scale."""
        if not is_materialised(self):
            return
        reset_buffers(self)
        self.exog_level.zero_()
        self.center.zero_()
        for name in _COEFFICIENTS:
            if name == "ar" and self.cointegration_rank is not None:
                self._raw(name).zero_()
            elif name not in self._absent:
                value = torch.zeros_like(self._raw(name))
                setattr(self, name, value + eye_like(value) if name == "cov" else value)

    def _add_cointegrated(self, rank: int, unit: Tensor) -> None:
        zeros = unit.new_zeros(*self.batch_shape, self.p, self.dim, self.dim)
        link = Cointegrated(zeros, rank, self._options["max_radius"])
        self._add("ar", zeros, link, Similarity(unit))

    def _add_lags(self, name: str, order: int, sign: int, mask: Any, unit: Tensor) -> None:
        shape = (order, self.dim, self.dim)
        options = self._options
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
        chains = self.parametrizations
        spread = cov.diagonal(dim1=-2, dim2=-1).sqrt()
        for name, sign, lags in (("ar", 1, ar), ("ma", -1, ma)):
            if name == "ar" and self.cointegration_rank is not None:
                self.ar = lags.expand(self.ar.shape)
                continue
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
        sizes = ("dim", "p", "q", "exog_dim", "trend", "seasonal", "d", "regressor_dim")
        config = {name: getattr(self, name) for name in sizes} | self._options
        config["batch_shape"] = list(self.batch_shape)
        config["seasonal_order"] = list(self.seasonal_order) if self.seasonal_order.period else None
        config["cointegration_rank"] = self.cointegration_rank
        for name in ("ar", "ma") if self.cointegration_rank is None else ("ma",):
            if name in getattr(self, "parametrizations", ()):
                stable = getattr(self.parametrizations[name][0], "stable", None)
                config[f"{name}_mask"] = getattr(stable, "free", None)
        return config

    def extra_repr(self) -> str:
        text = f"dim={self.dim}, p={self.p}, q={self.q}"
        if self.d:
            text += f", d={self.d}"
        if self.seasonal_order.period:
            text += f", seasonal_order={tuple(self.seasonal_order)}"
        if self.cointegration_rank is not None:
            text += f", cointegration_rank={self.cointegration_rank}"
        return text


_COEFFICIENTS = (
    "ar",
    "ma",
    "cov",
    "mean",
    "exog_coef",
    "trend_coef",
    "seasonal_coef",
    "seasonal_ar",
    "seasonal_ma",
    "regressor_coef",
)
