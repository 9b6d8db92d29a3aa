"""From a user's data and options to a `Problem`."""

from typing import Any, NamedTuple

import torch

from torchvarma._checks import check_choice, check_count, check_max_radius
from torchvarma.data._alignment import aligned_inputs
from torchvarma.data._calendar import Calendar, calendars_of, read_clocks
from torchvarma.data._table import Table, as_table
from torchvarma.data._transforms import Transform
from torchvarma.estimation._problem.problem import Problem
from torchvarma.estimation._problem.restrictions import as_penalty, as_subspace
from torchvarma.estimation._problem.screening import Screened, build_problem
from torchvarma.estimation._problem.structure import Structure
from torchvarma.functional._estimates import default_names
from torchvarma.functional._likelihood import METHODS
from torchvarma.models._parameters import check_calendar, check_structure


class Sample(NamedTuple):
    """The data as given, before any transform."""

    y: Table
    exog: Table | None
    transform: Transform
    pooled: bool

    @classmethod
    def read(cls, y: Any, exog: Any, lengths: Any, transform: Any, pooled: bool) -> "Sample":
        table = as_table(y, lengths)
        if table.values.numel() == 0:
            raise ValueError(f"y holds no series: its shape is {tuple(table.values.shape)}.")
        names = table.names or default_names(table.values.shape[-1])
        inputs = None if exog is None else aligned_inputs(exog, table)
        return cls(table, inputs, Transform.parse(transform, names), bool(pooled))

    @property
    def batch(self) -> tuple[int, ...]:
        """The models' leading axes."""
        return () if self.pooled else tuple(self.y.values.shape[:-2])

    @property
    def names(self) -> tuple[str, ...]:
        return self.y.names or default_names(self.y.values.shape[-1])

    def labels(self) -> list[str]:
        tables = [("y", self.y)] + ([] if self.exog is None else [("exog", self.exog)])
        return [
            f"Column {column!r} of {name}"
            for name, table in tables
            for column in table.names or range(table.values.shape[-1])
        ]

    def metadata(self) -> dict[str, Any]:
        found: dict[str, Any] = {"transform": list(self.transform.kinds)}
        for key, table in (("names", self.y), ("exog_names", self.exog)):
            if table is not None and table.names:
                found[key] = list(table.names)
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
        seasonal: int = 0,
        max_radius: float = 1.0,
        restrict_ar: Any = None,
        restrict_ma: Any = None,
        penalty: Any = None,
    ) -> Structure:
        p, q, dim = check_count("p", p), check_count("q", q), self.y.values.shape[-1]
        check_structure("pacf", "cholesky", "free", covariance, mean)
        check_choice("method", method, METHODS)
        check_max_radius(max_radius)
        if method == "whittle" and self.y.lengths is not None:
            raise ValueError('method="whittle" needs sequences of one length; use "exact".')
        return Structure(
            dim,
            p,
            q,
            bool(mean),
            *check_calendar(trend, seasonal),
            exog_dim=0 if self.exog is None else self.exog.values.shape[-1],
            diagonal=covariance == "diagonal",
            method=method,
            max_radius=float(max_radius),
            ar_space=as_subspace(restrict_ar, p, dim, "restrict_ar", self.y.names),
            ma_space=as_subspace(restrict_ma, q, dim, "restrict_ma", self.y.names),
            penalty=as_penalty(penalty),
        )

    def screened(self, structure: Structure) -> Screened:
        """Raises ValueError if no model's data can be fitted."""
        exog = None if self.exog is None else self.exog.drop_rows(self.transform.rows_lost)
        with torch.no_grad():
            self.transform.check_differences(self.y, self.names)
            data = self.transform.apply(self.y, self.names, strict=not self.batch)
            clock = None
            if structure.terms > structure.mean:
                rows = data.values.shape[-2]
                clock = read_clocks(self.calendars(), data.axes, rows, structure.seasonal)
            found = build_problem(structure, data, exog, self.pooled, self.labels(), clock)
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
