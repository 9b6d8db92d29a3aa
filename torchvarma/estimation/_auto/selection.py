"""Takes a panel through the tests and the search, a piece at a time, and keeps what was chosen."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchvarma._progress import Progress
from torchvarma._runtime import moved_to
from torchvarma._terms import describe
from torchvarma.data._panel import Member
from torchvarma.data._table import Table
from torchvarma.estimation._auto import checks
from torchvarma.estimation._auto.calendars import own_period
from torchvarma.estimation._auto.candidates import Fits, Layout, Orders, structure_of
from torchvarma.estimation._auto.differences import choose_differences
from torchvarma.estimation._auto.stepwise import search
from torchvarma.estimation._problem import Problem, Structure
from torchvarma.estimation._problem.differencing import (
    Series,
    differenced,
)
from torchvarma.estimation._problem.problem import Extent
from torchvarma.estimation._problem.screening import build_problem

Array = np.ndarray

_PIECE_SERIES = 2048
_PIECE_CELLS = 2**20
"""A piece holds up to so many series, and cells. So time and memory grow as the series do."""


class Rules(NamedTuple):
    layout: Layout
    d: int | None
    seasonal_d: int | None
    criterion: str
    logs: bool


class Selection(NamedTuple):
    """For each series, on the host. Estimates are in the units of the modelled series."""

    orders: Array
    differences: Array
    """(series, 2): d and D."""
    fits: Fits
    score: Array
    faults: list[str]
    notes: list[str] | None = None
    """What a user should know of a series that does get a forecast."""
    periods: Array | None = None
    """Each series' own, which is less than the one asked for where some days are closed."""

    def layout_of(self, index: int, rules: Rules) -> Layout:
        if self.periods is None:
            return rules.layout
        return rules.layout._replace(period=int(self.periods[index]))

    @property
    def is_certain(self) -> Array:
        """Which series their differences and a constant determine exactly."""
        return (self.fits.variance == 0).numpy()


def observed_span(values: Tensor) -> Tensor:
    """From the first observation to the last."""
    if not (values[0].isnan() or values[-1].isnan()):
        return values
    seen = (~values.isnan()).nonzero()
    return values[int(seen[0]) : int(seen[-1]) + 1] if len(seen) else values[:1]


def padded(series: list[Tensor]) -> tuple[Tensor, Tensor]:
    """(series, T), with NaN for padding; and the lengths."""
    values = pad_sequence([moved_to(x, series[0].device) for x in series], True, torch.nan)
    return values, torch.tensor([len(x) for x in series], device=values.device)


