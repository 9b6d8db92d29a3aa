"""The parameters of a factor model, and their constraints."""

import inspect
from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from torchvarma._checks import as_tensor, check_count
from torchvarma._portable import make_portable
from torchvarma._resetting import is_materialised, reset_buffers
from torchvarma._runtime import no_autocast
from torchvarma._terms import Spec
from torchvarma._terms.base import links_of
from torchvarma._terms.mean import Mean
from torchvarma.functional._latent_arguments import LatentModel
from torchvarma.models._tables import ReadsTables
from torchvarma.models._varma import VARMA
from torchvarma.parametrizations._base import ShapeGuard
from torchvarma.parametrizations._layers import Arranged
from torchvarma.parametrizations._stable import by_name
from torchvarma.parametrizations._units import Affine, Positive

_OF_DYNAMICS = ("ar", "ma", "cov")
_OWN = ("loadings", "noise_scale", "noise_ar", "mean")

_FIRST_SHARE = 0.01
"""The factors' variance in each series of a new model. At zero the loadings have no gradient."""


def refuse_beside_factors(options: Mapping[str, Any]) -> None:
    """For a caller that takes the options of both kinds of model: these are `VARMA`'s alone."""
    arguments = inspect.signature(VARMA).parameters
    for name, value in options.items():
        default = arguments[name].default if name in arguments else None
        if value not in (default, None, (), []):
            raise ValueError(
                f"{name}={value!r} does not go with factors: a factor model has stationary "
                "factors, a constant mean and no inputs. Leave it out, and difference or adjust "
                "the series beforehand."
            )


class FactorParameters(ReadsTables):
    """`FactorVARMA` documents the arguments."""

    ar: Tensor
    ma: Tensor
    cov: Tensor
    loadings: Tensor
    noise_scale: Tensor
    noise_ar: Tensor
    mean: Tensor
    parametrizations: Any
    batch_shape = torch.Size()
    exog_dim = 0
    regressor_dim = 0

    def __init__(
        self,
        dim: int,
        factors: int,
        p: int = 1,
        q: int = 0,
        *,
        noise_lags: int = 0,
        mean: bool = True,
        parametrization: Literal["pacf", "vq", "radial"] = "pacf",
        max_radius: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim = check_count("dim", dim, 1)
        self.factors = check_count("factors", factors, 1)
        self.noise_lags = check_count("noise_lags", noise_lags)
        self._has_mean = Mean.from_options({"mean": mean}).is_free
        self.dynamics = VARMA(
            self.factors,
            p,
            q,
            mean=False,
            parametrization=parametrization,
            max_radius=max_radius,
            device=device,
            dtype=dtype,
        )
        self.p = self.dynamics.p
        self.q = self.dynamics.q
        self.metadata = {}
        ones = torch.ones(self.dim, device=device, dtype=dtype)
        loadings = self._first_loadings().to(ones)
        self._add("loadings", loadings, Affine(loadings))
        self._add("noise_scale", ones, Positive(ones))
        if self.noise_lags:
            link = Arranged(by_name(parametrization, max_radius), "diagonal", 1)
            self._add("noise_ar", ones.new_zeros(self.noise_lags, self.dim), link)
        if self._has_mean:
            self._add("mean", torch.zeros_like(ones), Affine(ones))
        make_portable(self)

    def _add(self, name: str, value: Tensor, link: ShapeGuard) -> None:
        self._parameters[name] = nn.Parameter(value)
        register_parametrization(self, name, link, unsafe=True)

    def _lacks(self, name: str) -> bool:
        sizes = self.__dict__
        lacking = {
            "noise_ar": sizes.get("noise_lags") == 0,
            "mean": sizes.get("_has_mean") is False,
        }
        return lacking.get(name, False)

    def _own_weights(self) -> list[str]:
        return [name for name in _OWN if not self._lacks(name)]

    def __getattr__(self, name: str) -> Any:
        if name in _OF_DYNAMICS:
            return getattr(self.dynamics, name)
        if self._lacks(name):
            return self._raw("cov").new_zeros((0, self.dim) if name == "noise_ar" else self.dim)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Convert an assigned coefficient to the model's dtype, and refuse one that it lacks."""
        if name in _OF_DYNAMICS:
            setattr(self.dynamics, name, value)
        elif self._lacks(name):
            value = as_tensor(name, value)
            if value.shape != getattr(self, name).shape or value.any():
                raise ValueError(f"This model has no {name}; build one that has to assign it.")
        elif name in _OWN and links_of(self, name):
            super().__setattr__(name, as_tensor(name, value).detach().to(self._raw("cov")))
        else:
            super().__setattr__(name, value)

    def _raw(self, name: str) -> Tensor:
        if name in _OF_DYNAMICS:
            return self.dynamics._raw(name)
        chain = links_of(self, name)
        return chain.original if chain else getattr(self, name)

    @property
    def _spec(self) -> Spec:
        """That of the factors."""
        return self.dynamics._spec

    def _input_width(self, argument: str) -> int:
        return 0

    def _first_loadings(self) -> Tensor:
        """They are drawn from a fixed seed, so that new models are alike, as for `VARMA`."""
        generator = torch.Generator().manual_seed(0)
        shape = (self.dim, self.factors)
        drawn = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        return drawn * (_FIRST_SHARE / self.factors) ** 0.5

    def _is_new(self) -> bool:
        """Whether no weight has been trained or assigned."""
        own = [self._raw(name) for name in ("noise_ar", "mean")] + [self.noise_scale - 1]
        is_unmoved = torch.allclose(
            self.loadings, self._first_loadings().to(self._raw("cov")), rtol=0.01
        )
        return is_unmoved and self.dynamics._is_new() and not any(x.any() for x in own)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Make the model as a new one is: nearly white noise of unit size."""
        self.dynamics.reset_parameters()
        if not is_materialised(self):
            return
        reset_buffers(self._modules.get("parametrizations") or nn.Module())
        self._raw("loadings").copy_(self._first_loadings())
        self._raw("noise_scale").fill_(0 if links_of(self, "noise_scale") else 1)
        for name in ("noise_ar", "mean"):
            self._raw(name).zero_()

    def _latent_model(self, from_rest: bool = False) -> LatentModel:
        """It reads each weight once, with autocast off, since none will be rounded."""
        system = self.dynamics._system()
        with no_autocast(system.cov.device):
            return LatentModel(
                ar=system.ar,
                ma=system.ma,
                cov=system.cov,
                loadings=self.loadings,
                noise_scale=self.noise_scale[None],
                noise_ar=self.noise_ar,
                mean=self.mean[None] if self._has_mean else None,
                from_rest=from_rest,
                squarings=system.squarings,
                batch=(),
                dtype=self._raw("cov").dtype,
            )

    def _config(self) -> dict[str, Any]:
        """The constructor's arguments, as values that load with `weights_only`."""
        shared = self.dynamics._config()
        own = {"dim": self.dim, "factors": self.factors, "noise_lags": self.noise_lags}
        kept = {name: shared[name] for name in ("p", "q", "parametrization", "max_radius")}
        return own | kept | {"mean": self._has_mean}

    def extra_repr(self) -> str:
        return f"dim={self.dim}, factors={self.factors}, noise_lags={self.noise_lags}"
