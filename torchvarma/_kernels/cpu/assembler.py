"""Writes matrix algebra down as a program for `machine`.

A `View` stands for a matrix in the machine's memory, and takes NumPy's notation. So the statement
`out[:] -= a @ b.T` computes nothing, and records one instruction.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from torchvarma._kernels.cpu import instructions as op
from torchvarma._kernels.cpu import machine
from torchvarma._kernels.cpu.instructions import Operand
from torchvarma._kernels.threads import spread, threads_for

Array = np.ndarray

_SPACE = 0
_SCRATCH = 1
_CONSTANTS = 2
_LINE = 8
"""Numbers in a cache line."""
_NO_OPERAND = Operand()
_NO_INPUT = np.empty((1, 0))


class Count(NamedTuple):
    """The loop's count, plus a shift."""

    shift: int = 0


class Term(NamedTuple):
    """scale left, or scale left right."""

    scale: float
    left: "View"
    right: "View | None" = None

    def __rmul__(self, scale: float) -> "Term":  # type: ignore[override]
        return self._replace(scale=scale * self.scale)

    def __matmul__(self, right: "View") -> "Term":
        assert self.right is None
        return self._replace(right=right)


class View:
    """A matrix, with one lane or many."""

    __slots__ = ("code", "operand")

    def __init__(self, code: "Assembler", operand: Operand) -> None:
        self.code = code
        self.operand = operand

    def changed(self, **fields: int) -> "View":
        return View(self.code, self.operand._replace(**fields))

    def __len__(self) -> int:
        return self.operand.rows

    def __getitem__(self, index: slice | tuple[slice, slice]) -> "View":
        a = self.operand
        down, across = index if isinstance(index, tuple) else (index, slice(None))
        rows = range(a.rows)[down]
        columns = range(a.columns)[across]
        offset = a.offset + rows.start * a.down + columns.start * a.right
        return View(self.code, Operand(a.buffer, offset, len(rows), len(columns), *a[4:]))

    @property
    def T(self) -> "View":
        a = self.operand
        return self.changed(rows=a.columns, columns=a.rows, down=a.right, right=a.down)

    def reshaped(self, rows: int) -> "View":
        """For a matrix whose rows follow each other in memory."""
        a = self.operand
        columns = a.rows * a.columns // rows
        return self.changed(rows=rows, columns=columns, down=columns * a.right)

    @property
    def flat(self) -> "View":
        return self.reshaped(1)

    def diagonal(self, offset: int = 0) -> "View":
        a = self.operand
        return self[: a.rows - offset, offset : offset + 1].changed(down=a.down + a.right)

    def repeated(self, count: int) -> "View":
        """One row `count` times over. Adding to that gathers a sum of rows."""
        return self.changed(rows=count, down=0)

    def block(self, index: int) -> "View":
        """One square block of a column of them."""
        size = self.operand.columns
        return self[index * size : (index + 1) * size]

    def stacked(self, index: int | Count, step: int | None = None) -> "View":
        """One of a stack of matrices that begins with this one, and are `step` numbers apart."""
        a = self.operand
        step = a.rows * a.down if step is None else step
        if isinstance(index, Count):
            return self.changed(offset=a.offset + index.shift * step, by_loop=step)
        return self.changed(offset=a.offset + index * step)

    def __rmul__(self, scale: float) -> Term:
        return Term(scale, self)

    def __matmul__(self, right: "View") -> Term:
        return Term(1.0, self, right)

    def _term(self, value: "View | Term | float") -> Term | None:
        """None if it has no entries, or is a sum of none."""
        if isinstance(value, float | int):
            value = Term(value, self.code.constant([1.0]).changed(down=0, right=0))
        term = value if isinstance(value, Term) else Term(1.0, value)
        has_entries = len(self) and self.operand.columns
        return term if has_entries and term.left.operand.columns else None

    def _add(self, sign: float, value: "View | Term | float") -> "View":
        if term := self._term(value):
            operation = op.ADD if term.right is None else op.MULTIPLY
            self.code.emit(operation, term.left, term.right, self, sign * term.scale)
        return self

    def __iadd__(self, value: "View | Term | float") -> "View":
        return self._add(1.0, value)

    def __isub__(self, value: "View | Term | float") -> "View":
        return self._add(-1.0, value)

    def __setitem__(self, index: Any, value: "View | Term | float") -> None:
        """The value may not overlap the target, unless it is the target, as after `+=`."""
        target = self[index]
        if isinstance(value, View) and value.operand == target.operand:
            return
        if (isinstance(value, View | Term) or value) and (term := target._term(value)):
            operation = op.SET if term.right is None else op.SET_PRODUCT
            self.code.emit(operation, term.left, term.right, target, term.scale)
        else:
            self.code.emit(op.CLEAR, out=target)


