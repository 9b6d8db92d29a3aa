"""The likelihood's stages in order, and the call that runs them on a batch."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchvarma._kernels.cpu import instructions as op
from torchvarma._kernels.cpu.assembler import Program
from torchvarma._kernels.cpu.likelihood import presample
from torchvarma._kernels.cpu.likelihood.layout import Group, Parts, Plan, make_plan
from torchvarma._kernels.cpu.likelihood.stretches import Stretches

Array = np.ndarray


def _prepare(group: Group, tolerant: bool) -> None:
    group.counts[:] = group.series[op.LENGTH : op.LENGTH + 1]
    group.counts[:] -= group.plan.given
    group.gradient.whole[:] = 0
    presample.invert_noise(group)
    presample.square_ma_filter(group, tolerant)
    group.taps.whole[:] = group.model.whole
    group.taps.cov[:] = group.weight


def _finish_gradient(group: Group, sums: Parts) -> None:
    m = group.plan.dim
    gradient = group.gradient
    gradient.ar[:] += sums.ar
    gradient.ma[:] += sums.ma

    # For cov it is (W S W - T W) / 2, where S is the sum of the errors' squares.
    weighed = group.new(m, m)
    weighed += sums.cov @ group.weight
    gradient.cov[:] += 0.5 * group.weight @ weighed
    gradient.cov.flat[:] -= 0.5 * group.counts @ group.weight.flat

    # The mean enters row t through each lag that is in the sample. The first rows of dual are g.
    gradient.mean[:] += sums.mean
    for j in range(group.plan.p):
        if group.plan.exact:
            sums.mean[:] -= group.surprise[j : j + 1]
        gradient.mean[:] -= sums.mean @ group.model.ar.block(j)


@lru_cache(maxsize=128)
def _program(plan: Plan, tolerant: bool, gradient: bool, data_gradient: bool) -> Program:
    group = Group.lay_out(plan)
    code = group.code
    series = Stretches(group)
    is_cut = plan.stretches > 1
    one_product = plan.length * plan.dim * (plan.dim + 12)
    whole_pass = one_product * (plan.p + plan.q + 2)

    with code.stage():
        _prepare(group, tolerant)

    # z, the data filtered from rest; and b = H'Wz, the state that leaves its backward pass.
    with code.stage(plan.tiles, whole_pass):
        series.filter_from_rest()
    with code.stage():
        series.join_forward()
    with code.stage(plan.tiles, one_product):
        if is_cut:
            series.add_response()
        series.mask()
        if plan.exact or (is_cut and gradient):
            series.project()

    # The state u before the sample, and the smoothed errors e = z - H u.
    if plan.exact:
        with code.stage():
            found = presample.couple(group)
            u = presample.solve_for_state(group, found, series.join_backward())
            if gradient:
                presample.add_gradient(group, found)
            against = group.new(1, len(found.prior))
            against -= u
            series.join_forward(against)
        reach = group.ma_powers.fact(op.REACH)
        with code.stage(plan.tiles, one_product), code.when_less(series.first_rows, reach):
            series.add_response()
            series.mask()
            if is_cut and gradient:
                series.project()

    with code.stage():
        series.join_backward()
    with code.stage(plan.tiles, whole_pass):
        series.sum_squares()
        if gradient:
            series.sum_gradient(data_gradient)
    with code.stage():
        sums = series.total()
        group.deviance[:] += sums.cov.flat @ group.weight.flat.T
        if gradient:
            _finish_gradient(group, sums)
    if data_gradient:
        with code.stage(plan.tiles):
            series.store_data_gradient()
    return code.finish((plan.order * plan.dim) ** 3 * (300 if plan.model_lanes > 1 else 30) + 2e4)


class Evaluation(NamedTuple):
    """A gradient that was not asked for has no meaning."""

    value: Array
    gradient: Array
    data_gradient: Array


def _into_lanes(rows: Array, lanes: int) -> Array:
    """One row for each group. Lanes past the batch's end repeat its last model."""
    if lanes == 1:
        return rows.reshape(len(rows), -1)
    models = np.minimum(np.arange(-(-len(rows) // lanes) * lanes), len(rows) - 1)
    grouped = rows[models].reshape(len(models) // lanes, lanes, -1)
    return np.ascontiguousarray(grouped.swapaxes(1, 2)).reshape(len(grouped), -1)


def evaluate(
    y: Array,
    source: Array,
    lengths: Array,
    blocks: Array,
    p: int,
    *,
    exact: bool = True,
    tolerant: bool = False,
    gradient: bool = True,
    data_gradient: bool = False,
) -> Evaluation:
    """Model b's log-likelihood of the first lengths[b] rows of y[source[b]], and its gradients.

    blocks[b] has the rows of the model's ar, ma, cov and mean, and so has its gradient. The value
    is not finite for a model outside the domain. With `tolerant`, an MA root may lie just outside
    the circle, as in `_systems.likelihood.exact`. All arrays are contiguous.
    """
    models, height, m = blocks.shape
    steps = y.shape[1]
    if models == 0:
        return Evaluation(np.empty(0), blocks, np.empty((0, steps, m)))
    plan = make_plan(models, steps, m, p, (height - 1) // m - 1 - p, exact)
    lanes = plan.model_lanes
    groups = -(-models // lanes)

    series = np.zeros((models, 3))
    series[:, op.ORIGIN] = source * (steps * m)
    series[:, op.LENGTH] = lengths
    series = _into_lanes(series, lanes)
    if data_gradient:
        series[:, 2 * lanes :] = np.arange(lanes) * (steps * m)
    deviances = np.empty((groups, lanes))
    gradients = np.empty((groups, height * m * lanes))
    by_data = np.zeros((groups, lanes * steps * m * data_gradient))
    inputs = (_into_lanes(blocks, lanes), series, y.reshape(1, -1), deviances, gradients, by_data)
    _program(plan, tolerant, gradient, data_gradient).run(groups, inputs)

    if lanes > 1:
        gradients = gradients.reshape(groups, -1, lanes).swapaxes(1, 2)
    return Evaluation(
        -0.5 * deviances.ravel()[:models],
        gradients.reshape(-1, height, m)[:models],
        by_data.reshape(-1, steps, m)[:models],
    )
