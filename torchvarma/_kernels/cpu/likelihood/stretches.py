"""The likelihood's passes over the data, one tile at a time.

The MA filter is a recursion, but a linear one. So each stretch is first filtered from rest, which
all lanes and tiles can do at once. A join then finds the state in which the filter truly enters
each stretch, and the response to that state is added. The backward pass works in the same way.

The forward state is what earlier rows add to the next `order` rows. The backward state is the
`order` rows that follow. With F the filter's transition, they move by F and by F'.
"""

from torchvarma._kernels.cpu import instructions as op
from torchvarma._kernels.cpu.assembler import Count, View
from torchvarma._kernels.cpu.likelihood.layout import Group, Parts


class Stretches:
    """The series that each tile holds, and the passes over them."""

    def __init__(self, group: Group) -> None:
        plan = self.plan = group.plan
        self.group = group
        self.code = group.code
        self.x = self._for_each_tile(plan.p + plan.length, plan.dim)
        """The centred data, behind the p rows before it."""
        self.design = self._for_each_tile(plan.p + plan.length, plan.terms + plan.inputs)
        self.terms = self.design[:, : plan.terms]
        self.inputs = self.design[plan.p :, plan.terms :]
        self.errors = self._for_each_tile(plan.length, plan.dim)
        self.sums = Parts.of(plan, self._for_each_tile(plan.height, plan.dim))
        """The tile's share of the gradient, with the errors' squares in place of cov."""
        self.starts = self._states()
        """The state in which a pass enters each stretch."""
        self.ends = self._states()
        """The state in which it leaves, had it begun at rest."""

        lanes = plan.series_lanes
        step = plan.length if plan.model_lanes == 1 else 0
        first_rows = [plan.given + number * step for number in range(plan.tiles * lanes)]
        self.first_rows = self.code.constant(first_rows).changed(lanes=lanes, by_tile=lanes)

    def _for_each_tile(self, rows: int, columns: int) -> View:
        plan = self.plan
        first = self.code.empty(rows, columns, plan.series_lanes, count=plan.tiles, lasting=True)
        return first.changed(by_tile=rows * first.operand.down)

    def _states(self) -> View:
        """The lanes of all tiles lie side by side, so that a join can step from one to the next.

        There is a spare place at each end, for the state that leaves the series.
        """
        plan = self.plan
        lanes = plan.series_lanes
        every = self.code.empty(plan.order, plan.dim, (plan.tiles + 2) * lanes, lasting=True)
        return every.stacked(1, lanes).changed(lanes=lanes, by_tile=lanes)

    def _state_of(self, states: View, stretch: int | Count) -> View:
        """As a row, in the models' lanes."""
        lanes = self.plan.model_lanes
        return states.flat.changed(lanes=lanes, by_tile=0).stacked(stretch, lanes)

    def _places(self, lead: int, origin: View) -> View:
        """For a series that begins `lead` rows before each stretch."""
        places = self.code.new(op.SPARE + 1, 1, self.plan.series_lanes)
        places[op.ORIGIN : op.ORIGIN + 1] += origin
        places[op.LENGTH : op.LENGTH + 1] += self.group.lengths
        places[op.FIRST_ROW : op.FIRST_ROW + 1] += self.first_rows
        places[op.FIRST_ROW : op.FIRST_ROW + 1] -= lead
        return places

    def _lagged(self, lag: int) -> View:
        return self.x[self.plan.p - lag :][: self.plan.length]

    def _windows(self) -> list[tuple[View, slice]]:
        """The lagged rows side by side, oldest first, in pieces; and the columns of each piece.

        In lanes that is one piece, whose rows overlap in memory, and so one pass over the data.
        BLAS allows no overlap, so there each lag is a piece.
        """
        plan = self.plan
        lags = max(plan.p, 1) if plan.series_lanes > 1 else 1
        return [
            (
                self._lagged(plan.p - first).changed(columns=lags * plan.dim),
                slice(first * plan.dim, (first + lags) * plan.dim),
            )
            for first in range(0, plan.p, lags)
        ]

    def _like_windows(self) -> tuple[View, list[View]]:
        """Room for the weights of `_windows`, and the view of each lag's matrix in it."""
        plan = self.plan
        weights = self.code.new(plan.p * plan.dim, plan.dim, plan.series_lanes)
        return weights, [weights.block(j).T for j in reversed(range(plan.p))]

    def filter_from_rest(self) -> None:
        """errors = Theta(B)^-1 (Phi(B) x - inputs) in each stretch, and the state at its end."""
        taps = self.group.taps
        places = self._places(self.plan.p, self.group.source)
        self.code.emit(op.GATHER, self.group.data, places, self.x)
        self.x -= taps.mean.repeated(len(self.x))
        if self.plan.terms + self.plan.inputs:
            self.code.emit(op.GATHER, self.group.design, places, self.design)
            self.code.emit(op.MASK, b=places, out=self.design)
        self.x -= self.terms @ taps.terms
        self.code.emit(op.MASK, b=places, out=self.x)
        self.errors[:] = self._lagged(0)
        self.errors -= self.inputs @ taps.inputs
        weights, by_lag = self._like_windows()
        for j, lag in enumerate(by_lag):
            lag += taps.ar.block(j)
        for window, columns in self._windows():
            self.errors -= window @ weights[columns]
        self.code.emit(op.RECURSE, taps.ma, out=self.errors, scale=-1)
        self.ends[:] = 0
        for j in range(self.plan.q):
            self.ends[: j + 1] -= self.errors[-1 - j :] @ taps.ma.block(j).T

    def join_forward(self, first: View | None = None) -> None:
        """Carry the stretches' ends through the later stretches; or carry `first` alone."""
        self._state_of(self.starts, 0)[:] = 0 if first is None else first
        with self.code.loop(self.plan.stretches - 1) as stretch:
            entering = self._state_of(self.starts, Count(1))
            entering[:] = self._state_of(self.ends, stretch) if first is None else 0
            entering += self._state_of(self.starts, stretch) @ self.group.leap.T

    def join_backward(self) -> View:
        """The same from the last stretch to the first. Returns the state that leaves the series."""
        self._state_of(self.starts, self.plan.stretches - 1)[:] = 0
        with self.code.loop(self.plan.stretches, backward=True) as stretch:
            leaving = self._state_of(self.starts, Count(-1))
            leaving[:] = self._state_of(self.ends, stretch)
            if self.plan.stretches > 1:
                leaving += self._state_of(self.starts, stretch) @ self.group.leap
        return self._state_of(self.starts, -1)

    def _within_reach(self) -> View:
        """Room for the rows of a stretch that its first row's state can reach."""
        plan = self.plan
        self.code.emit(op.LIMIT, self.group.reach, scale=plan.order)
        return self.code.empty(plan.length, plan.dim, plan.series_lanes).changed(limited=1)

    def add_response(self) -> None:
        """Add the filter's response to `starts` to the errors."""
        response = self._within_reach()
        response[:] = 0
        response[: self.plan.order] += self.starts
        self.code.emit(op.RECURSE, self.group.taps.ma, out=response, scale=-1)
        self.errors.changed(limited=1)[:] += response

    def mask(self) -> None:
        self.code.emit(op.MASK, b=self._places(0, self.group.source), out=self.errors)

    def project(self) -> None:
        """Run W errors backward through the filter from rest, for the state that it leaves."""
        dual = self._within_reach()
        dual[:] = self.errors @ self.group.taps.cov
        self.code.emit(op.RECURSE_BACKWARD, self.group.taps.ma, out=dual, scale=-1)
        self.ends[:] = dual[: self.plan.order]

    def sum_squares(self) -> None:
        self.sums.whole[:] = 0
        self.sums.cov[:] += self.errors.T @ self.errors

    def sum_gradient(self, for_data: bool) -> None:
        """With dual = Theta(B)'^-1 W errors, the gradient of log L has

            sum_t dual[t] errors[t-1-j]'  for ma[j],      sum_t dual[t] x[t-1-j]'  for ar[j],

        and -Phi(B)' dual for the data. That last one replaces x, and gives the terms' gradient.
        """
        plan = self.plan
        taps = self.group.taps
        extended = self.code.empty(plan.length + plan.order, plan.dim, plan.series_lanes)
        dual = extended[: plan.length]
        dual[:] = self.errors @ taps.cov
        extended[plan.length :] = self.starts
        self.code.emit(op.RECURSE_BACKWARD, taps.ma, self.starts, extended, scale=-1)
        self.sums.mean.repeated(plan.length)[:] += dual
        for j in range(plan.q):
            self.sums.ma.block(j)[:] += extended[j + 1 :][: plan.length].T @ self.errors
        sums, by_lag = self._like_windows()
        for window, columns in self._windows():
            sums[columns] += window.T @ dual
        for j, lag in enumerate(by_lag):
            self.sums.ar.block(j)[:] += lag
        self.sums.inputs[:] += self.inputs.T @ dual
        if for_data or plan.terms:
            self.x[:] = 0
            self._lagged(0)[:] -= dual
            for j in range(plan.p):
                self._lagged(j + 1)[:] += dual @ taps.ar.block(j)
            self.sums.terms[:] -= self.terms.T @ self.x

    def store_data_gradient(self) -> None:
        """Neighbouring stretches share p rows, so this is for one thread."""
        places = self._places(self.plan.p, self.group.target)
        self.code.emit(op.SCATTER, self.group.data_gradient, places, self.x)

    def total(self) -> Parts:
        """The sums of all tiles, in the models' lanes."""
        total = self.group.new(self.plan.height, self.plan.dim)
        with self.code.loop(self.plan.tiles) as tile:
            total += self.sums.whole.stacked(tile)
        return Parts.of(self.plan, total)
