"""Takes the place of private classes that old pickles name, and that are gone or have changed."""

from typing import Any

from torch import Tensor

from torchvarma._compat.results import Sample
from torchvarma.data import _table
from torchvarma.data._time import TimeAxis
from torchvarma.estimation._results.coefficients import CoefficientSet

__all__ = ["CoefficientSet", "LinearLags", "Sample", "Table", "Uncertainty", "_Natural"]


class Table:
    """It held a bare pandas index."""

    def __new__(  # type: ignore[misc]
        cls, values: Tensor, lengths: Tensor | None, names: _table.Names | None, dates: Any
    ) -> _table.Table:
        if dates is None:
            return _table.Table(values, lengths, names)
        # The rows stay as they were fitted: no skipped date is added.
        axis = (
            TimeAxis.as_given(dates, "y").spaced(None)
            if hasattr(dates, "year")
            else TimeAxis(dates)
        )
        return _table.Table(values, lengths, names, (axis,))


class _Discarded:
    """Takes any state. These held a fit's standard errors, which are computed again."""


LinearLags = Uncertainty = _Natural = _Discarded
