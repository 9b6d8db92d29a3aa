"""VAR and VARMA models that cannot go unstable, for PyTorch."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from torchvarma._compat.paths import forward_old_paths as _forward_old_paths
from torchvarma._warnings import (
    ConvergenceWarning,
    InferenceWarning,
    OutlierWarning,
    StabilityWarning,
)

if _TYPE_CHECKING:
    from torchvarma import (
        analysis,
        data,
        distributions,
        estimation,
        functional,
        lightning,
        nn,
        parametrizations,
    )
    from torchvarma.estimation import (
        FactorFitResult,
        FitResult,
        LinearRestriction,
        auto_fit,
        fit,
        fit_copula,
        fit_factors,
        initialize,
        sample_posterior,
        select_order,
    )
    from torchvarma.functional import Forecast
    from torchvarma.models import VAR, VARMA, FactorVARMA, load

__version__ = "0.1.0"

_forward_old_paths()

__all__ = [
    "VAR",
    "VARMA",
    "ConvergenceWarning",
    "FactorFitResult",
    "FactorVARMA",
    "FitResult",
    "Forecast",
    "InferenceWarning",
    "LinearRestriction",
    "OutlierWarning",
    "StabilityWarning",
    "analysis",
    "auto_fit",
    "data",
    "distributions",
    "estimation",
    "fit",
    "fit_copula",
    "fit_factors",
    "functional",
    "initialize",
    "lightning",
    "load",
    "nn",
    "parametrizations",
    "sample_posterior",
    "select_order",
]


_PACKAGES = (
    "analysis",
    "data",
    "distributions",
    "estimation",
    "functional",
    "lightning",
    "models",
    "nn",
    "parametrizations",
)
_HOMES = {"Forecast": "functional"} | dict.fromkeys(
    ["FactorVARMA", "VAR", "VARMA", "load"], "models"
)


def __getattr__(name: str) -> object:
    """Import each part on first use, so that `torchvarma --help` does not wait for torch."""
    if name in _PACKAGES:
        return _import_module(f"torchvarma.{name}")
    if name in __all__:
        home = _import_module(f"torchvarma.{_HOMES.get(name, 'estimation')}")
        return globals().setdefault(name, getattr(home, name))
    raise AttributeError(f"module 'torchvarma' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
