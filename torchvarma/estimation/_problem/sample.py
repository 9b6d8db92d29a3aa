"""From a user's data and options to a `Problem`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from torchvarma._checks import check_choice, check_count, check_max_radius
from torchvarma._seasons import SeasonalOrder, SeasonalSpec
from torchvarma._warnings import warn
from torchvarma.data._alignment import aligned_inputs
from torchvarma.data._calendar import Calendar, calendars_of, read_clocks
from torchvarma.data._spacing import DAY
from torchvarma.data._table import Table, as_table
from torchvarma.data._transforms import Transform
from torchvarma.estimation._problem.differencing import Series, differenced
from torchvarma.estimation._problem.problem import Problem
from torchvarma.estimation._problem.restrictions import (
    as_penalty,
    as_subspace,
    cointegration_space,
    with_free_lags,
)
from torchvarma.estimation._problem.screening import Screened, build_problem
from torchvarma.estimation._problem.structure import Structure
from torchvarma.functional._estimates import default_names
from torchvarma.functional._likelihood import METHODS
from torchvarma.models._driven import NAME_KEYS
from torchvarma.models._options import check_calendar, check_cointegration, check_structure


class Sample(NamedTuple):
    """The data as given, before any transform."""

    y: Table
    exog: Table | None
    transform: Transform
    pooled: bool
    regressors: Table | None = None

    @classmethod
    def read(
        cls, y: Any, exog: Any, lengths: Any, transform: Any, pooled: bool, regressors: Any = None
    ) -> "Sample":
        table = as_table(y, lengths)
        if table.values.numel() == 0:
            raise ValueError(f"y holds no series: its shape is {tuple(table.values.shape)}.")
        names = table.names or default_names(table.values.shape[-1])
        return cls(
            table,
            None if exog is None else aligned_inputs(exog, table),
            Transform.parse(transform, names),
            bool(pooled),
            None if regressors is None else aligned_inputs(regressors, table, name="regressors"),
        )

    @property
    def _tables(self) -> dict[str, Table]:
        given = {"y": self.y, "exog": self.exog, "regressors": self.regressors}
        return {name: table for name, table in given.items() if table is not None}

    @property
    def batch(self) -> tuple[int, ...]:
        """The models' leading axes."""
        return () if self.pooled else tuple(self.y.values.shape[:-2])

    @property
    def names(self) -> tuple[str, ...]:
        return self.y.names or default_names(self.y.values.shape[-1])

    def labels(self, structure: Structure) -> list[str]:
        """Of every column, as the subject of a sentence."""
        once = ", once differenced," * bool(structure.differences.factors)
        return [
            f"Column {column!r} of {name}{once * (name != 'exog')}"
            for name, table in self._tables.items()
            for column in table.names or range(table.values.shape[-1])
        ]

    def metadata(self) -> dict[str, Any]:
        found: dict[str, Any] = {"transform": list(self.transform.kinds)}
        for name, table in self._tables.items():
            if table.names:
                found[NAME_KEYS[name]] = list(table.names)
        if self.y.axis is not None and self.y.axis.is_dated:
            found["start"] = str(self.y.axis.labels[0])
        if calendars := self.calendars():
            found["calendars"] = [each.to_plain() for each in calendars]
        return found

    def calendars(self) -> list[Calendar]:
        """With their origins at the first modelled row."""
        return calendars_of([axis[self.transform.rows_lost :] for axis in self.y.axes], self.pooled)

    def structure(
        self,
        p: int,
        q: int,
        *,
        mean: bool = True,
        covariance: str = "full",
        method: str = "exact",
        trend: int = 0,
        seasonal: SeasonalSpec = 0,
        d: int = 0,
        seasonal_order: Sequence[int] | None = None,
        cointegration_rank: int | None = None,
        max_radius: float = 1.0,
        restrict_ar: Any = None,
        restrict_ma: Any = None,
        penalty: Any = None,
    ) -> Structure:
        p = check_count("p", p)
        q = check_count("q", q)
        dim = self.y.values.shape[-1]
        check_structure("pacf", "cholesky", "free", covariance, mean)
        check_choice("method", method, METHODS)
        check_max_radius(max_radius)
        if method == "whittle" and self.y.lengths is not None:
            raise ValueError('method="whittle" needs sequences of one length; use "exact".')
        season = SeasonalOrder.parse(seasonal_order)
        rank = check_cointegration(
            cointegration_rank,
            dim,
            p,
            d=check_count("d", d),
            seasonal_order=season.period,
            regressors=self.regressors is not None,
            restrictions_on_ar=restrict_ar is not None,
            penalty=as_penalty(penalty),
        )
        ar_space = as_subspace(restrict_ar, p, dim, "restrict_ar", self.y.names)
        ma_space = as_subspace(restrict_ma, q, dim, "restrict_ma", self.y.names)
        if rank is not None:
            ar_space = cointegration_space(p, dim, rank)
        if season.p or season.q:
            ar_space = with_free_lags(ar_space, season.p)
            ma_space = with_free_lags(ma_space, season.q)
        return Structure(
            dim,
            p + season.p,
            q + season.q,
            bool(mean),
            *check_calendar(trend, seasonal),
            exog_dim=0 if self.exog is None else self.exog.values.shape[-1],
            diagonal=covariance == "diagonal",
            method=method,
            max_radius=float(max_radius),
            ar_space=ar_space,
            ma_space=ma_space,
            penalty=as_penalty(penalty),
            d=int(d),
            season=season,
            regressor_dim=0 if self.regressors is None else self.regressors.values.shape[-1],
            rank=rank,
        )

    def warn_of_closed_days(self, structure: Structure) -> None:
        """Periods count rows, so 7 is no week where the dates skip every Sunday."""
        seasonal = structure.seasonal
        periods = [
            structure.season.period,
            *([seasonal] if isinstance(seasonal, int) else seasonal),
        ]
        for spacing in {axis.spacing for axis in self.y.axes if axis.spacing is not None}:
            for period in periods:
                if period and (rows := spacing.rows_in_cycle(period)) != period:
                    cycle = "day" if period * spacing.step == DAY else "week"
                    warn(
                        f"A period counts rows, and the dates of y skip closed times, so a {cycle} "
                        f"here is {rows} rows and not {period}. Pass {rows} as the period.",
                        UserWarning,
                    )

    @torch.no_grad()
    def screened(self, structure: Structure) -> Screened:
        """Raises ValueError if no model's data can be fitted."""
        exog, regressors = (
            None if table is None else table.drop_rows(self.transform.rows_lost)
            for table in (self.exog, self.regressors)
        )
        self.transform.check_differences(self.y, self.names)
        data = self.transform.apply(self.y, self.names, strict=not self.batch)
        clock = None
        if structure.calendar_terms:
            rows = data.values.shape[-2]
            clock = read_clocks(self.calendars(), data.axes, rows, structure.seasonal)
        series = differenced(Series(data, exog, regressors, clock), structure, self.pooled)
        found = build_problem(structure, series, self.pooled, self.labels(structure))
        if all(found.faults):
            raise ValueError(found.faults[0])
        return found

    def problem(self, structure: Structure) -> Problem:
        """Raises ValueError if any model's data cannot be fitted."""
        found = self.screened(structure)
        for index, fault in enumerate(found.faults):
            if fault:
                raise ValueError(f"Data set {index}: {fault}")
        return found.problem
