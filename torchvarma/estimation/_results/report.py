"""The text of a fit's summary."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from torchvarma._terms import Named, Spec
from torchvarma._terms.base import Entry, Labels
from torchvarma.analysis._summary import Summary
from torchvarma.estimation._results.uncertainty import MA_ON_CIRCLE, Uncertainty
from torchvarma.estimation._search.estimate import Estimate
from torchvarma.estimation._search.factors import PARTS, radius

_ROLE_ORDER = ("constant", "mean", "level", "ar", "ma", "drive")
"""The order of the coefficients within an equation."""


def entries(estimate: Estimate) -> Iterator[Entry]:
    """Every coefficient that is not fixed by construction, equation by equation."""
    structure = estimate.problem.structure
    spec = structure.spec
    labels = estimate.sample.column_names() | {"constant": (spec.lags.constant_name,)}
    masks: dict[str, np.ndarray] = {
        part: space.mask
        for part, space in zip(PARTS, structure.ordinary_spaces, strict=True)
        if space is not None
    }
    for row in range(spec.dim):
        for role in _ROLE_ORDER:
            for entry in _entries_in(spec, role, row, labels):
                if entry.name not in masks or masks[entry.name][entry.place]:
                    yield entry
    yield from spec.lags.further_entries(labels)
    for row in range(spec.dim):
        yield from _entries_in(spec, "cov", row, labels)


def _entries_in(spec: Spec, role: str, row: int, labels: Labels) -> Iterator[Entry]:
    for term, declared in spec.free:
        if declared.role == role:
            yield from term.entries(declared, row, labels)


def _title(estimate: Estimate) -> str:
    s = estimate.problem.structure
    p, q = s.orders
    order = f"VARMA({p}, {q})" if q else f"VAR({p})"
    if s.differences.factors or s.season.period:
        order = f"VARIMA({p}, {s.spec.options()['d']}, {q})"
    if s.season.period:
        order += "({}, {}, {})[{}]".format(*s.season)
    method = {"whittle": "Whittle"}.get(s.method, s.method)
    return (
        f"{order} of {s.dim} series{s.lags.title()}, by "
        f"{'penalised ' * (s.penalty is not None)}{method} maximum likelihood"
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
    span = estimate.sample.span(s.spec.rows_given)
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