def pieces_by_length(lengths: Array, numbers: float = 1.0) -> Iterator[Array]:
    """Series of like lengths go together, so that a long one pads no short ones."""
    order = np.argsort(-lengths, stable=True)
    while len(order):
        most = int(np.clip(_PIECE_CELLS // (numbers * lengths[order[0]]), 1, _PIECE_SERIES))
        most = -(-len(order) // -(-len(order) // most))
        alike = int((8 * lengths[order[:most]] >= lengths[order[0]] - 500).sum())
        yield order[:alike]
        order = order[alike:]


def _joined(problems: list[Problem]) -> Problem:
    """Complete series are alike once they are differenced, however that was done."""
    first = problems[0]
    steps = max(x.y.shape[2] for x in problems)
    y = torch.cat([pad(x.y, (0, 0, 0, steps - x.y.shape[2])) for x in problems])
    names = ("lengths", "center", "scale", "exog_center", "exog_scale")
    joined: dict[str, Any] = {
        name: torch.cat([getattr(x, name) for x in problems]) for name in names
    }
    return replace(
        first,
        structure=Structure(describe({"dim": 1, "p": 0})),
        y=y,
        exog=y[..., :0],
        terms=y.new_ones(steps, 1),
        extent=Extent(min(x.extent.shortest for x in problems), 0),
        **joined,
    )


def _problems(
    x: Tensor, lengths: Tensor, differences: Array, layout: Layout, usable: Array, faults: list[str]
) -> Iterator[tuple[Array, Problem]]:
    """The `usable` series that can be fitted, differenced, in few problems. It adds to `faults`."""
    has_gaps = ((~x.isnan()).sum(1) < lengths).numpy(force=True)
    kinds = np.column_stack([differences, has_gaps])
    complete = []
    for d, seasonal_d, gaps in np.unique(kinds[usable], axis=0).tolist():
        members = np.flatnonzero(usable & (kinds == [d, seasonal_d, gaps]).all(1))
        index = torch.from_numpy(members).to(x.device)
        s = structure_of(layout, d, seasonal_d, Orders(0, 0, 0, 0, 1))
        table = Table(x[index, : int(lengths[index].max()), None], lengths[index])
        label = "The series" + ", once differenced," * bool(d or seasonal_d)
        screened = build_problem(
            s, differenced(Series(table, None, None, None), s, False), False, [label]
        )
        for member, fault in zip(members, screened.faults, strict=True):
            faults[member] = fault
        good = np.flatnonzero([not fault for fault in screened.faults])
        if len(good):
            found = (members[good], screened.problem.take(torch.from_numpy(good).to(x.device)))
            if gaps:
                yield found
            else:
                complete.append(found)
    if complete:
        yield (
            np.concatenate([members for members, _ in complete]),
            _joined([each for _, each in complete]),
        )


def _in_units(problem: Problem, fits: Fits, constant: Array) -> Fits:
    """On the host."""
    center = problem.center[:, 0]
    scale = problem.scale[:, 0]
    found = fits._replace(
        mean=(center + scale * fits.mean) * torch.from_numpy(constant).to(scale),
        variance=fits.variance * scale**2,
        value=fits.value - problem.rows * scale.log(),
    )
    return Fits(
        *(part.cpu().double() if part.is_floating_point() else part.cpu() for part in found)
    )


def _select_piece(
    series: list[Tensor], faults: list[str], rules: Rules, progress: Progress
) -> Selection:
    """For series of one period and of like lengths, with the faults that are already known."""
    layout = rules.layout
    x, lengths = padded(series)
    in_values = checks.faults_in_values(x, rules.logs)
    faults = [known or new for known, new in zip(faults, in_values, strict=True)]
    x = (x.log() if rules.logs else x).nan_to_num(torch.nan, 0, 0)
    chosen = choose_differences(x, lengths, layout.period, rules.d, rules.seasonal_d)
    differences = torch.stack(chosen, 1).numpy(force=True)
    checks.flag_too_short(x, differences, layout.period, faults)
    notes = checks.seasonal_notes(x, lengths, differences[:, 1], layout.period)

    constants = checks.exact_constants(x, differences, layout.period)
    is_exact = ~np.isnan(constants)
    orders = np.zeros((len(x), len(Orders._fields)), np.int64)
    orders[:, -1] = is_exact & (constants != 0)
    score = np.where(is_exact, -np.inf, np.nan)
    fits = layout.white_noise(torch.from_numpy(constants))
    exact = torch.from_numpy(np.flatnonzero(is_exact))
    fits = fits.put(exact, layout.certain(torch.from_numpy(constants)[exact]))

    usable = np.array([not fault for fault in faults]) & ~is_exact
    must, may = checks.constant_choices(x, differences)
    for own, problem in _problems(x, lengths, differences, layout, usable, faults):
        best = search(problem, layout, must[own], may[own], rules.criterion, progress)
        in_units = _in_units(problem, best.fits, best.orders[:, -1])
        orders[own] = best.orders
        score[own] = best.score + 2 * (best.fits.value.cpu() - in_units.value).numpy()
        fits = fits.put(torch.from_numpy(own), in_units)
    for index in np.flatnonzero(is_exact & (differences[:, 1] == 0)):
        notes[index] = ""  # it has no seasons to miss
    return Selection(
        orders, differences, fits, score, faults, notes, np.full(len(x), layout.period)
    )


def select(members: list[Member], rules: Rules, progress: Progress) -> Selection:
    series = [observed_span(member.values) for member in members]
    lengths = np.array([len(x) for x in series])
    periods = np.array([own_period(member, rules.layout.period) for member in members])
    places = []
    parts = []
    for period in np.unique(periods).tolist():
        alike = np.flatnonzero(periods == period)
        own_rules = rules._replace(layout=rules.layout._replace(period=period))
        for piece in pieces_by_length(lengths[alike]):
            places.append(alike[piece])
            faults = [members[i].fault for i in places[-1]]
            parts.append(
                _select_piece([series[i] for i in places[-1]], faults, own_rules, progress)
            )
    order = np.concatenate(places).argsort()

    def joined(field: str) -> Array:
        return np.concatenate([getattr(part, field) for part in parts])[order]

    fits = Fits(*map(torch.cat, zip(*(part.fits for part in parts), strict=True)))
    faults, notes = (
        [text for part in parts for text in getattr(part, field)] for field in ("faults", "notes")
    )
    return Selection(
        orders=joined("orders"),
        differences=joined("differences"),
        fits=fits.take(torch.from_numpy(order)),
        score=joined("score"),
        faults=[faults[i] for i in order],
        notes=[members[place].doubt or notes[i] for place, i in enumerate(order)],
        periods=joined("periods"),
    )
