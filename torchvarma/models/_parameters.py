"""The parameters of a VARMA model, and their constraints."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchvarma import functional as F
from torchvarma._checks import as_shape, as_tensor, check_choice, check_max_radius, check_memory
from torchvarma._compat.modules import prepare_model, upgrade_model
from torchvarma._engines import RecordedSystem, System
from torchvarma._portable import Portable, attach_chains
from torchvarma._resetting import is_materialised, reset_buffers
from torchvarma._runtime import is_on_host, no_autocast
from torchvarma._seasons import Seasonal, SeasonalOrder, SeasonalSpec
from torchvarma._systems.stationary import is_stable
from torchvarma._terms import Named, Spec, assemble, describe, stored_options
from torchvarma._terms.base import Maps, links_of
from torchvarma._terms.covariance import InnovationCovariance
from torchvarma.functional._arguments import require_stable
from torchvarma.models._recording import record
from torchvarma.parametrizations._chain import Chain
from torchvarma.parametrizations._stable import MAP_NAMES

_CPU = torch.device("cpu")

_WEIGHT_ORDER = ("cov", "constant", "drive", "mean", "level")
"""The order of `parameters()` after the lags. Stored optimiser states depend on it."""

_SIZES = (
    "dim",
    "p",
    "q",
    "exog_dim",
    "regressor_dim",
    "trend",
    "seasonal",
    "d",
    "cointegration_rank",
)
"""The options that are also attributes, as is `seasonal_order`."""


def check_maps(parametrization: str, root: str, chart: str) -> None:
    check_choice("parametrization", parametrization, MAP_NAMES)
    check_choice("root", root, ("cholesky", "symmetric"))
    check_choice("chart", chart, ("free", "cayley"))
    if chart == "cayley" and parametrization != "vq":
        raise ValueError('chart="cayley" belongs to parametrization="vq"; pass both.')
    if root == "symmetric" and parametrization != "pacf":
        raise ValueError('root="symmetric" belongs to parametrization="pacf"; pass both.')


def _checked_mask(name: str, mask: Any, shape: tuple[int, ...]) -> Tensor | None:
    if mask is None:
        return None
    mask = as_tensor(f"{name}_mask", mask, torch.device("cpu"))
    if mask.dtype != torch.bool or mask.shape != shape:
        raise ValueError(
            f"{name}_mask must be boolean with shape {shape}, got {mask.dtype} with shape "
            f"{tuple(mask.shape)}."
        )
    return mask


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
    dim: int
    p: int
    q: int
    exog_dim: int
    regressor_dim: int
    trend: int
    seasonal: Seasonal
    d: int
    seasonal_order: SeasonalOrder
    cointegration_rank: int | None
    _spec: Spec
    _absent: dict[str, torch.Size]
    """The shapes of the coefficients that this model lacks. They read as zeros, made on demand:
    a stored constant would not be in the state dict, and so could not be restored from it."""

    def __init__(
        self,
        dim: int,
        p: int,
        q: int = 0,
        *,
        parametrization: Literal["pacf", "vq", "radial"] = "pacf",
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
        check_maps(parametrization, root, chart)
        spec = describe(
            {
                "dim": dim,
                "p": p,
                "q": q,
                "mean": mean,
                "covariance": covariance,
                "exog_dim": exog_dim,
                "regressor_dim": regressor_dim,
                "trend": trend,
                "seasonal": seasonal,
                "d": d,
                "seasonal_order": seasonal_order,
                "cointegration_rank": cointegration_rank,
            }
        )
        self._take_spec(spec)
        checked = spec.options()
        self.batch_shape = torch.Size(as_shape("batch_shape", batch_shape))
        state = self.dim * max(spec.form.p, spec.form.q, 1)
        weights = self.dim * (state + spec.width("mean", "level", "drive"))
        size = state**2 * 50 + self.batch_shape.numel() * weights
        check_memory(f"A model with dim={dim}, p={p}, q={q}", size)
        check_max_radius(max_radius)
        self.metadata: dict[str, Any] = {}
        self._options: dict[str, Any] = {
            "parametrization": str(parametrization),
            "max_radius": float(max_radius),
            "mean": checked["mean"],
            "covariance": checked["covariance"],
            "root": str(root),
            "chart": str(chart),
        }
        masks = {
            "ar": _checked_mask("ar", ar_mask, (self.p, self.dim, self.dim)),
            "ma": _checked_mask("ma", ma_mask, (self.q, self.dim, self.dim)),
        }
        unit = torch.ones(*self.batch_shape, self.dim, device=device, dtype=dtype)
        self._register(Maps(parametrization, float(max_radius), root, chart, masks), unit)
        self._note_absent()

    def _take_spec(self, spec: Spec) -> None:
        options = stored_options(spec)
        vars(self).update({name: options[name] for name in _SIZES})
        self.seasonal_order = spec.season
        self._spec = spec

    def _register(self, maps: Maps, unit: Tensor) -> None:
        """Give each term its weights, behind their parametrizations, and its buffers."""
        spec = self._spec
        lags = [each for each in spec.free if each.declared.role in ("ar", "ma")]
        others = [each for each in spec.free if each.declared.role in _WEIGHT_ORDER]
        others.sort(key=lambda each: _WEIGHT_ORDER.index(each.declared.role))
        chains: dict[str, nn.Module] = {}
        for term, declared in (*lags, *others):
            zeros = unit.new_zeros(*self.batch_shape, *declared.shape(self.dim))
            links = term.links(declared, zeros, unit, maps)
            for link in links:
                link.expect_shape(zeros.shape)
            chains[declared.name] = Chain.holding(links, links[0]._first_raw(zeros))
        attach_chains(self, chains)
        for name in sorted(spec.buffers, reverse=True):
            self.register_buffer(name, unit.new_zeros(*self.batch_shape, spec.buffers[name]))

    def _note_absent(self) -> None:
        spec = self._spec
        shapes = {each.name: each.shape(self.dim) for _, each in spec.coefficients if not each.size}
        vectors = {"exog_level": (0,), "center": (self.dim,)}
        shapes |= {name: shape for name, shape in vectors.items() if name not in spec.buffers}
        self._absent = {name: self.batch_shape + shape for name, shape in shapes.items()}

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_absent", ()):
            return self._raw("cov").new_zeros(self._absent[name])
        return super().__getattr__(name)

    def _pickled_state(self) -> dict[str, Any]:
        """The spec is left out, so that no pickle depends on the terms' classes."""
        state = {name: x for name, x in super()._pickled_state().items() if name != "_spec"}
        return state | {"seasonal_order": tuple(self.seasonal_order)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_model(state))
        sizes = {name: state[name] for name in (*_SIZES, "seasonal_order") if name in state}
        self._take_spec(describe(sizes | self._options))
        self._note_absent()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        prepare_model(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *others)

    def _raw(self, name: str) -> Tensor:
        """What is stored for a coefficient, also if its parametrization has been removed."""
        chain = links_of(self, name)
        if isinstance(chain, tuple):
            return getattr(self, name)
        raw = chain._parameters.get("original")  # quicker than the attribute
        return chain.original if raw is None else raw

    def _is_new(self) -> bool:
        """Whether no weight has been trained or assigned."""
        scale = self.parametrizations.cov[0].scale
        return not any(p.any() for p in self.parameters()) and bool((scale == 1).all())

    def _cov_factor(self) -> Tensor:
        """cov's Cholesky factor, in the widest dtype."""
        return InnovationCovariance().read(self, "cov").factor

    def _keep_factor(self) -> None:
        """For a frozen copy: keep, as buffers, what its plain coefficients would not tell."""
        dtype = self._raw("cov").dtype
        for term in self._spec.present[::-1]:
            for name, value in term.frozen_buffers(self).items():
                self.register_buffer(name, value.detach().to(dtype))

    def _system(self, replaced: Named | None = None) -> System:
        """The model's system, in torch; or that with some of its values `replaced`.

        It reads each weight once, with autocast off, since none will be rounded.
        """
        spec = self._spec
        named = {name: getattr(self, name) for name in spec.buffers} | (replaced or {})
        like = self._raw("cov")
        with no_autocast(like.device):
            for term, declared in spec.free:
                if declared.name not in named:
                    named[declared.name] = term.read(self, declared.name)
            for name in ("ar", "ma", "mean"):  # these zeros have the model's own dtype and batch
                if name not in named:
                    named[name] = like.new_zeros(self._absent[name])
            system = assemble(spec, named)
            for term in spec.present:
                term.guard(system)
        return system

    def _system_for_likelihood(self) -> System | RecordedSystem:
        """Unevaluated, if the CPU kernel can work from the raw weights."""
        recorded = None
        if is_on_host(self._raw("cov")):
            with no_autocast(_CPU):
                recorded = record(self, self._spec, tuple(self.batch_shape), self._system)
        return self._system() if recorded is None else recorded

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Make the model as a new one is: its innovations, or their sums, in unit scale."""
        if not is_materialised(self):
            return
        reset_buffers(self)
        for name in self._spec.buffers:
            getattr(self, name).zero_()
        for term, declared in self._spec.free:
            term.reset(self, declared.name, self._raw(declared.name))

    def _adopt(self, ar: Tensor, ma: Tensor, cov: Tensor, mean: Tensor | None) -> None:
        """Take these coefficients exactly, in units that keep the raw weights small."""
        chains = self.parametrizations
        spread = cov.diagonal(dim1=-2, dim2=-1).sqrt()
        for name, sign, lags in (("ar", 1, ar), ("ma", -1, ma)):
            if name == "ar" and self._spec.lags.estimates_unit_roots:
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
        spec = self.__dict__.get("_spec")
        if spec is not None and name in spec.names:
            if name in self.__dict__.get("_absent", ()):
                value = as_tensor(name, value)
                if value.shape != self._absent[name] or value.any():
                    raise ValueError(f"This model has no {name}; build one that has to assign it.")
                return
            if links_of(self, name):
                value = as_tensor(name, value).detach().to(self._raw(name))
        super().__setattr__(name, value)

    def _config(self) -> dict[str, Any]:
        """The constructor's arguments, as values that load with `weights_only`."""
        config = (
            stored_options(self._spec) | self._options | {"batch_shape": list(self.batch_shape)}
        )
        for name in ("ma",) if self._spec.lags.estimates_unit_roots else ("ar", "ma"):
            if chain := links_of(self, name):
                config[f"{name}_mask"] = getattr(getattr(chain[0], "stable", None), "free", None)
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
