"""From free matrices to stable coefficients, as programs of `_systems.algebra`.

All four charts share one lattice. Its inputs are gains B_j, which say how much variance lag j
explains: the prediction error of order j - 1 has variance C_{j-1} = C_j + B_j B_j', and C_p is the
innovation covariance. Any gains give a stable polynomial. A chart says how raw weights become
gains, and which square root normalises the backward prediction error.

- VQ (Roy, McElroy and Linton 2019) takes B_j = V_j^(1/2) Q_j, or B_j itself.
- PACF (Ansley and Kohn 1986) takes B_j = C_j^(1/2) A_j, with P_j = (I + A_j A_j')^(-1/2) A_j.

Roots are carried as factors, so no covariance is ever formed by subtraction.
"""

from dataclasses import dataclass
from typing import Literal

from torchvarma._bijections.limits import (
    LARGEST_RAW,
    Limits,
    cap_factor,
    guard_factor,
    scale_radius,
)
from torchvarma._systems.algebra import Algebra, Value, cayley, gram_root, polar, symmetrised

Chart = Literal["free", "cayley", "cholesky", "symmetric"]

CAYLEY_RIDGE = 1e-14
"""The share of its trace that is added to V, to keep its root smooth however extreme l and d."""


@dataclass(unsafe_hash=True)  # not frozen: torch 2.7's compiler loses a frozen class's fields
class StableMap:
    """A program from raw weights (..., p, m, m) to coefficients.

    A second input, if any, is the reflections (..., p, 1, 1) for the Cayley chart, and for the
    others a Cholesky factor (..., 1, m, m) of the innovation covariance, which is otherwise I.
    Without `limits` the map is exact everywhere, and stable in exact arithmetic alone.
    """

    chart: Chart = "cholesky"  # with no default, that compiler cannot hash a half-built one
    limits: Limits | None = None
    max_radius: float = 1.0

    def __call__(self, ops: Algebra, raw: Value, extra: Value = None) -> Value:
        lags = raw.shape[-3]
        dim = raw.shape[-1]
        limit = None if self.limits is None else dim * self.limits.variance
        base = ops.eye(dim)
        if limit is not None:
            raw = ops.bounded(raw, LARGEST_RAW)
        if self.chart == "cayley":
            raw = cayley_gains(ops, raw, extra)
        elif extra is not None:
            base = extra[..., 0, :, :]
        if lags == 1 and self.chart in ("free", "cholesky") and extra is None and self.limits:
            row, root = _one_lag(ops, raw.squeeze(-3), base, self.limits)
        else:
            gains, roots = _gains(ops, raw, base, self.chart, limit)
            row = _lattice(ops, gains, roots, self.chart)
            root = roots[0]
        ar = row.reshape(*row.shape[:-1], lags, dim).transpose(-3, -2)
        if self.limits is None:
            return ar
        variance = ops.sum_of_squares(root)
        if extra is not None and self.chart != "cayley":
            variance = variance * ops.sum_of_squares(ops.solve_lower(base, ops.eye(dim)))
        guard = guard_factor(ops, ops.sum_of_squares(row), variance, lags, self.limits)
        return scale_radius(ops, ar, guard if self.max_radius == 1 else guard * self.max_radius)


def _one_lag(ops: Algebra, gain: Value, eye: Value, limits: Limits) -> tuple[Value, Value]:
    """ar = B L^-1 and L, where L L' = I + B B'. The lattice gives the same, with more work."""
    gain = gain * cap_factor(ops, gain, gain.shape[-1] * limits.variance)
    # The cap bounds the condition number. Under float32's, one factoring is accurate enough.
    once = limits.variance <= 1e4
    root = ops.cholesky(gain @ gain.mT + eye) if once else gram_root(ops, eye, gain)
    return ops.divide_by_lower(gain, root), root


def cayley_gains(ops: Algebra, raw: Value, reflections: Value) -> Value:
    """V^(1/2) Q by the paper's (3.12) and (3.13): l below the diagonal, d on it, s' above it."""
    dim = raw.shape[-1]
    eye = ops.eye(dim)
    d = (ops.zeros(1, dim) + 1.0) @ (raw * eye)
    factor = (raw.tril(-1) + eye) * (d.clamp(min=-80.0, max=60.0) * 0.5).exp()
    ridge = (ops.sum_of_squares(factor) * CAYLEY_RIDGE) ** 0.5
    s = raw.mT.tril(-1).clamp(min=-1e8, max=1e8)
    half = cayley(ops, s - s.mT)
    mirror = eye - reflections * (eye[:, :1] @ eye[:1] * 2.0)
    return symmetrised(ops, gram_root(ops, factor, eye * ridge)) @ mirror @ half @ half


def _gains(
    ops: Algebra, raw: Value, base: Value, chart: Chart, limit: float | None
) -> tuple[list[Value], list[Value]]:
    """B_1, ..., B_p, and the Cholesky factors of C_0, ..., C_p."""
    dim = raw.shape[-1]
    if limit is not None and chart != "cholesky":
        raw = raw * cap_factor(ops, raw, limit if chart != "symmetric" else 100 * limit)
    if chart == "symmetric":
        inverse = ops.solve_lower(gram_root(ops, ops.eye(dim), raw), ops.eye(dim))
        complements = symmetrised(ops, inverse.mT).unbind(-3)  # (I - P P')^(1/2)
    gains = []
    roots = [base]
    for lag, gain in reversed(list(enumerate(raw.unbind(-3)))):
        if chart == "symmetric":
            # The rotation turns the Cholesky root into the one that the symmetric roots imply.
            gain = polar(ops, roots[-1].mT @ complements[lag]) @ gain
        if chart in ("cholesky", "symmetric"):
            gain = roots[-1] @ gain
            if limit is not None:
                gain = gain * cap_factor(ops, gain, limit)
        gains.append(gain)
        roots.append(gram_root(ops, roots[-1], gain))
    return gains[::-1], roots[::-1]


def backward_root(ops: Algebra, a: Value, *, upper: bool) -> Value:
    """A triangular K with K K' = I + A'A."""
    eye = ops.eye(a.shape[-1])
    return gram_root(ops, eye, a.mT.flip(-2)).flip(-2, -1) if upper else gram_root(ops, eye, a.mT)


def _lattice(ops: Algebra, gains: list[Value], roots: list[Value], chart: Chart) -> Value:
    """[ar_1 ... ar_p], by Whittle's recursion on the forward and normalised backward errors."""
    dim = gains[0].shape[-1]
    lags = len(gains)
    eye = ops.eye(dim)
    zero = ops.zeros(dim, dim)
    if lags > 1:
        a = ops.solve_lower(ops.stack(roots[1:-1]), ops.stack(gains[:-1]))
        normalisers = backward_root(ops, a, upper=chart == "cholesky").unbind(-3)
    negated = eye * -1.0  # the forward error's polynomial, with the sign of `ar`
    backward = ops.solve_lower(roots[0], eye)
    for lag, gain in enumerate(gains):
        if chart == "symmetric":
            backward = polar(ops, backward[..., -dim:]).mT @ backward
        previous = ops.join([negated, zero])
        backward = ops.join([zero, backward])
        negated = previous + gain @ backward
        if lag + 1 < lags:
            pacf = ops.solve_lower(roots[lag], gain)
            backward = backward + pacf.mT @ ops.solve_lower(roots[lag], previous)
            backward = normalisers[lag].mT @ backward
    return negated[..., dim:]
