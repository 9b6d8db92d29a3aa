"""Forecasts of a panel whose series each have a model of their own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._engines.observations import NO_COLUMNS
from torchvarma._runtime import moved_to
from torchvarma._terms import assemble
from torchvarma.data._panel import Panel
from torchvarma.estimation._auto.candidates import Orders, structure_of
from torchvarma.estimation._auto.selection import (
    Rules,
    Selection,
    padded,
    pieces_by_length,
)
from torchvarma.functional import Forecast, _conditioning
from torchvarma.functional._estimates import CertainForecast, LogNormalForecast
from torchvarma.functional._estimation_error import (
    Evidence,
    mean_information,
    with_estimation_error,
)

if TYPE_CHECKING:
    import pandas as pd


class Group(NamedTuple):
    """Series that are forecast together."""

    members: Tensor
    forecast: Forecast


def _gathered(panel: Panel, groups: list[Group], read: Callable[[Forecast], Tensor]) -> Tensor:
    """Something (..., members, steps, 1) of each group, in the panel's own layout."""
    parts = [read(group.forecast) for group in groups]
    *leading, _, steps, _ = parts[0].shape
    whole = parts[0].new_full((*leading, len(panel.members), steps, 1), torch.nan)
    for group, part in zip(groups, parts, strict=True):
        whole[..., group.members, :, :] = part
    if panel.table is None:
        return whole
    *batch, _, dim = panel.table.values.shape
    return whole.reshape(*leading, *batch, dim, steps).mT


def _later_labels(panel: Panel, steps: int) -> "pd.Index":
    """Of all members in turn. One with no dates counts its rows."""
    import pandas as pd

    known: dict[int, Any] = {}
    labels = []
    for values, axis, *_ in panel.members:
        if axis is not None and id(axis) not in known:
            known[id(axis)] = axis.following(steps)
        later = None if axis is None else known[id(axis)]
        labels.append(pd.RangeIndex(len(values), len(values) + steps) if later is None else later)
    dated = next(
        (x for x, member in zip(labels, panel.members, strict=True) if not member.fault), labels[0]
    )
    if (
        dated.dtype.kind not in "iu"
    ):  # a series that could not be read has no dates, as it has no values
        unknown = pd.Index([None] * steps, dtype=dated.dtype)
        labels = [
            unknown if member.fault else x for x, member in zip(labels, panel.members, strict=True)
        ]
    return labels[0].append(labels[1:])


@dataclass(frozen=True, eq=False)
class PanelForecast(Forecast):
    """The series are independent. Those that could not be fitted are NaN."""

    panel: Panel = field(repr=False)
    groups: list[Group] = field(repr=False)

    @classmethod
    def from_groups(cls, panel: Panel, groups: list[Group]) -> "PanelForecast":
        mean = _gathered(panel, groups, lambda x: x.mean)
        cov = torch.diag_embed(_gathered(panel, groups, lambda x: x.cov[..., 0]))
        if panel.table is None:
            return cls(mean, cov, panel, groups, names=(panel.name,))
        index = panel.table.following(mean.shape[-2])
        return cls(mean, cov, panel, groups, index=index, names=panel.table.names)

    @property
    def std(self) -> Tensor:
        return _gathered(self.panel, self.groups, lambda x: x.std)

    @property
    def median(self) -> Tensor:
        return _gathered(self.panel, self.groups, lambda x: x.median)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        lower, upper = _gathered(self.panel, self.groups, lambda x: torch.stack(x.interval(level)))
        return lower, upper

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        return _gathered(self.panel, self.groups, lambda x: x.sample(n, generator=generator))

    def _columns(self, level: float) -> dict[str, Tensor]:
        is_logged = isinstance(self.groups[0].forecast, LogNormalForecast)
        return super()._columns(level) | ({"median": self.median} if is_logged else {})

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """For a list or a long table: a row for each id and date, with mean, lower and upper.

        After a log it has the median too.
        """
        import pandas as pd

        if self.panel.table is not None:
            return super().to_frame(level)
        steps = self.mean.shape[-2]
        ids = self.panel.ids.repeat(steps)
        levels = [*map(ids.get_level_values, range(ids.nlevels)), _later_labels(self.panel, steps)]
        names = [*(name or "id" for name in ids.names), self.panel.time_name or "time"]
        columns = {key: x.flatten().numpy(force=True) for key, x in self._columns(level).items()}
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays(levels, names=names))


