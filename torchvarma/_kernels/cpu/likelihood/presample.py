"""The likelihood's small matrices: the noise, the MA filter, and the state before the sample.

Write D = -2 log L and W = cov^-1. The quadratic part of D is the minimum over u of

    (z - H u)' W (z - H u) + u' P^-1 u.

Its minimiser is u = P g, with g = (I + G P)^-1 b. There the derivative for u is zero, so the
gradient needs just the smoothed errors e = z - H u, the term -g g' for P, and the derivative of
log|I + P G|. That is carried back through the two doubling sums. A lane that is outside the
likelihood's domain gets a deviance of NaN, and goes on without harm to the others.
"""

from typing import NamedTuple

from torchvarma._kernels.cpu import instructions as op
from torchvarma._kernels.cpu.assembler import View
from torchvarma._kernels.cpu.doubling import Powers, lyapunov
from torchvarma._kernels.cpu.likelihood.layout import Group
from torchvarma._kernels.cpu.likelihood.response import (
    Response,
    fill_leap,
    response_adjoint,
    weigh_response,
)
from torchvarma._systems.likelihood import LARGEST_GROWTH
from torchvarma._systems.noise import LOG_2PI


def invert_noise(group: Group) -> None:
    """W, and the deviance's first term, T (m log 2 pi + log|cov|)."""
    m = group.plan.dim
    group.cov[:] = 0.5 * group.model.cov
    group.cov[:] += 0.5 * group.model.cov.T
    spare = group.new(m, m)
    spare += group.cov
    per_row = group.new(1, 1)
    per_row += m * LOG_2PI
    group.code.emit(op.INVERT, spare, per_row, group.weight, scale=1)
    group.code.emit(op.CHECK_COVARIANCE, group.model.cov, group.weight, per_row)
    group.deviance[:] = group.counts @ per_row


def _square_companion(
    group: Group, sign: int, lags: View, powers: Powers, rows: View, growth: float
) -> None:
    """The powers of [sign lags | shifted identity], for sums over this many rows."""
    m = group.plan.dim
    powers.first[:] = 0
    powers.first[: len(lags), :m] += sign * lags
    powers.first.diagonal(m)[:] += 1
    powers.fill(rows, growth)
    group.deviance[:] += powers.fact(op.FAULT)


def square_ma_filter(group: Group, tolerant: bool) -> None:
    after_delay = group.new(1, 1)
    after_delay += group.counts
    after_delay -= group.plan.delay
    growth = LARGEST_GROWTH * tolerant
    _square_companion(group, -1, group.model.ma, group.ma_powers, after_delay, growth)
    group.reach[:] = group.ma_powers.fact(op.REACH)
    group.reach[:] += group.plan.delay
    if group.plan.stretches > 1:
        fill_leap(group)


class Presample(NamedTuple):
    ar_powers: Powers
    gain: View
    """K = ar + ma."""
    shock: View
    """K cov."""
    prior: View
    """P."""
    response: Response
    inverse: View
    """(I + P G)^-1."""


def couple(group: Group) -> Presample:
    """P = F P F' + K cov K' for the AR part's transition F, and G = H'WH. Adds log|I + P G|."""
    plan = group.plan
    size = plan.order * plan.dim
    ar_powers = Powers.reserve(group.code, size, plan.model_lanes)
    _square_companion(group, 1, group.model.ar, ar_powers, group.counts, 0.0)
    gain = group.new(size, plan.dim)
    for lags in (group.model.ar, group.model.ma):
        gain[: len(lags)] += lags
    shock = group.new(size, plan.dim)
    shock += gain @ group.cov
    prior = group.new(size, size)
    prior += shock @ gain.T
    lyapunov(ar_powers, prior)

    response = weigh_response(group)
    coupling = group.new(size, size)
    coupling += prior @ response.gram
    coupling.diagonal()[:] += 1
    inverse = ar_powers.spare()
    group.code.emit(op.INVERT, coupling, group.deviance, inverse)
    return Presample(ar_powers, gain, shock, prior, response, inverse)


def solve_for_state(group: Group, found: Presample, b: View) -> View:
    """u, as a row, and g in the group. Adds u'g, which is u' P^-1 u."""
    g = group.surprise.flat
    g[:] = b @ found.inverse
    u = group.new(1, len(found.prior))
    u += g @ found.prior
    # One step of refinement, since a large P magnifies any error in g.
    rest = group.new(1, len(found.prior))
    rest += b
    rest -= g
    rest -= u @ found.response.gram
    g += rest @ found.inverse
    u[:] = g @ found.prior
    group.deviance[:] += u @ g.T
    return u


def _symmetric_product(group: Group, left: View, right: View) -> View:
    half = group.new(len(left), len(left))
    half += 0.5 * left @ right
    whole = group.new(len(left), len(left))
    whole += half
    whole += half.T
    return whole


def add_gradient(group: Group, found: Presample) -> None:
    """D has the gradients (I + P G)^-1 P for G, and G (I + P G)^-1 - g g' for P."""
    m = group.plan.dim
    gradient = group.gradient
    g = group.surprise.flat

    d_gram = _symmetric_product(group, found.inverse, found.prior)
    d_ma, d_weight = response_adjoint(group, found.response, d_gram)
    gradient.ma[:] -= 0.5 * d_ma
    weighed = group.new(m, m)
    weighed += group.weight @ d_weight
    gradient.cov[:] += 0.5 * weighed @ group.weight

    # The adjoint Lyapunov equation turns the gradient for P into Y, that for its source. Then K has
    # 2 Y K cov, F has 2 Y F P, and cov has K' Y K.
    dual = _symmetric_product(group, found.response.gram, found.inverse)
    dual -= g.T @ g
    lyapunov(found.ar_powers, dual, adjoint=True)
    pulled = group.new(len(dual), m)
    pulled += dual @ found.gain
    gradient.cov[:] -= 0.5 * found.gain.T @ pulled
    gradient.ma[:] -= dual[: len(gradient.ma)] @ found.shock
    found.shock[:] += found.ar_powers[0] @ found.prior[:, :m]
    gradient.ar[:] -= dual[: len(gradient.ar)] @ found.shock
