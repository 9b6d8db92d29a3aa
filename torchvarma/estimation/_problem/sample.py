"""From a user's data and options to a `Problem`."""

from typing import Any, NamedTuple

import torch

from torchvarma._checks import check_choice, check_count, check_max_radius
from torchvarma.data._tables import Table, aligned_inputs, as_table
from torchvarma.data._transforms import Transform, drop_rows
from torchvarma.estimation._problem.restrictions import as_penalty, as_subspace
from torchvarma.estimation._problem.screening import build_problem
from torchvarma.estimation._problem.structure import Problem, Structure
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
        table = y if isinstance(y, Table) else as_table(y, lengths)
        if table.values.numel() == 0:
            raise ValueError(f"y holds no series: its shape is {tuple(table.values.shape)}.")
        names = table.names or default_names(table.values.shape[-1])
        return cls(
            table, aligned_inputs(exog, table), Transform.parse(transform, names), bool(pooled)
        )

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
        if hasattr(self.y.dates, "year"):
            found["start"] = str(self.y.dates[0])
        return found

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
            ar_space=as_subspace(restrict_ar, p, dim, "restrict_ar"),
            ma_space=as_subspace(restrict_ma, q, dim, "restrict_ma"),
            penalty=as_penalty(penalty),
        )

    def problem(self, structure: Structure) -> Problem:
        """Raises ValueError if no model's data can be fitted."""
        exog = None if self.exog is None else drop_rows(self.exog, self.transform.rows_lost)
        with torch.no_grad():
            data = self.transform.apply(self.y, self.names, strict=not self.batch)
            problem = build_problem(structure, data, exog, self.pooled, self.labels())
        if all(problem.faults):
            raise ValueError(problem.faults[0])
        return problem
