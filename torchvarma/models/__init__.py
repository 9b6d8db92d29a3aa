"""VAR and VARMA models as modules that hold their parameters."""

from torchvarma.models._polynomials import ErrorCorrection, Polynomials
from torchvarma.models._varma import VAR, VARMA, load

__all__ = ["VAR", "VARMA", "ErrorCorrection", "Polynomials", "load"]