def _from_first_observation(values: Tensor) -> Tensor:
    return values[int((~values.isnan()).int().argmax()) :] if values[0].isnan() else values


def _forecast(
    series: list[Tensor],
    members: np.ndarray,
    chosen: Selection,
    rules: Rules,
    steps: int,
    estimation_error: bool,
) -> Forecast:
    """Of series that were differenced alike. Their lags are padded to the largest orders."""
    y, lengths = padded(series)
    y = (y.log() if rules.logs else y).unsqueeze(-1)
    layout = chosen.layout_of(members[0], rules)
    shared = Orders(*chosen.orders[members].max(0).tolist())._replace(constant=1)
    d, seasonal_d = chosen.differences[members[0]].tolist()
    s = structure_of(layout, d, seasonal_d, shared)
    at = layout.coefficients(chosen.fits.take(torch.from_numpy(members)), shared)
    system = assemble(s.spec, s.spec.named(*(moved_to(x, y.device) for x in at)))
    is_certain = chosen.is_certain[members[0]]
    if is_certain:  # the means do not depend on the variance, which the filter cannot take as zero
        system.cov = torch.ones_like(system.cov)
    forecast = partial(
        _conditioning.forecast,
        columns=NO_COLUMNS,
        lengths=lengths,
        steps=steps,
        dtype=y.dtype,
    )
    known = forecast(system, y=y)
    wider = None
    if is_certain:
        known = CertainForecast(known.mean, torch.zeros_like(known.cov))
    elif estimation_error:
        orders = torch.from_numpy(chosen.orders[members]).to(y.device).to(y.dtype)
        has_constant = orders[:, -1, None, None]
        # A forecast is linear in the data and the constant together.
        response = forecast(replace(system, mean=y.new_ones(1)), y=0 * y).mean
        unit_path = s.differences.undo(torch.ones_like(y))
        information = mean_information(system, unit_path[None], y.isnan(), lengths, "auto")
        rows = (~y.isnan()).sum((1, 2)).to(y.dtype) - s.differences.degree
        evidence = Evidence(rows, orders[:, :-1].sum(1), orders[:, -1])
        wider = with_estimation_error(known, (response * has_constant)[None], information, evidence)
    if rules.logs:
        return LogNormalForecast.from_normal(known, y.new_ones(1) > 0, wider)
    return wider or known


def forecast_groups(
    panel: Panel, chosen: Selection, rules: Rules, steps: int, estimation_error: bool
) -> Iterator[Group]:
    usable = np.array([not fault for fault in chosen.faults])
    cycles = chosen.orders[:, [1, 3]].max(1)
    periods = np.broadcast_to(
        rules.layout.period if chosen.periods is None else chosen.periods, len(usable)
    )
    kinds = np.column_stack([chosen.differences, cycles, periods, chosen.is_certain])
    for kind in np.unique(kinds[usable], axis=0):
        _, seasonal_d, cycle_count, period, _ = kind
        members = np.flatnonzero(usable & (kinds == kind).all(1))
        series = [_from_first_observation(panel.members[i].values) for i in members]
        state = 6 + period * (seasonal_d + cycle_count)
        sizes = np.array([len(x) + state * (state + steps) for x in series])
        for some in pieces_by_length(sizes):
            own = [series[i] for i in some]
            forecast = _forecast(own, members[some], chosen, rules, steps, estimation_error)
            yield Group(torch.from_numpy(members[some]).to(forecast.mean.device), forecast)
