"""The likelihood's stages in order, and the call that runs them on a batch."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchvarma._kernels.cpu.assembler import Program, into_lanes
from torchvarma._kernels.cpu.likelihood import presample
from torchvarma._kernels.cpu.likelihood.layout import Group, Parts, Plan, make_plan
from torchvarma._kernels.cpu.likelihood.stretches import Stretches

Array = np.ndarray


def _prepare(group: Group, tolerant: bool) -> None:
    group.counts[:] = group.lengths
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
    gradient.terms[:] += sums.terms
    gradient.inputs[:] += sums.inputs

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
    whole_pass = one_product * (plan.p + plan.q + 2 + (plan.terms + plan.inputs) / plan.dim)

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
        with code.stage(plan.tiles, one_product), code.when_less(series.first_rows, group.reach):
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


class Series(NamedTuple):
    """Model b has the first lengths[b] rows of y[source[b]]. The arrays are contiguous."""

    y: Array
    source: Array
    lengths: Array
    design: Array = np.empty((1, 0, 0))
    """The terms and then the inputs, with a row for each row of y."""
    inputs: int = 0


class Likelihood:
    """Each model's log-likelihood of its series, for any number of calls.

    With `tolerant`, an MA root may lie just outside the circle, as in `_systems.likelihood.exact`.
    """

    def __init__(self, series: Series, p: int, q: int, *, exact: bool, tolerant: bool) -> None:
        _, steps, dim = series.y.shape
        models = len(series.source)
        terms = series.design.shape[2] - series.inputs
        self._plan = make_plan(models, steps, dim, p, q, terms, series.inputs, exact)
        self._tolerant = tolerant
        self._steps = steps
        self._data = series.y.reshape(1, -1)
        self._design = series.design.reshape(1, -1)
        lanes = self._plan.model_lanes
        if models == 1:
            self._places = np.array([[series.source[0] * steps, series.lengths[0], 0.0]])
            return
        places = np.empty((-(-models // lanes), 3, lanes))
        places[:, 0] = into_lanes(series.source * steps, lanes)
        places[:, 1] = into_lanes(series.lengths, lanes)
        places[:, 2] = range(0, lanes * steps, steps)
        self._places = places.reshape(len(places), 3 * lanes)

    def __call__(self, blocks: Array, gradient: bool = True, for_data: bool = False) -> Evaluation:
        """blocks[b] has the rows of model b's ar, ma, cov and mean, and one for each column.

        So has its gradient. The value is not finite for a model outside the domain.
        """
        models, height, dim = blocks.shape
        lanes = self._plan.model_lanes
        groups = len(self._places)
        deviances = np.empty((groups, lanes))
        gradients = np.empty((groups, height * dim * lanes))
        by_data = np.zeros((groups, lanes * self._steps * dim * for_data))
        inputs = (
            into_lanes(blocks, lanes),
            self._places,
            self._data,
            deviances,
            gradients,
            by_data,
            self._design,
        )
        _program(self._plan, self._tolerant, gradient, for_data).run(groups, inputs)
        if lanes > 1:
            gradients = gradients.reshape(groups, -1, lanes).swapaxes(1, 2)
        return Evaluation(
            -0.5 * deviances.ravel()[:models],
            gradients.reshape(-1, height, dim)[:models],
            by_data.reshape(-1, self._steps, dim)[:models] if for_data else by_data,
        )
