"""Estimators: maximum likelihood, linear formulas and Bayes."""

from torchvarma.estimation._bayes import sample_posterior
from torchvarma.estimation._fit import fit
from torchvarma.estimation._linear import LinearEstimate, least_squares, pseudo_true, yule_walker
from torchvarma.estimation._posterior import Posterior
from torchvarma.estimation._restrictions import LinearRestriction, Penalty
from torchvarma.estimation._result import FitResult
from torchvarma.estimation._selection import OrderSelection, select_order
from torchvarma.estimation._statsmodels import from_statsmodels
from torchvarma.estimation._uncertainty import CoefficientSet

__all__ = [
    "CoefficientSet",
    "FitResult",
    "LinearEstimate",
    "LinearRestriction",
    "OrderSelection",
    "Penalty",
    "Posterior",
    "fit",
    "from_statsmodels",
    "least_squares",
    "pseudo_true",
    "sample_posterior",
    "select_order",
    "yule_walker",
]
