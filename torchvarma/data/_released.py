"""Opens the tables in released pickles of fits and forecasters, which held a bare pandas index."""

from typing import Any

from torch import Tensor

from torchvarma.data import _table
from torchvarma.data._time import TimeAxis


class Table:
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
