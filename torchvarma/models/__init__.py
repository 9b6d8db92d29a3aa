"""VAR and VARMA models as modules that hold their parameters."""

from torchvarma._terms import ErrorCorrection
from torchvarma.models._varma import VAR, VARMA, Polynomials, load

__all__ = ["VAR", "VARMA", "ErrorCorrection", "Polynomials", "load"]
