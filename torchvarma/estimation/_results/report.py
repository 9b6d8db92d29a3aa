"""The text of a fit's summary."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from torchvarma._seasons import effect_names
from torchvarma.analysis._summary import Summary
from torchvarma.estimation._results.uncertainty import MA_ON_CIRCLE, Uncertainty
from torchvarma.estimation._search.estimate import Estimate
from torchvarma.estimation._search.factors import PARTS, radius
from torchvarma.estimation._search.units import Named
from torchvarma.functional._estimates import default_names

Entry = tuple[str, str, str, tuple[int, ...]]
"""The equation, the term, the coefficient's name and its index."""


def _of_equation(estimate: Estimate, i: int) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    s = estimate.problem.structure
    sample = estimate.sample
    if s.mean:
        constant = "mean" if s.rank is None else "intercept"
        yield constant, constant, (i,)
    for k in range(s.trend):
        yield "trend" + f"^{k + 1}" * (k > 0), "trend_coef", (i, k)
    for k, effect in enumerate(effect_names(s.seasonal)):
        yield effect, "seasonal_coef", (i, k)
    regressors = sample.regressors and sample.regressors.names
    for k, name in enumerate(regressors or default_names(s.regressor_dim, "z")):
        yield f"regressor {name}", "regressor_coef", (i, k)
    for k in range(s.rank or 0):
        yield f"loading {k + 1}", "loadings", (i, k)
    for part, (order, _, space), ordinary in zip(PARTS, s.parts, s.orders, strict=True):
        for lag, j in np.ndindex(order, s.dim):
            series = sample.names[j]
            if part == "ar" and s.rank is not None:
                if lag:
                    yield f"change{lag} {series}", "short_run", (lag - 1, i, j)
            elif lag >= ordinary:
                cycle = lag - ordinary
                yield f"seasonal {part}{cycle + 1} {series}", f"seasonal_{part}", (cycle, i, j)
            elif space is None or space.mask[lag, i, j]:
                yield f"{part}{lag + 1} {series}", part, (lag, i, j)
    for k, name in enumerate((sample.exog and sample.exog.names) or default_names(s.exog_dim, "x")):
        yield f"input {name}", "exog_coef", (i, k)


def entries(estimate: Estimate) -> Iterator[Entry]:
    """Every coefficient that is not fixed by construction, equation by equation."""
    s = estimate.problem.structure
    names = estimate.sample.names
    for i, equation in enumerate(names):
        for entry in _of_equation(estimate, i):
            yield equation, *entry
    for k in range(s.rank or 0):
        for i in range(s.rank or 0, s.dim):
            yield f"relation {k + 1} ({names[k]})", names[i], "cointegrating_vectors", (i, k)
    for i, equation in enumerate(names):
        for j in range(i if s.diagonal else 0, i + 1):
            yield equation, f"cov {names[j]}", "cov", (i, j)


def _title(estimate: Estimate) -> str:
    s = estimate.problem.structure
    p, q = s.orders
    order = f"VARMA({p}, {q})" if q else f"VAR({p})"
    if s.d or s.season.period:
        order = f"VARIMA({p}, {s.d}, {q})"
    if s.season.period:
        order += "({}, {}, {})[{}]".format(*s.season)
    rank = "" if s.rank is None else f" with cointegration rank {s.rank}"
    method = {"whittle": "Whittle"}.get(s.method, s.method)
    return (
        f"{order} of {s.dim} series{rank}, by {'penalised ' * (s.penalty is not None)}{method} "
        "maximum likelihood"
    )


def coefficient_rows(
    estimate: Estimate, values: Named, errors: Named
) -> list[tuple[str, str, float, float, float, float]]:
    """(equation, term, estimate, standard error, z, p-value) for one model."""
    arrays = [{key: x.numpy(force=True) for key, x in each.items()} for each in (values, errors)]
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
    estimate = uncertainty.estimate
    reason = uncertainty.reasons[index]
    if estimate.faults[index]:
        raise ValueError(f"That model was not fitted. {estimate.faults[index]}")
    kinds = dict(zip(estimate.sample.names, estimate.sample.transform.kinds, strict=True))
    series = ", ".join(
        name if kind == "none" else f"{kind}({name})" for name, kind in kinds.items()
    )
    s = estimate.problem.structure
    axis = estimate.sample.y.axis
    span = ""
    if axis is not None and axis.is_dated:
        lost = estimate.sample.transform.rows_lost + s.differences.degree + (s.rank is not None)
        first, last = axis.labels[[lost, -1]].astype(str)
        span = f", {first} to {last}"
    sizes = (float(radius(s, part, getattr(estimate.at, part)[index])) for part in PARTS)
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
