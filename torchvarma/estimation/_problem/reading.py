"""From a user's data and options to a `Problem`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from torchvarma._checks import check_choice, check_max_radius
from torchvarma._padding import Lengths
from torchvarma._terms import INPUTS, NAME_KEYS, describe
from torchvarma._warnings import warn
from torchvarma.data._alignment import aligned_inputs
from torchvarma.data._calendar import Calendar, calendars_of, read_clocks
from torchvarma.data._spacing import DAY
from torchvarma.data._table import Data, Table, as_table
from torchvarma.data._transforms import Transform, TransformSpec
from torchvarma.estimation._problem.differencing import Series, differenced
from torchvarma.estimation._problem.problem import Problem
from torchvarma.estimation._problem.restrictions import (
    Subspace,
    as_penalty,
    as_subspace,
    with_free_lags,
)
from torchvarma.estimation._problem.screening import Screened, build_problem
from torchvarma.estimation._problem.structure import Structure
from torchvarma.functional._estimates import default_names
from torchvarma.functional._likelihood import METHODS


class Sample(NamedTuple):
    """The data as given, before any transform."""

    y: Table
    inputs: Mapping[str, Table]
    """Those that were passed, on y's rows, by the name of their argument."""
    transform: Transform
    pooled: bool

    @classmethod
    def read(
        cls,
        y: Data,
        inputs: Mapping[str, Data] | None = None,
        lengths: Lengths = None,
        transform: TransformSpec = None,
        pooled: bool = False,
    ) -> "Sample":
        table = as_table(y, lengths)
        if table.values.numel() == 0:
            raise ValueError(f"y holds no series: its shape is {tuple(table.values.shape)}.")
        names = table.names or default_names(table.values.shape[-1])
        aligned = {
            name: aligned_inputs(given, table, name=name)
            for name in INPUTS
            if (given := (inputs or {}).get(name)) is not None
        }
        return cls(table, aligned, Transform.parse(transform, names), bool(pooled))

    @property
    def _tables(self) -> dict[str, Table]:
        return {"y": self.y, **self.inputs}

    def _input(self, role: str) -> Table | None:
        """The input in this role, over the rows of the transformed series."""
        tables = (table for name, table in self.inputs.items() if INPUTS[name].role == role)
        table = next(tables, None)
        return None if table is None else table.drop_rows(self.transform.rows_lost)

    def column_names(self) -> dict[str, tuple[str, ...]]:
        """Those of y and of each input, with made-up ones where there are none."""
        inputs = {
            name: table.names or default_names(table.values.shape[-1], INPUTS[name].letter)
            for name, table in self.inputs.items()
        }
        return {"y": self.names} | inputs

    @property
    def batch(self) -> tuple[int, ...]:
        """The models' leading axes."""
        return () if self.pooled else tuple(self.y.values.shape[:-2])

    @property
    def names(self) -> tuple[str, ...]:
        return self.y.names or default_names(self.y.values.shape[-1])

    def labels(self, is_differenced: bool = False) -> list[str]:
        """Of every column, as the subject of a sentence."""
        once = ", once differenced," * is_differenced
        return [
            f"Column {column!r} of {name}{once * (name != 'exog')}"
            for name, table in self._tables.items()
            for column in table.names or range(table.values.shape[-1])
        ]

    def span(self, rows_given: int = 0) -> str:
        """The modelled rows' dates, to follow their count in a summary; or "" without dates."""
        axis = self.y.axis
        if axis is None or not axis.is_dated:
            return ""
        first, last = axis.labels[[self.transform.rows_lost + rows_given, -1]].astype(str)
        return f", {first} to {last}"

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
        method: str = "exact",
        max_radius: float = 1.0,
        restrict_ar: Any = None,
        restrict_ma: Any = None,
        penalty: Any = None,
        **options: object,
    ) -> Structure:
        """`options` are those of `VARMA` that say what the model is. The data gives its sizes."""
        dim = self.y.values.shape[-1]
        widths = {
            f"{INPUTS[name].stem}_dim": table.values.shape[-1]
            for name, table in self.inputs.items()
        }
        spec = describe({"dim": dim, "p": p, "q": q, **options, **widths})
        check_choice("method", method, METHODS)
        check_max_radius(max_radius)
        if method == "whittle" and self.y.lengths is not None:
            raise ValueError(
                'method="whittle" needs sequences of one length, because it sums over one set of '
                'Fourier frequencies; use "exact".'
            )
        if restrict_ar is not None:
            spec.lags.check_restriction("restrict_ar")
        ar_space = as_subspace(restrict_ar, spec.orders[0], dim, "restrict_ar", self.y.names)
        ma_space = as_subspace(restrict_ma, spec.orders[1], dim, "restrict_ma", self.y.names)
        if (searched := spec.lags.searched_entries(dim)) is not None:
            ar_space = Subspace(searched.numpy())
        return Structure(
            spec,
            method,
            float(max_radius),
            with_free_lags(ar_space, spec.season.p),
            with_free_lags(ma_space, spec.season.q),
            as_penalty(penalty),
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
        self.transform.check_differences(self.y, self.names)
        data = self.transform.apply(self.y, self.names, strict=not self.batch)
        clock = None
        if structure.calendar_terms:
            rows = data.values.shape[-2]
            clock = read_clocks(self.calendars(), data.axes, rows, structure.seasonal)
        series = Series(data, self._input("drive"), self._input("level"), clock)
        series = differenced(series, structure, self.pooled)
        labels = self.labels(bool(structure.differences.factors))
        found = build_problem(structure, series, self.pooled, labels)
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
