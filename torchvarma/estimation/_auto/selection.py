"""Takes a panel through the tests and the search, a piece at a time, and keeps what was chosen."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchvarma._padding import fill_padding
from torchvarma._progress import Progress
from torchvarma._runtime import moved_to
from torchvarma._seasons import SeasonalOrder
from torchvarma._systems.integration import interpolated
from torchvarma.data._panel import Member
from torchvarma.data._table import Table
from torchvarma.estimation._auto.candidates import Fits, Layout, Orders
from torchvarma.estimation._auto.differences import choose_differences
from torchvarma.estimation._auto.stepwise import search
from torchvarma.estimation._problem import Problem, Structure
from torchvarma.estimation._problem.differencing import Series, differenced
from torchvarma.estimation._problem.problem import Extent
from torchvarma.estimation._problem.screening import build_problem

Array = np.ndarray

_PIECE_SERIES = 2048
_PIECE_CELLS = 2**20
"""A piece holds up to so many series, and cells. So time and memory grow as the series do."""
_LEAST_ROWS = 3
"""A variance, and the correction in AICc, need this many differences."""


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


def _faults_in_values(x: Tensor, logs: bool) -> list[str]:
    checks = [
        (x.isinf().any(1), "The series holds inf. Use NaN for a missing value."),
        (x.isnan().all(1), "The series is all missing (NaN). Drop it."),
        ((x <= 0).any(1) & logs, "The series has a value of 0 or less, which has no logarithm."),
    ]
    flags = torch.stack([flag for flag, _ in checks], 1).tolist()
    return [
        next((text for hit, (_, text) in zip(row, checks, strict=True) if hit), "") for row in flags
    ]


def structure_of(layout: Layout, d: int, seasonal_d: int, orders: Orders) -> Structure:
    season = SeasonalOrder.parse((orders.seasonal_p, seasonal_d, orders.seasonal_q, layout.period))
    return Structure(
        1, orders.p + season.p, orders.q + season.q, bool(orders.constant), d=d, season=season
    )


def _joined(problems: list[Problem]) -> Problem:
    """Complete series are alike once they are differenced, however that was done."""
    first = problems[0]
    steps = max(x.y.shape[2] for x in problems)
    y = torch.cat([torch.nn.functional.pad(x.y, (0, 0, 0, steps - x.y.shape[2])) for x in problems])
    names = ("lengths", "center", "scale", "exog_center", "exog_scale")
    joined: dict[str, Any] = {
        name: torch.cat([getattr(x, name) for x in problems]) for name in names
    }
    return replace(
        first,
        structure=Structure(1, 0),
        y=y,
        exog=y[..., :0],
        terms=y.new_ones(steps, 1),
        extent=Extent(min(x.extent.shortest for x in problems), 0),
        **joined,
    )


def _problems(
    x: Tensor, lengths: Tensor, differences: Array, layout: Layout, faults: list[str]
) -> Iterator[tuple[Array, Problem]]:
    """The series that can be fitted, differenced, in few problems. It adds to `faults`."""
    lost = differences @ [1, layout.period]
    seen = (~x.isnan()).sum(1).numpy(force=True)
    has_gaps = seen < lengths.numpy(force=True)
    for i in np.flatnonzero(seen - lost < _LEAST_ROWS):
        faults[i] = faults[i] or (
            f"The series has too few rows: {seen[i]}, where the least model needs {_LEAST_ROWS}"
            + f", and {lost[i]} more for its differences" * bool(lost[i])
            + ". Drop it."
        )
    kinds = np.column_stack([differences, has_gaps])
    usable = np.array([not fault for fault in faults])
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


def select(members: list[Member], rules: Rules, progress: Progress) -> Selection:
    layout = rules.layout
    count = len(members)
    series = [observed_span(member.values) for member in members]
    faults = [member.fault for member in members]
    orders = np.zeros((count, len(Orders._fields)), np.int64)
    differences = np.zeros((count, 2), np.int64)
    score = np.full(count, np.nan)
    fits = layout.white_noise(torch.zeros(count, dtype=torch.float64, device="cpu"))
    for piece in pieces_by_length(np.array([len(x) for x in series])):
        x, lengths = padded([series[i] for i in piece])
        found = [
            faults[i] or text
            for i, text in zip(piece, _faults_in_values(x, rules.logs), strict=True)
        ]
        x = x.log() if rules.logs else x
        bridged = fill_padding(
            interpolated(x.nan_to_num(torch.nan, 0, 0)[..., None]), lengths, torch.nan
        )[..., 0]
        chosen = choose_differences(bridged, lengths, layout.period, rules.d, rules.seasonal_d)
        differences[piece] = torch.stack(chosen, 1).numpy(force=True)
        for places, problem in _problems(x, lengths, differences[piece], layout, found):
            own = piece[places]
            # After two differences a constant would be a quadratic trend.
            best = search(problem, layout, differences[own].sum(1) < 2, rules.criterion, progress)
            in_units = _in_units(problem, best.fits, best.orders[:, -1])
            orders[own] = best.orders
            score[own] = best.score + 2 * (best.fits.value.cpu() - in_units.value).numpy()
            fits = fits.put(torch.from_numpy(own), in_units)
        for i, fault in zip(piece, found, strict=True):
            faults[i] = fault
    return Selection(orders, differences, fits, score, faults)
