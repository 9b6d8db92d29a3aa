"""The text of a fit's summary."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from torchvarma._bijections.shrink import radius_without_wait
from torchvarma.analysis._summary import Summary
from torchvarma.estimation._results.uncertainty import MA_ON_CIRCLE, CoefficientSet, Uncertainty
from torchvarma.estimation._search.estimate import Estimate
from torchvarma.functional._estimates import default_names

Entry = tuple[str, str, str, tuple[int, ...]]
"""The equation, the term, the coefficient's name and its index."""


def entries(estimate: Estimate) -> Iterator[Entry]:
    """Every coefficient that is not zero by construction, equation by equation."""
    s, names, exog = estimate.problem.structure, estimate.sample.names, estimate.sample.exog
    inputs = (exog and exog.names) or default_names(s.exog_dim, "x")
    for i, equation in enumerate(names):
        if s.mean:
            yield equation, "mean", "mean", (i,)
        for k in range(s.trend):
            yield equation, "trend" + f"^{k + 1}" * (k > 0), "trend_coef", (i, k)
        for k in range(s.seasonal - 1):
            yield equation, f"season {k + 1}", "seasonal_coef", (i, k)
        for part, (order, _, space) in zip(("ar", "ma"), s.parts, strict=True):
            for lag, j in np.ndindex(order, s.dim):
                if space is None or space.mask[lag, i, j]:
                    yield equation, f"{part}{lag + 1} {names[j]}", part, (lag, i, j)
        for k, name in enumerate(inputs):
            yield equation, f"input {name}", "exog_coef", (i, k)
    for i, equation in enumerate(names):
        for j in range(i if s.diagonal else 0, i + 1):
            yield equation, f"cov {names[j]}", "cov", (i, j)


def _title(estimate: Estimate) -> str:
    s = estimate.problem.structure
    order = f"VARMA({s.p}, {s.q})" if s.q else f"VAR({s.p})"
    method = {"whittle": "Whittle"}.get(s.method, s.method)
    return (
        f"{order} of {s.dim} series, by {'penalised ' * (s.penalty is not None)}{method} "
        "maximum likelihood"
    )


def coefficient_rows(
    estimate: Estimate, values: CoefficientSet, errors: CoefficientSet
) -> list[tuple[str, str, float, float, float, float]]:
    """(equation, term, estimate, standard error, z, p-value) for one model."""
    arrays = [
        {key: x.numpy(force=True) for key, x in each._asdict().items()} for each in (values, errors)
    ]
    rows = []
    for equation, term, name, index in entries(estimate):
        value, error = (float(each[name][index]) for each in arrays)
        z = value / error if error > 0 else math.nan
        rows.append((equation, term, value, error, z, math.erfc(abs(z) / math.sqrt(2))))
    return rows


def lacking_errors(reason: str, some: str = "") -> str:
    advice = "Try lower orders, or sample_posterior."
    if reason == MA_ON_CIRCLE:
        return (
            f"Some standard errors do not exist{some}: {reason}. Those of the MA coefficients tied "
            f"to it are NaN, as are draws, bands and Wald tests; the others take it as known. "
            + advice
        )
    return f"Standard errors do not exist{some}, and are NaN: {reason.rstrip('.')}. {advice}"


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


def one_model(
    uncertainty: Uncertainty, index: int, criteria: Sequence[float], rows: Sequence[tuple]
) -> Summary:
    estimate, reason = uncertainty.estimate, uncertainty.reasons[index]
    if estimate.faults[index]:
        raise ValueError(f"That model was not fitted. {estimate.faults[index]}")
    kinds = dict(zip(estimate.sample.names, estimate.sample.transform.kinds, strict=True))
    series = ", ".join(
        name if kind == "none" else f"{kind}({name})" for name, kind in kinds.items()
    )
    axis = estimate.sample.y.axis
    span = ""
    if axis is not None and axis.is_dated:
        first, last = axis.labels[[estimate.sample.transform.rows_lost, -1]].astype(str)
        span = f", {first} to {last}"
    sizes = (float(radius_without_wait(lags[index])) for lags in (estimate.at.ar, -estimate.at.ma))
    facts = {
        "Series": series,
        "Rows": f"{int(estimate.problem.rows[index])}{span}",
        "Log-likelihood": f"{estimate.log_likelihood[index]:.3f}",
        "AIC, BIC, HQIC": ", ".join(f"{x:.3f}" for x in criteria),
        "Parameters": str(estimate.problem.structure.parameter_count),
        "AR, MA radius": ", ".join(f"{x:.4f}" for x in sizes),
        "Converged": "yes" if estimate.converged[index] else "no",
    }
    robust = "Sandwich standard errors." * (uncertainty.kind == "sandwich")
    notes = [
        estimate.message(index),
        lacking_errors(reason) if reason else robust,
    ]
    forms = ("#.4g", "#.3g", ".2f", ".3f")
    cells = [[f"{row[0]}: {row[1]}", *map(_number, row[2:], forms)] for row in rows]
    header = ("equation: term", "estimate", "std. error", "z", "P>|z|")
    return Summary._build(
        _title(estimate), list(facts.items()), header, cells, [n for n in notes if n]
    )


def overview(estimate: Estimate, shown: int = 30) -> Summary:
    count = len(estimate.faults)
    facts = [("Models", str(count)), ("Converged", str(estimate.converged.sum()))]
    rows = [
        (
            str(where),
            _number(estimate.log_likelihood[i], ".3f"),
            "yes" if estimate.converged[i] else "no",
        )
        for i, where in zip(range(shown), np.ndindex(estimate.sample.batch), strict=False)
    ]
    note = f"The first {shown} are shown. " * (count > shown) + "Call summary(index) for one model."
    return Summary._build(
        _title(estimate), facts, ("model", "log-likelihood", "converged"), rows, [note]
    )
