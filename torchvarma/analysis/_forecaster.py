"""A model bound to data: forecasts with dates and in the original units, updates and backtests."""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import check_count, check_memory, check_shape
from torchvarma._padding import Lengths, take_rows
from torchvarma._plain import StoredAsPlainData
from torchvarma._runtime import moved_to, widen
from torchvarma._systems.integration import Difference
from torchvarma._terms import INPUTS, NAME_KEYS, Named
from torchvarma.analysis._backtest import Backtest
from torchvarma.data._alignment import aligned_inputs, append_rows, future_inputs
from torchvarma.data._calendar import read_clocks, remembered
from torchvarma.data._table import Data, Table, as_table
from torchvarma.data._transforms import Transform
from torchvarma.functional import Forecast, _conditioning
from torchvarma.functional._conditioning import Undifferenced
from torchvarma.functional._estimates import LogNormalForecast, default_names, warn_if_skewed
from torchvarma.functional._estimation_error import Evidence
from torchvarma.models import VARMA, FactorVARMA
from torchvarma.models._estimation_error import EVIDENCE_KEY, widened
from torchvarma.models._inputs import first_dated
from torchvarma.models._tables import Inputs

_PIECE = 2**23
"""Numbers in the copies of the data that one piece of a backtest works on."""


class Forecaster(StoredAsPlainData):
    """A model and the data that it continues. `fit` returns one; make your own for a saved model.

    The names and the transform come from `model.metadata`. Results carry no gradients.

    Args:
        model: Any `VARMA` or `FactorVARMA`.
        y: In its original units. A frame's columns are matched by name, and its dates place it
            in the model's trend and seasons, so any window of the series will do.
        exog: One row for each row of `y`; matched by date where both have dates.
        regressors: Likewise.
        lengths: For padded sequences.
    """

    def __init__(
        self,
        model: VARMA | FactorVARMA,
        y: Data,
        *,
        exog: Data = None,
        regressors: Data = None,
        lengths: Lengths = None,
    ) -> None:
        self.model: Any = model
        self._bind(self._table(y, lengths), {"exog": exog, "regressors": regressors})
        if (
            isinstance(model, VARMA) and model._spec.follows_time
        ):  # refuse now the dates that cannot be placed
            data = self._data
            read_clocks(
                remembered(model.metadata), data.axes, data.values.shape[-2], model.seasonal
            )

    def _table(
        self, y: Data, lengths: Lengths = None, name: str = "y", *, fill: bool = True
    ) -> Table:
        metadata = self.model.metadata
        table = as_table(
            y, lengths, name, names=metadata.get("names"), calendars=remembered(metadata), fill=fill
        )
        check_shape(name, table.values, T=None, m=self.model.dim)
        return table._replace(values=widen(moved_to(table.values, self.model._raw("cov").device)))

    def _bind(self, original: Table, inputs: Inputs) -> None:
        metadata = self.model.metadata
        self.names: tuple[str, ...] = tuple(
            metadata.get("names") or original.names or default_names(self.model.dim)
        )
        self._transform = Transform.parse(metadata.get("transform"), self.names)
        self._original = original
        if isinstance(self.model, FactorVARMA) and any(x is not None for x in inputs.values()):
            raise ValueError("A FactorVARMA has no inputs; leave out exog and regressors.")
        self._original_inputs = {x: self._aligned(x, inputs.get(x), original) for x in INPUTS}
        self._data = self._transform.apply(original, self.names)
        self._usable: Tensor | None = None

    @property
    def _modelled(self) -> Table:
        """The transformed series, as the model's methods take it."""
        metadata = self.model.metadata
        dates = self._original.dates
        if (
            "calendars" not in metadata
            and dates is not None
            and str(dates[0]) == metadata.get("start")
        ):
            return self._data._replace(axes=())  # a model with a first date alone counts its rows
        return self._data

    def _aligned(self, name: str, inputs: Data, y: Table) -> Table | None:
        names = self.model.metadata.get(NAME_KEYS[name])
        return None if inputs is None else aligned_inputs(inputs, y, names, name)

    @property
    def _inputs(self) -> dict[str, Any]:
        """Over the rows of the transformed series, as the model's methods take them."""
        return {
            name: table.drop_rows(self._transform.rows_lost).values
            for name, table in self._original_inputs.items()
            if table is not None
        }

    def _blank_failed(self, x: Tensor, event_dims: int) -> Tensor:
        """NaN for the members of a batch that could not be fitted."""
        if self._usable is None:
            return x
        return torch.where(self._usable[(..., *(None,) * event_dims)], x, torch.nan)

    def _labelled(self, found: Forecast, index: Any) -> Forecast:
        found = replace(found, index=index, names=self.names)
        if self._usable is not None:
            mean = self._blank_failed(found.mean, 2)
            found = replace(found, mean=mean, cov=self._blank_failed(found.cov, 3))
        if isinstance(found, LogNormalForecast):
            return replace(found, normal=self._labelled(found.normal, index))
        return found

    @torch.no_grad()
    def _forecast(
        self,
        model: VARMA | FactorVARMA,
        steps: int,
        future: Inputs,
        lengths: Tensor | None,
        original_units: bool,
        evidence: Evidence | None = None,
        coefficients: Named | None = None,
    ) -> Forecast:
        """`lengths` counts rows of the original data. `evidence` adds the estimation error.

        `coefficients`, such as draws from a posterior, stand in for the model's own.
        """
        transform = self._transform
        table = self._modelled
        table = table._replace(lengths=None if lengths is None else lengths - transform.rows_lost)
        data = model._observe(table, None, **self._inputs)
        differenced = transform.columns("diff", data.y)
        levels = None
        if original_units and transform.rows_lost:
            levels = transform.take_logs(self._original, self.names)
        wider = None
        if isinstance(model, FactorVARMA):
            found: Forecast = model._forecast_of(data, steps, levels, differenced)
        else:
            source = None
            if levels is not None:
                source = Undifferenced(levels, Difference(1, differenced.diag().to(levels.dtype)))
            columns = model._columns_ahead(data, future, steps)
            dtype = model._result_dtype(data.y)
            found = _conditioning.forecast(
                model._system(coefficients),
                columns,
                data.y,
                data.lengths,
                steps,
                dtype,
                source=source,
            )
            if evidence is not None:
                wider = widened(model, found, data, columns, source, evidence)
        logged = transform.columns("log", found.mean)
        if not (original_units and logged.any()):
            return wider or found
        if wider is None:
            return found._exponentiated(logged)
        return LogNormalForecast.from_normal(found, logged, wider)

    def _recorded_evidence(self) -> dict[str, list[float]]:
        if EVIDENCE_KEY not in self.model.metadata:
            raise ValueError(
                "estimation_error needs to know what the model was estimated from, and its "
                "metadata has no record of a fit. Make the model with fit, or leave the option out."
            )
        return self.model.metadata[EVIDENCE_KEY]

    def _evidence(self) -> Evidence:
        record = self._recorded_evidence()
        counts = self._data.values.new_tensor([record[name] for name in Evidence._fields])
        return Evidence(*counts.reshape(-1, *self.model.batch_shape))

    def _future(self, name: str, inputs: Data, steps: int) -> Table | None:
        if inputs is None:
            if self.model._input_width(name):
                kind = f"{INPUTS[name].noun}s"
                raise ValueError(f"The model has {kind}; pass their next {steps} rows as {name}.")
            return None
        names = self.model.metadata.get(NAME_KEYS[name])
        table = future_inputs(inputs, self._original, steps, names, name)
        self.model._checked_input(name, table.values, steps)
        return table

    def forecast(
        self,
        steps: int,
        *,
        exog: Data = None,
        regressors: Data = None,
        original_units: bool = True,
        estimation_error: bool = False,
    ) -> Forecast:
        """The next `steps` rows; `.to_frame()` gives a table that continues the dates.

        Args:
            steps: The horizon.
            exog: The inputs over those steps, if the model has any. Dated rows are matched by
                date, so the frame may hold other dates too.
            regressors: Likewise.
            original_units: Whether to undo the transform. Intervals stay exact; after a log, the
                mean is that of the lognormal law, and `.median` is the plain exponential. The
                differences of `d` and `seasonal_order` belong to the model, and are always undone.
            estimation_error: Whether the intervals and paths allow for the coefficients having been
                estimated, which matters for short series. They then follow Student's t, with the
                variance over the degrees of freedom, and include the error of the mean's terms and
                of the lags. The mean stays as it is.
        """
        evidence = self._evidence() if estimation_error else None
        inputs = {"exog": exog, "regressors": regressors}
        return self._checked_forecast(steps, inputs, original_units, evidence)

    def _checked_forecast(
        self,
        steps: int,
        inputs: Inputs,
        original_units: bool,
        evidence: Evidence | None = None,
        coefficients: Named | None = None,
    ) -> Forecast:
        steps = check_count("steps", steps, 1)
        original = self._original
        future = {name: self._future(name, inputs.get(name), steps) for name in INPUTS}
        with torch.inference_mode(False):  # the estimation error takes a gradient
            found = self._forecast(
                self.model, steps, future, original.lengths, original_units, evidence, coefficients
            )
        if self._usable is None and found.mean.isnan().any():
            raise ValueError(
                "The differences cannot be summed to levels, since some series, or one of its "
                "seasons, is never observed. Give more rows."
                + " Or pass original_units=False."
                * (original_units and self._transform.rows_lost)
            )
        dated = first_dated(future)
        dates = None if dated is None else dated.dates
        found = self._labelled(found, original.following(steps) if dates is None else dates)
        if isinstance(found, LogNormalForecast):
            warn_if_skewed(found)
        return found

    def _extended(self, name: str, inputs: Data, new: Table) -> Table | None:
        """Those inputs, followed by these for the `new` rows."""
        old = self._original_inputs[name]
        if (inputs is None) != (old is None):
            kind = f"{INPUTS[name].noun}s"
            raise ValueError(f"Pass {name} for the new rows if, and only if, the model has {kind}.")
        if old is None:
            return None
        names = self.model.metadata.get(NAME_KEYS[name]) or old.names
        more = aligned_inputs(inputs, new, names, name)
        check_shape(name, more.values, T=None, inputs=old.values.shape[-1])
        parts = [x.values.expand(*new.values.shape[:-2], -1, -1) for x in (old, more)]
        return Table(torch.cat(parts, -2), None, old.names)

    def update(self, rows: Data, *, exog: Data = None, regressors: Data = None) -> Self:
        """A copy whose data goes on with these rows. Nothing is refitted.

        A fit's likelihood, criteria and standard errors stay those of the sample it was fitted to.
        """
        old = self._original
        new = self._table(rows, name="rows", fill=False)
        if old.lengths is not None or new.values.shape[:-2] != old.values.shape[:-2]:
            raise ValueError(
                f"rows must have y's leading axes, {tuple(old.values.shape[:-2])}, and y "
                "no padding; "
                f"got {tuple(new.values.shape)}. Otherwise build a Forecaster on the whole data."
            )
        whole, new = append_rows(old, new)
        updated = copy.copy(self)
        inputs = {"exog": exog, "regressors": regressors}
        updated._bind(whole, {name: self._extended(name, x, new) for name, x in inputs.items()})
        updated._usable = self._usable
        return updated

    @torch.no_grad()
    def predict(self) -> Forecast:
        """Exact one-step predictions of the modelled, and so transformed, series."""
        found = self.model.predict(self._modelled, **self._inputs)
        return self._labelled(found, self._data.dates)

    @torch.no_grad()
    def smooth(self) -> Forecast:
        """The modelled series with its gaps filled, and their covariances."""
        found = self.model.smooth(self._modelled, **self._inputs)
        return self._labelled(found, self._data.dates)

    @torch.no_grad()
    def residuals(self, *, standardize: bool = True) -> Tensor:
        """One-step prediction errors, as in `VARMA.residuals`."""
        return self.model.residuals(self._modelled, **self._inputs, standardize=standardize)

    def backtest(self, steps: int = 1, *, start: int | None = None, stride: int = 1) -> Backtest:
        """Forecast from origins `start`, `start + stride`, ..., with this model.

        An origin is a number of rows given; the default start is half of them. Inputs take their
        actual future values.
        """
        pieces = self._origins(steps, start, stride)
        return Backtest._join([self._backtest(self.model, steps, origins) for origins in pieces])

    def _origins(self, steps: int, start: int | None, stride: int) -> tuple[Tensor, ...]:
        """Pieces that fit memory, as (origins, 1, ...) to broadcast against the data's batch."""
        *batch, rows, dim = self._original.values.shape
        lengths = self._original.lengths
        least = 1 + self._transform.rows_lost + self.model._spec.rows_given
        last = rows if lengths is None else int(lengths.min())
        start = check_count("start", max(last // 2, least) if start is None else start, least)
        if start >= last:
            raise ValueError(f"start={start} leaves nothing to forecast; the data has {last} rows.")
        origins = torch.arange(start, last, check_count("stride", stride, 1), device="cpu")
        width = dim if isinstance(self.model, VARMA) else 4 * self.model.factors
        forecast = math.prod(batch) * check_count("steps", steps, 1) * dim * width
        check_memory(
            f"A backtest from {len(origins)} origins (see stride)", 8 * len(origins) * forecast
        )
        most = max(1, _PIECE // (math.prod(batch) * rows * dim + forecast))
        return origins.to(self._original.values.device).reshape(-1, *(1,) * len(batch)).split(most)

    def _backtest(self, model: VARMA, steps: int, origins: Tensor) -> Backtest:
        ahead = origins[..., None, None] + torch.arange(steps, device=origins.device)[:, None]
        actual = take_rows(pad(self._original.values, (0, 0, 0, steps), value=torch.nan), ahead)
        future = {  # inputs past the end move nothing that is scored
            name: take_rows(pad(table.values.nan_to_num(0), (0, 0, 0, steps)), ahead)
            for name, table in self._original_inputs.items()
            if table is not None
        }
        found = self._forecast(model, steps, future, origins, original_units=True)
        return Backtest(origins.flatten(), self._labelled(found, range(1, steps + 1)), actual)