def into_lanes(rows: Array, lanes: int) -> Array:
    """One row for each group. Lanes past the batch's end repeat its last model."""
    if lanes == 1:
        return np.ascontiguousarray(rows).reshape(len(rows), math.prod(rows.shape[1:]))
    groups = -(-len(rows) // lanes)
    if len(rows) % lanes:
        rows = rows.take(np.arange(groups * lanes), 0, mode="clip")
    return rows.reshape(groups, lanes, -1).swapaxes(1, 2).copy().reshape(groups, -1)


class Program(NamedTuple):
    code: Array
    scales: Array
    stages: Array
    constants: Array
    space: int
    scratch: int
    tiles: int
    tile_work: tuple[float, ...]
    """For each stage, the time of one tile in scalar multiply-adds; or zero."""
    work: float
    """The same for one whole item."""

    def run(self, items: int, inputs: Sequence[Array]) -> None:
        """Each input is contiguous, with a row of float64 numbers for each item or one for all."""
        if items == 0:
            return
        arrays = (*inputs, *[_NO_INPUT] * (op.INPUTS - len(inputs)))
        if self.tiles > 1 and items < threads_for(self.tiles, max(self.tile_work)):
            for item in range(items):
                self._share_among_threads(item, arrays)
        else:
            spread(self._run_items, items, self.work, arrays)

    def _run(
        self, start: int, stop: int, stages: Array, space: Array, inputs: tuple[Array, ...]
    ) -> None:
        scratch = np.empty(self.scratch)
        machine.run(
            start, stop, self.code, self.scales, stages, space, scratch, self.constants, inputs
        )

    def _run_items(self, start: int, stop: int, inputs: tuple[Array, ...]) -> None:
        self._run(start, stop, self.stages, np.empty(self.space), inputs)

    def _run_tiles(
        self, start: int, stop: int, item: int, stage: int, space: Array, inputs: tuple[Array, ...]
    ) -> None:
        some = np.array([[*self.stages[stage, :2], start, stop]])
        self._run(item, item + 1, some, space, inputs)

    def _share_among_threads(self, item: int, inputs: tuple[Array, ...]) -> None:
        space = np.empty(self.space)
        for stage, work in enumerate(self.tile_work):
            spread(self._run_tiles, self.stages[stage, 3], work, item, stage, space, inputs)


class Assembler:
    """A program is a series of stages. One that has tiles runs for each, perhaps in many threads.

    Lasting matrices pass results from stage to stage. The others belong to one stage of one thread.
    """

    def __init__(self) -> None:
        self._code: list[list[int]] = []
        self._scales: list[float] = []
        self._stages: list[list[int]] = []
        self._tile_work: list[float] = []
        self._constants: list[float] = []
        self._used = {_SPACE: 0, _SCRATCH: 0}
        self._most_scratch = 0

    def emit(
        self,
        operation: int,
        a: View | None = None,
        b: View | None = None,
        out: View | None = None,
        scale: float = 0.0,
    ) -> None:
        instruction = [operation, 0]
        for view in (a, b, out):
            instruction += _NO_OPERAND if view is None else view.operand
        self._code.append(instruction)
        self._scales.append(scale)

    def _view(self, buffer: int, offset: int, rows: int, columns: int, lanes: int) -> View:
        return View(self, Operand(buffer, offset, rows, columns, columns * lanes, lanes, lanes))

    def input(self, number: int, rows: int, columns: int, lanes: int) -> View:
        return self._view(_CONSTANTS + 1 + number, 0, rows, columns, lanes)

    def constant(self, lanes: Sequence[float]) -> View:
        self._constants += lanes
        return self._view(_CONSTANTS, len(self._constants) - len(lanes), 1, 1, len(lanes))

    def empty(
        self, rows: int, columns: int, lanes: int, *, count: int = 1, lasting: bool = False
    ) -> View:
        """The first of a stack of `count`."""
        buffer = _SPACE if lasting else _SCRATCH
        offset = self._used[buffer]
        self._used[buffer] += -(-count * rows * columns * lanes // _LINE) * _LINE
        self._most_scratch = max(self._most_scratch, self._used[_SCRATCH])
        return self._view(buffer, offset, rows, columns, lanes)

    def new(self, rows: int, columns: int, lanes: int, value: View | Term | float = 0.0) -> View:
        out = self.empty(rows, columns, lanes)
        out[:] = value
        return out

    @contextmanager
    def stage(self, tiles: int = 1, work: float = 0.0) -> Iterator[None]:
        """`work` is the time of one tile. Without it, the tiles are kept to one thread."""
        start = len(self._code)
        self._used[_SCRATCH] = 0
        yield
        self._stages.append([start, len(self._code), 0, tiles])
        self._tile_work.append(work)

    @contextmanager
    def _skippable(self, operation: int, a: View, b: View | None, scale: float) -> Iterator[int]:
        place = len(self._code)
        self.emit(operation, a, b, scale=scale)
        yield place
        self._code[place][1] = len(self._code)

    @contextmanager
    def loop(self, times: View | int, *, backward: bool = False) -> Iterator[Count]:
        """Loops do not nest."""
        times = self.constant([times]) if isinstance(times, int) else times
        with self._skippable(op.LOOP, times, None, -1.0 if backward else 1.0) as place:
            yield Count()
            self.emit(op.NEXT)
            self._code[-1][1] = place + 1

    @contextmanager
    def when_less(self, a: View, b: View) -> Iterator[None]:
        """Skip the block, unless a < b in some lane."""
        with self._skippable(op.WHEN, a, b, 0.0):
            yield

    def finish(self, work: float) -> Program:
        """`work` is the time of the stages that have no tiles."""
        tiled = sum(
            stage[3] * each for stage, each in zip(self._stages, self._tile_work, strict=True)
        )
        return Program(
            code=np.array(self._code, np.int64),
            scales=np.array(self._scales, np.float64),
            stages=np.array(self._stages, np.int64),
            constants=np.array(self._constants, np.float64),
            space=self._used[_SPACE] + _LINE,
            scratch=self._most_scratch + _LINE + op.MOST_BUFFERS,
            tiles=max(stage[3] for stage in self._stages),
            tile_work=tuple(self._tile_work),
            work=work + tiled,
        )
