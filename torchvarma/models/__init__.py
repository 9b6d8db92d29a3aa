"""VAR, VARMA and factor models as modules that hold their parameters."""

from torchvarma._terms import ErrorCorrection
from torchvarma.models._factor_varma import FactorVARMA
from torchvarma.models._loading import load
from torchvarma.models._varma import VAR, VARMA, Polynomials

__all__ = ["VAR", "VARMA", "ErrorCorrection", "FactorVARMA", "Polynomials", "load"]
