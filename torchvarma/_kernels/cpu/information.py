"""The filter of `_systems.information` and its adjoint, as programs for `machine`.

A state's covariance and its S means lie side by side, as [P | a], so that one product moves both.

For the adjoint, write C = P+[:, :d], x = a+[:d] and L = I - C [J 0]. An update's differentials are

    dP+ = L dP L' - C dJ C',        da+ = L da + L dP[:, :d] b + C (dh - dJ x),
    d log normaliser = b' da_d + tr((b b' - G) dP_d) / 2 + x' dh - tr((C_d + x x') dJ) / 2.

Each row of each sequence has a weight w, which is the gradient for its log normaliser.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchvarma._kernels.cpu import instructions as op
from torchvarma._kernels.cpu.assembler import Assembler, Count, Program, View, into_lanes
from torchvarma._kernels.cpu.lanes import WIDTH

Array = np.ndarray

_LARGEST_STATE_IN_LANES = 20
"""Past this, BLAS fills the vector units better than lanes of models do."""


class Sizes(NamedTuple):
    state: int
    observed: int
    columns: int
    lanes: int

    @classmethod
    def of(cls, models: int, state: int, observed: int, columns: int) -> "Sizes":
        suits_lanes = models >= max(4, state // 2) and state <= _LARGEST_STATE_IN_LANES
        return cls(state, observed, columns, WIDTH if suits_lanes else 1)

    @property
    def row_work(self) -> float:
        return (4 * self.state**2 * (self.state + self.columns) + 2e3) * min(self.lanes, 4)


class _Record(NamedTuple):
    """What the filter keeps of a row: slices of one matrix, which is n + S wide."""

    updated: slice
    """[P+ | a+]."""
    solved: slice
    """G in the first d columns, and b in the last S."""
    height: int

    @classmethod
    def of(cls, sizes: Sizes) -> "_Record":
        height = sizes.state + sizes.observed
        return cls(slice(sizes.state), slice(sizes.state, height), height)


def _prior_views(code: Assembler, number: int, sizes: Sizes) -> list[View]:
    first = code.input(number, sizes.state, sizes.state, sizes.lanes)
    return [first.stacked(index) for index in range(3)]


@lru_cache(maxsize=64)
def _filter_program(sizes: Sizes) -> Program:
    n, d, columns, lanes = sizes
    code = Assembler()
    layout = _Record.of(sizes)
    row = Count()
    transition, noise, first_cov = _prior_views(code, 1, sizes)
    precision = code.input(2, d, d, lanes).stacked(row)
    shift = code.input(3, d, columns, lanes).stacked(row)
    record = code.input(4, layout.height, n + columns, lanes).stacked(row)
    kept_mean = code.input(5, d, columns, lanes).stacked(row)
    log_det = code.input(6, 1, 1, lanes).stacked(row)
    updated = record[layout.updated]
    solved = record[layout.solved]
    with code.stage():
        state = code.new(n, n + columns, lanes)
        state[:, :n] += first_cov
        error = code.empty(d, columns, lanes)
        coupling, inverse = (code.empty(d, d, lanes) for _ in range(2))
        step = code.empty(d, n, lanes)
        moved = code.empty(n, n, lanes)
        with code.loop(code.input(0, 1, 1, 1)):
            kept_mean += state[:d, n:]
            coupling[:] = precision @ state[:d, :d]
            coupling.diagonal()[:] += 1
            code.emit(op.INVERT, coupling, log_det, inverse)
            error[:] = shift
            error -= precision @ state[:d, n:]
            solved[:, :d] += inverse @ precision
            solved[:, n:] += inverse @ error
            step[:] = solved[:, :d] @ state[:d, :n]
            updated += state
            updated[:, :n] -= state[:, :d] @ step
            updated[:, n:] += state[:, :d] @ solved[:, n:]
            moved[:] = transition @ updated[:, :n]
            state[:] = 0
            state[:, :n] += noise
            state[:, :n] += moved @ transition.T
            state[:, n:] += transition @ updated[:, n:]
    return code.finish(0.0)


@lru_cache(maxsize=64)
def _adjoint_program(sizes: Sizes) -> Program:
    """`by_row` has [gradient for J | gradient for h], which begin as [-w C_d / 2 | w x].

    `direct` has [-w G / 2 | w b], where the scalar w is summed over the sequences.
    """
    n, d, columns, lanes = sizes
    code = Assembler()
    layout = _Record.of(sizes)
    row = Count()
    transition = _prior_views(code, 1, sizes)[0]
    precision = code.input(2, d, d, lanes).stacked(row)
    direct = code.input(3, d, d + columns, lanes).stacked(row)
    record = code.input(4, layout.height, n + columns, lanes).stacked(row)
    by_row = code.input(5, d, d + columns, lanes).stacked(row)
    by_transition, by_noise, by_first_cov = _prior_views(code, 6, sizes)
    updated = record[layout.updated]
    leading = updated[:, :d]
    innovation = record[layout.solved][:, n:]
    with code.stage():
        dual = code.new(n, n + columns, lanes)
        pulled = code.empty(n, n + columns, lanes)
        through_gain = code.empty(d, n + columns, lanes)
        half = code.empty(n, d, lanes)
        with code.loop(code.input(0, 1, 1, 1), backward=True):
            # The time step, from the gradient for the next prediction to that for this update.
            by_noise += dual[:, :n]
            pulled[:] = 0
            pulled[:, :n] += dual[:, :n] @ transition
            pulled[:, n:] += dual[:, n:]
            by_transition += 2 * pulled[:, :n] @ updated[:, :n]
            by_transition += pulled[:, n:] @ updated[:, n:].T
            dual[:] = transition.T @ pulled

            # The potential.
            through_gain[:] = leading.T @ dual
            by_row[:, :d] -= through_gain[:, :n] @ leading
            by_row[:, :d] += 0.5 * by_row[:, d:] @ updated[:d, n:].T
            by_row[:, d:] += through_gain[:, n:]
            by_row[:, :d] -= by_row[:, d:] @ updated[:d, n:].T

            # The prediction: L' on the left and L on the right, and then the terms in b.
            dual[:d] -= precision @ through_gain
            half[:] = dual[:, :n] @ leading
            dual[:, :d] -= half @ precision
            dual[:, :d] += 0.5 * dual[:, n:] @ innovation.T
            dual[:d, n:] += direct[:, d:]
            dual[:d, :n] += 0.5 * innovation @ dual[:, n:].T
            dual[:d, :d] += direct[:, :d]
        by_first_cov += dual[:, :n]
    return code.finish(0.0)


def _run(program: Program, sizes: Sizes, steps: int, inputs: list[Array]) -> None:
    program = program._replace(work=steps * sizes.row_work)
    program.run(len(inputs[-1]), [np.full((1, 1), float(steps)), *inputs])


def _out_of_lanes(rows: Array, sizes: Sizes, models: int, *shape: int) -> Array:
    if sizes.lanes > 1:
        rows = rows.reshape(len(rows), -1, sizes.lanes).swapaxes(1, 2)
    return rows.reshape(-1, *shape)[:models]


def run_filter(prior: Array, precision: Array, shift: Array) -> tuple[Array, Array]:
    """The log normalisers (models, T, S), and the record that `run_adjoint` takes.

    `prior` is (models, 3, n, n), `precision` (models, T, d, d) and `shift` (models, T, d, S).
    """
    models, steps, d, columns = shift.shape
    n = prior.shape[-1]
    sizes = Sizes.of(models, n, d, columns)
    inputs = [into_lanes(each, sizes.lanes) for each in (prior, precision, shift)]
    shapes = [(steps, _Record.of(sizes).height, n + columns), (steps, d, columns), (steps, 1)]
    outputs = [np.zeros((len(inputs[0]), np.prod(shape) * sizes.lanes)) for shape in shapes]
    _run(_filter_program(sizes), sizes, steps, inputs + outputs)
    record, predicted, log_det = (
        _out_of_lanes(each, sizes, models, *shape)
        for each, shape in zip(outputs, shapes, strict=True)
    )
    error = shift - precision @ predicted
    quadratic = (shift * predicted + error * record[:, :, :d, n:]).sum(2)
    return (quadratic - log_det) / 2, record


class Gradients(NamedTuple):
    precision: Array
    shift: Array
    prior: Array


def run_adjoint(prior: Array, precision: Array, record: Array, weights: Array) -> Gradients:
    """For the sum of the log normalisers, times `weights` (models, T, S)."""
    models, steps, columns = weights.shape
    n = prior.shape[-1]
    d = precision.shape[-1]
    sizes = Sizes.of(models, n, d, columns)
    scales = np.empty((models, steps, 1, d + columns))
    scales[..., :d] = -0.5 * weights.sum(2)[..., None, None]
    scales[..., 0, d:] = weights
    by_row, direct = (
        np.concatenate([part[..., :d], part[..., n:]], 3) * scales
        for part in (record[:, :, :d], record[:, :, n:])
    )
    arrays = (prior, precision, direct, record, by_row, np.zeros_like(prior))
    inputs = [into_lanes(each, sizes.lanes) for each in arrays]
    _run(_adjoint_program(sizes), sizes, steps, inputs)
    by_row = _out_of_lanes(inputs[4], sizes, models, steps, d, d + columns)
    by_precision = by_row[..., :d]
    by_prior = _out_of_lanes(inputs[5], sizes, models, 3, n, n)
    return Gradients((by_precision + by_precision.swapaxes(2, 3)) / 2, by_row[..., d:], by_prior)
