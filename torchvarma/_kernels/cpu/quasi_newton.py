"""One pass of many BFGS searches, between two evaluations of their objective.

It is the twin of `estimation._search.optimizer`, which explains each rule.
"""

from typing import NamedTuple

import numpy as np

from torchvarma._kernels.cpu.jit import borrowing, helper, kernel
from torchvarma._kernels.cpu.native import address_of, pointer

Array = np.ndarray

VALUE, CONVERGED, STEPS, RUNNING, LENGTH, EARLIER, GOAL, PROMISE = range(8)
"""The columns of `facts`. LENGTH is that of the step that is being tried."""
FACTS = 8
POINT, GRADIENT, STEP, CHANGE, WORK = range(5)
"""The rows of each search's `vectors`."""
VECTORS = 5

_EPSILON = float(np.finfo(np.float64).eps)


class Rules(NamedTuple):
    armijo: float
    longest_step: float
    optimism: float
    promise: float
    stall: float


@helper
def _dot(a: int, b: int, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += pointer(a)[i] * pointer(b)[i]
    return total


@helper
def _add(scale: float, x: int, out: int, size: int) -> None:
    for i in range(size):
        pointer(out)[i] += scale * pointer(x)[i]


@helper
def _times_inverse(x: int, inverse: int, out: int, size: int) -> None:
    for i in range(size):
        pointer(out)[i] = 0.0
    for i in range(size):
        _add(pointer(x)[i], inverse + 8 * size * i, out, size)


@helper
def _judge(
    facts: int, vectors: int, inverse: int, size: int, value: float, gradient: int, armijo: float
) -> None:
    """Accept the trial point or not, choose the next length, and learn the curvature."""
    own = pointer(facts)
    row = 8 * size
    step = vectors + row * STEP
    change = vectors + row * CHANGE
    work = vectors + row * WORK
    check = value
    for i in range(size):
        check += pointer(gradient)[i]
    gain = own[VALUE] - value
    promised = own[LENGTH] * own[PROMISE]
    own[STEPS] += 1
    if not np.isfinite(check):
        own[LENGTH] *= 0.3
        return
    if not gain > armijo * promised:
        own[LENGTH] *= min(max(promised / (2 * (promised - gain)), 0.05), 0.5)
        return
    own[VALUE] = value
    _add(1.0, step, vectors + row * POINT, size)
    held = pointer(vectors + row * GRADIENT)
    for i in range(size):
        pointer(change)[i] = pointer(gradient)[i] - held[i]
        held[i] = pointer(gradient)[i]
    curvature = _dot(step, change, size)
    if not curvature > 1e-3 * promised:
        own[LENGTH] *= 3
        return
    own[LENGTH] = min(10 * own[LENGTH], 1.0)
    _times_inverse(change, inverse, work, size)
    half = (1 + _dot(change, work, size) / curvature) / 2
    for i in range(size):
        pointer(work)[i] = (half * pointer(step)[i] - pointer(work)[i]) / curvature
    for i in range(size):
        _add(pointer(step)[i], work, inverse + row * i, size)
        _add(pointer(work)[i], step, inverse + row * i, size)


@helper
def _propose(facts: int, vectors: int, inverse: int, size: int, longest_step: float) -> None:
    own = pointer(facts)
    gradient = vectors + 8 * size * GRADIENT
    step = vectors + 8 * size * STEP
    _times_inverse(gradient, inverse, step, size)
    own[PROMISE] = _dot(gradient, step, size)
    reach = 0.0
    for i in range(size):
        scale = max(abs(pointer(vectors)[size * POINT + i]), longest_step)
        reach = max(reach, abs(pointer(step)[i]) / scale)
    own[LENGTH] = min(own[LENGTH], 1 / reach)
    for i in range(size):
        pointer(step)[i] *= -own[LENGTH]


@helper
def _stop_if_done(facts: int, vectors: int, size: int, rules: Rules, test_stall: bool) -> None:
    own = pointer(facts)
    promise = own[PROMISE]
    least = rules.promise + 50 * _EPSILON * abs(own[VALUE])
    arrived = abs(promise) < least
    is_near = abs(promise) < 10 * rules.stall
    stuck = not own[LENGTH] * promise > least / 10
    if test_stall:
        stuck |= is_near and own[EARLIER] - own[VALUE] < rules.stall
        own[EARLIER] = own[VALUE]
    if arrived or stuck or own[VALUE] - rules.optimism * promise > own[GOAL]:
        own[RUNNING] = 0.0
        own[CONVERGED] = arrived or is_near
        step = vectors + 8 * size * STEP
        for i in range(size):
            arrived &= abs(pointer(step)[i]) < 1e-5
        if arrived:
            _add(1.0, step, vectors + 8 * size * POINT, size)


@borrowing
@kernel
def advance(
    start: int,
    stop: int,
    facts: Array,
    vectors: Array,
    inverses: Array,
    values: Array,
    gradients: Array,
    trials: Array,
    rules: tuple[float, float, float, float, float],
    has_tried: bool,
    test: bool,
    test_stall: bool,
) -> None:
    """Take in the `values` and `gradients` at the `trials`, and write the next trial points."""
    size = trials.shape[1]
    named = Rules(*rules)
    for search in range(start, stop):
        own = address_of(facts) + 8 * FACTS * search
        held = address_of(vectors) + 8 * VECTORS * size * search
        inverse = address_of(inverses) + 8 * size * size * search
        if facts[search, RUNNING]:
            if has_tried:
                gradient = address_of(gradients) + 8 * size * search
                _judge(own, held, inverse, size, values[search], gradient, named.armijo)
            _propose(own, held, inverse, size, named.longest_step)
            if test:
                _stop_if_done(own, held, size, named, test_stall)
        for i in range(size):
            step = vectors[search, STEP, i] if facts[search, RUNNING] else 0.0
            trials[search, i] = vectors[search, POINT, i] + step
