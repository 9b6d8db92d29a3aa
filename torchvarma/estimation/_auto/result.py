"""What `auto_fit` returns."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchvarma._checks import check_count
from torchvarma._plain import StoredAsPlainData
from torchvarma._runtime import moved_to
from torchvarma.data._panel import Panel
from torchvarma.data._table import Table
from torchvarma.data._transforms import Transform
from torchvarma.estimation._auto.candidates import Orders, structure_of
from torchvarma.estimation._auto.forecasts import PanelForecast, forecast_groups
from torchvarma.estimation._auto.selection import Rules, Selection
from torchvarma.estimation._problem import Coefficients
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._results.result import FitResult
from torchvarma.estimation._search.estimate import Settings, estimate
from torchvarma.functional import Forecast
from torchvarma.functional._estimates import warn_if_skewed

if TYPE_CHECKING:
    import pandas as pd

_UNCONVERGED = (
    "The chosen model's fit did not converge: its likelihood is flat, as when AR and MA factors "
    "nearly cancel. Its forecasts are those of the best point found. Lower max_p or max_q."
)


class AutoFitResult(StoredAsPlainData):
    """A seasonal ARIMA model for each series. `result[id]` is one series' `FitResult`.

    Tensors have an entry for each series, in the order of `ids`, and are on the CPU.

    Attributes:
        ids: The labels of a long table or a dict, the names of a frame's columns, or else numbers.
        period: Of the seasonal factors.
        failed: Which series could not be fitted. Their results are NaN, and their orders -1.
        converged: Which were fitted, and met the stopping rule.
        messages: For each series, what went wrong or needs a look, or "".
        log_likelihood: Given the rows that the differences use up. It is infinite for a series
            that needs no model, such as a constant or a straight line.
    """

    def __init__(self, panel: Panel, chosen: Selection, rules: Rules) -> None:
        self._panel = panel
        self._chosen = chosen
        self._rules = rules
        self.ids = panel.ids
        self.period = rules.layout.period
        self.failed = torch.tensor([bool(fault) for fault in chosen.faults], device="cpu")
        self.converged = chosen.fits.converged & ~self.failed
        self.log_likelihood = chosen.fits.value.masked_fill(self.failed, torch.nan)
        notes = chosen.notes or [""] * len(self)
        self.messages = [
            fault or " ".join(filter(None, ["" if converged else _UNCONVERGED, note]))
            for fault, converged, note in zip(
                chosen.faults, self.converged.tolist(), notes, strict=True
            )
        ]

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        failed = int(self.failed.sum())
        return f"AutoFitResult(series={len(self)}, period={self.period}, failed={failed})"

    @property
    def orders(self) -> "pd.DataFrame":
        """A row for each series: p, d, q, the seasonal P, D, Q, and whether it has a constant."""
        import pandas as pd

        p, seasonal_p, q, seasonal_q, constant = self._chosen.orders.T
        d, seasonal_d = self._chosen.differences.T
        table = np.column_stack([p, d, q, seasonal_p, seasonal_d, seasonal_q])
        table[self.failed.numpy()] = -1
        return pd.DataFrame(table, self.ids, list("pdqPDQ")).assign(constant=constant > 0)

    def to_frame(self) -> "pd.DataFrame":
        """`orders`, with each fit's log-likelihood, criterion and message."""
        return self.orders.assign(
            log_likelihood=self.log_likelihood.numpy(),
            **{self._rules.criterion: self._chosen.score},
            message=self.messages,
        )

    @torch.no_grad()
    def forecast(self, steps: int, *, estimation_error: bool = True) -> Forecast:
        """The `steps` rows after each series' own end, in its own units.

        For a list or a long table, `mean` is `(series, steps, 1)`, and `.to_frame()` has a row for
        each id and date. For a wide table or a tensor, the forecast is laid out as the data was.
        `estimation_error` is as for `FitResult.forecast`, and is on by default here.
        """
        steps = check_count("steps", steps, 1)
        with torch.inference_mode(False):  # the estimation error takes a gradient
            groups = forecast_groups(
                self._panel, self._chosen, self._rules, steps, estimation_error
            )
            forecast = PanelForecast.from_groups(self._panel, list(groups))
        if self._rules.logs:
            warn_if_skewed(forecast)
        return forecast

    def __getitem__(self, label: Hashable) -> FitResult:
        """That series' fit, with its model, standard errors and tests, built on demand."""
        if label not in self.ids:
            raise KeyError(f"There is no series {label!r}; see .ids.")
        index = self.ids.get_loc(label)
        chosen = self._chosen
        layout = chosen.layout_of(index, self._rules)
        if chosen.faults[index]:
            raise ValueError(f"Series {label!r} was not fitted. {chosen.faults[index]}")
        if chosen.is_certain[index]:
            raise ValueError(
                f"Series {label!r} is constant, or its differences are, so it has no variance and "
                "no model. Its forecast, which is exact, is among those of .forecast(steps)."
            )
        values, axis, *_ = self._panel.members[index]
        table = Table(values[:, None], None, (str(label),), () if axis is None else (axis,))
        sample = Sample(table, {}, Transform(("log" if self._rules.logs else "none",)), False)
        orders = Orders(*chosen.orders[index].tolist())
        d, seasonal_d = chosen.differences[index].tolist()
        structure = structure_of(layout, d, seasonal_d, orders)
        at = layout.coefficients(chosen.fits.take(torch.tensor([index], device="cpu")), orders)
        at = Coefficients(*(moved_to(part, values.device) for part in at))
        problem = sample.problem(structure)
        center = problem.center[..., None]
        scale = problem.scale[..., None]
        start = at._replace(cov=at.cov / scale**2, linear=(at.linear - center) / scale)
        found = estimate(sample, structure, Settings(progress=False), start)
        found.warn()
        return FitResult(found)

    __iter__ = None  # or Python would iterate by result[0], result[1], ... Use ids.
