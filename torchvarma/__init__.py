"""VAR and VARMA models that cannot go unstable, for PyTorch."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from torchvarma import distributions, functional, parametrizations
from torchvarma._moved import forward_old_paths as _forward_old_paths
from torchvarma._warnings import (
    ConvergenceWarning,
    InferenceWarning,
    OutlierWarning,
    StabilityWarning,
)
from torchvarma.functional import Forecast
from torchvarma.models import VAR, VARMA, load

if _TYPE_CHECKING:
    from torchvarma import analysis, data, estimation, lightning, nn
    from torchvarma.estimation import (
        FitResult,
        LinearRestriction,
        fit,
        sample_posterior,
        select_order,
    )

__version__ = "0.1.0"

_forward_old_paths()

__all__ = [
    "VAR",
    "VARMA",
    "ConvergenceWarning",
    "FitResult",
    "Forecast",
    "InferenceWarning",
    "LinearRestriction",
    "OutlierWarning",
    "StabilityWarning",
    "analysis",
    "data",
    "distributions",
    "estimation",
    "fit",
    "functional",
    "lightning",
    "load",
    "nn",
    "parametrizations",
    "sample_posterior",
    "select_order",
]


def __getattr__(name: str) -> object:
    """Import the heavier packages on first use."""
    if name in ("analysis", "data", "estimation", "lightning", "nn"):
        return _import_module(f"torchvarma.{name}")
    if name in __all__:
        return getattr(_import_module("torchvarma.estimation"), name)
    raise AttributeError(f"module 'torchvarma' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
