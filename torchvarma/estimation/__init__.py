"""Estimators: maximum likelihood, linear formulas and Bayes."""

from torchvarma.estimation._auto.result import AutoFitResult
from torchvarma.estimation._auto_fit import auto_fit
from torchvarma.estimation._bayes.posterior import Posterior
from torchvarma.estimation._bayes.sampling import sample_posterior
from torchvarma.estimation._copula.result import Copula
from torchvarma.estimation._factors.result import FactorFitResult
from torchvarma.estimation._fit import fit
from torchvarma.estimation._fit_copula import fit_copula
from torchvarma.estimation._fit_factors import fit_factors
from torchvarma.estimation._initialize import initialize
from torchvarma.estimation._linear import LinearEstimate, least_squares, pseudo_true, yule_walker
from torchvarma.estimation._problem.restrictions import LinearRestriction, Penalty
from torchvarma.estimation._results.coefficients import CoefficientSet
from torchvarma.estimation._results.result import FitResult
from torchvarma.estimation._selection import OrderSelection, select_order
from torchvarma.estimation._statsmodels import from_statsmodels

__all__ = [
    "AutoFitResult",
    "CoefficientSet",
    "Copula",
    "FactorFitResult",
    "FitResult",
    "LinearEstimate",
    "LinearRestriction",
    "OrderSelection",
    "Penalty",
    "Posterior",
    "auto_fit",
    "fit",
    "fit_copula",
    "fit_factors",
    "from_statsmodels",
    "initialize",
    "least_squares",
    "pseudo_true",
    "sample_posterior",
    "select_order",
    "yule_walker",
]
