"""Models from statsmodels' fitted results. statsmodels itself is not imported."""

from typing import Any

import numpy as np

from torchvarma.models import VARMA


def from_statsmodels(result: Any) -> VARMA:
    """The model of a fitted `VARMAX` or `VAR`, with its intercept turned into a mean.

    The trend must be "n" or "c". Without inputs, the model has the same exact likelihood.

    Raises:
        ValueError: For what has no counterpart here, or a fit that is unstable or not invertible.
    """
    source = result.model
    if hasattr(source, "k_ma"):
        trend = source.trend
        names = source.endog_names
        dim = source.k_endog
        if source.measurement_error:
            raise ValueError(
                "A VARMAX with measurement error has no counterpart; refit without it."
            )
        params = np.asarray(result.params)
        named = source.param_names
        source.update(params)
        ar = result.coefficient_matrices_var
        ma = result.coefficient_matrices_vma
        cov = source["state_cov"]
        intercept = params[[name.startswith("intercept.") for name in named]]
        inputs = params[[name.startswith("beta.") for name in named]].reshape(dim, -1)
    elif hasattr(result, "coefs_exog"):
        trend = result.trend
        names = result.names
        dim = result.neqs
        ar = result.coefs
        ma = None
        cov = result.sigma_u_mle
        intercept = np.asarray(result.intercept)
        inputs = result.coefs_exog[:, result.k_trend :]
    else:
        raise ValueError(
            f"Expected the result of VARMAX.fit or VAR.fit, got {type(result).__name__}."
        )
    if not isinstance(trend, str) or trend not in ("n", "c"):
        raise ValueError(f"trend={trend!r} is not converted; refit with torchvarma.fit(trend=1).")
    mean = None
    if trend == "c":
        mean = np.linalg.lstsq(np.eye(dim) - (0 if ar is None else ar.sum(0)), intercept)[0]
    parts: Any = (ar, ma, np.array(cov).reshape(dim, dim), mean)
    model = VARMA.from_coefficients(*parts, exog_coef=inputs if inputs.size else None)
    if hasattr(source.data.orig_endog, "columns"):
        model.metadata["names"] = [str(name) for name in np.atleast_1d(names)]
    if hasattr(source.data.orig_exog, "columns"):
        model.metadata["exog_names"] = [str(name) for name in source.data.orig_exog.columns]
    return model
