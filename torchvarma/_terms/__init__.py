"""The features of a model, one to a file, and the `Spec` that lists those of one model.

`VARMA`, `fit`, `auto_fit` and `sample_posterior` all describe their model by a `Spec`, and reach a
likelihood through `assemble`. docs/architecture.md says how to add a term.
"""

from torchvarma._checks import check_count
from torchvarma._terms.base import InputTerm, Named, Options, Rows, Term
from torchvarma._terms.calendar import SeasonalMeans, Trend
from torchvarma._terms.cointegration import Cointegration, ErrorCorrection
from torchvarma._terms.covariance import InnovationCovariance
from torchvarma._terms.differences import Differencing
from torchvarma._terms.exog import Exog
from torchvarma._terms.lags import Autoregression, MovingAverage
from torchvarma._terms.mean import Mean
from torchvarma._terms.regressors import Regressors
from torchvarma._terms.seasonal_factors import SeasonalFactors
from torchvarma._terms.spec import Spec, assemble, spec_of

__all__ = [
    "INPUTS",
    "NAME_KEYS",
    "ErrorCorrection",
    "Named",
    "Rows",
    "Spec",
    "assemble",
    "describe",
    "stored_options",
]

_AFTER_AR: tuple[type[Term], ...] = (
    MovingAverage,
    SeasonalFactors,
    Differencing,
    InnovationCovariance,
    Mean,
    Trend,
    SeasonalMeans,
    Regressors,
    Exog,
)
"""In the order of assembly, which is also that of the coefficients in a fit."""

INPUTS = {kind.argument: kind for kind in _AFTER_AR[::-1] if issubclass(kind, InputTerm)}
"""The terms whose columns the user passes, by the name of that argument."""

NAME_KEYS = {"y": "names"} | {name: f"{kind.stem}_names" for name, kind in INPUTS.items()}
"""Where a model's `metadata` keeps the names of each table's columns."""


def describe(options: Options) -> Spec:
    """The model that these arguments of `VARMA` ask for. Others among them are ignored."""
    dim = check_count("dim", options["dim"], 1)
    lags: type[Term] = (
        Autoregression if options.get("cointegration_rank") is None else Cointegration
    )
    spec = spec_of(dim, tuple([kind.from_options(options) for kind in (lags, *_AFTER_AR)]))
    for term in spec.present:
        term.check(spec)
    return spec


def stored_options(spec: Spec) -> dict[str, object]:
    """The inverse of `describe`, with an entry for every option."""
    return {"cointegration_rank": None} | spec.options()
