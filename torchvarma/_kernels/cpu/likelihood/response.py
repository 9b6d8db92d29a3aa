"""The MA filter's response H to the state before the sample: G = H'WH, and its adjoint.

The state has `order` blocks, which is more than q where the AR part is the longer. Its transition
F = [-ma | shifted identity] moves each further block up by one. So after `delay` rows the state
lies in the first q blocks, and the sums over powers need just that corner of F.

Write G(s, n) for the sum over n rows, of a state with s blocks. With T = [-ma | I], which takes
s + 1 blocks to s,

    G(s + 1, n) = T' G(s, n - 1) T,  plus W in its first block if n > 0.

That is G(s, n - 1) with a border above it and to its left. So G grows in place from its last
corner, and holds every earlier stage for the adjoint.
"""

from typing import NamedTuple

from torchvarma._kernels.cpu import instructions as op
from torchvarma._kernels.cpu.assembler import View
from torchvarma._kernels.cpu.doubling import Gramian, gramian, gramian_adjoint, raise_to
from torchvarma._kernels.cpu.likelihood.layout import Group


class Response(NamedTuple):
    gram: View
    """G."""
    corner: Gramian
    """Its last corner, over the rows after the delay."""


def fill_leap(group: Group) -> None:
    """F to the power of a stretch's length, which is the corner's power times each T in turn."""
    plan = group.plan
    m = plan.dim
    ma = group.model.ma
    group.leap[:] = 0
    top = group.leap[: len(group.ma_powers.first)]
    raise_to(group.ma_powers, plan.length - plan.delay, top[:, plan.delay * m :])
    for block in reversed(range(plan.delay)):
        rest = top[:, (block + 1) * m :]
        top[:, block * m : (block + 1) * m] -= rest[:, : len(ma)] @ ma


def _mask_beyond_sample(group: Group, rows: View) -> None:
    places = group.new(op.SPARE, 1)
    places[op.LENGTH : op.LENGTH + 1] += group.counts
    group.code.emit(op.MASK, b=places, out=rows)


def _row_as_matrix(rows: View, index: int, size: int) -> View:
    return rows[index : index + 1].reshaped(size)


def weigh_response(group: Group) -> Response:
    plan = group.plan
    m = plan.dim
    ma = group.model.ma
    corner = gramian(group.ma_powers, group.weight, (plan.stretches * plan.length).bit_length())
    if not plan.delay:
        return Response(corner.total, corner)
    weights = group.new(plan.delay, m * m)
    weights += group.weight.flat.repeated(plan.delay)
    _mask_beyond_sample(group, weights)
    gram = group.new(plan.order * m, plan.order * m)
    gram[plan.delay * m :, plan.delay * m :] += corner.total
    for block in reversed(range(plan.delay)):
        stage = gram[block * m :, block * m :]
        border = stage[:m, m:]
        border -= ma.T @ stage[m : m + len(ma), m:]
        stage[m:, :m] += border.T
        stage[:m, :m] += _row_as_matrix(weights, block, m)
        stage[:m, :m] -= border[:, : len(ma)] @ ma
    return Response(gram, corner)


def response_adjoint(group: Group, found: Response, d_gram: View) -> tuple[View, View]:
    """The gradients for `ma` and W, from a symmetric one for G, which is destroyed."""
    plan = group.plan
    m = plan.dim
    ma = group.model.ma
    d_ma = group.new(len(ma), m)
    d_weights = group.new(plan.delay, m * m)
    for block in range(plan.delay):
        stage = found.gram[block * m :, block * m :]
        d_stage = d_gram[block * m :, block * m :]
        d_first = d_stage[:m, :m]
        _row_as_matrix(d_weights, block, m)[:] += d_first
        d_ma -= stage[m : m + len(ma), :m] @ d_first
        # The border stands on both sides of the diagonal, so this is half of its gradient.
        d_border = d_stage[:m, m:]
        d_border[:, : len(ma)] -= 0.5 * d_first @ ma.T
        d_ma -= 2 * stage[m : m + len(ma), m:] @ d_border.T
        d_stage[m : m + len(ma), m:] -= ma @ d_border
        d_stage[m:, m : m + len(ma)] -= d_border.T @ ma.T
    d_corner = group.ma_powers.spare()
    d_corner[:] = d_gram[plan.delay * m :, plan.delay * m :]
    d_transition, d_source = gramian_adjoint(group.ma_powers, found.corner, d_corner)
    d_ma -= d_transition[: len(ma), :m]
    d_weight = group.new(m, m)
    d_weight += d_source[:m, :m]
    if plan.delay:
        _mask_beyond_sample(group, d_weights)
        d_weight.flat.repeated(plan.delay)[:] += d_weights
    return d_ma, d_weight
