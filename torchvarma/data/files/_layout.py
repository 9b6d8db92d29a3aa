"""A table's columns, before any of them has been given a role."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchvarma.data.files._numbers import is_missing, looks_like_number, parse_number
from torchvarma.data.files._options import listed
from torchvarma.data.files._repetition import find_repetition, run_starts

if TYPE_CHECKING:
    import pandas as pd

_SAMPLED = 200


def spread(cells: "pd.Series") -> list[str]:
    """Cells from all along a column. They are fetched singly: a slice would copy Arrow's text."""
    array = cells.array
    return [array[row] for row in range(0, len(array), max(len(array) // _SAMPLED, 1))]


def first_rows(codes: np.ndarray) -> np.ndarray:
    """The row where each code first stands, for codes in order of appearance.

    Such a code is new where it passes all before it, and that can only be at the start of a run.
    """
    starts = run_starts(codes)
    highest = np.maximum.accumulate(codes[starts])
    return starts[np.searchsorted(highest, np.arange(highest[-1] + 1))]


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    """Empty if it has none."""
    cells: "pd.Series"
    """Text, with "" for an empty cell; or numbers or dates, where the file or pandas typed them."""

    @classmethod
    def of_text(cls, name: str, cells: Collection[str]) -> "Column":
        import pandas as pd

        return cls(name, pd.Series(cells, dtype=object))

    @classmethod
    def of_codes(cls, name: str, texts: list[str], codes: np.ndarray) -> "Column":
        """A long column with few distinct texts."""
        import pandas as pd

        return cls(name, pd.Series(pd.Categorical(texts).take(codes)))

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind not in "fiuM"

    @cached_property
    def sample(self) -> list[str]:
        """Texts from all along the column, without the missing ones."""
        if not self.is_text:
            return []
        found = [cell for cell in spread(self.cells) if not is_missing(cell)]
        return found or [cell for cell in self.cells.unique() if not is_missing(cell)][:_SAMPLED]

    @cached_property
    def codes(self) -> np.ndarray:
        """Equal for equal cells; from 0, in order of appearance."""
        if repetition := find_repetition(self.cells):
            codes = self.take(repetition.rows).cells.factorize()[0]
            return repetition.expand(codes.astype(np.int32))
        return self.cells.factorize(use_na_sentinel=not self.cells.hasnans)[0]

    @property
    def is_empty(self) -> bool:
        if self.is_text:
            return not self.sample
        return bool(self.cells.iloc[:_SAMPLED].isna().all() and self.cells.isna().all())

    def is_label(self, missing: Collection[str] = ()) -> bool:
        """Whether it holds more words than numbers."""
        cells = [cell for cell in self.sample if cell not in missing]
        return 2 * sum(map(looks_like_number, cells)) < len(cells)

    def as_numbers(self) -> np.ndarray | None:
        """The cells if each is a finite number, as in a column of years or of seconds."""
        if self.cells.dtype.kind == "M" or self.is_label():
            return None
        if not self.is_text:
            values = self.cells.to_numpy()
        else:
            codes, distinct = self.cells.factorize()
            point = "," if any("," in cell for cell in self.sample) else "."
            values = np.array([parse_number(cell, point) for cell in distinct], float)[codes]
        return values if np.isfinite(values).all() else None

    def as_codes(self) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the distinct cells, and those as text, in order of appearance."""
        codes, distinct = self.cells.factorize(use_na_sentinel=False)
        if self.cells.dtype.kind == "f":
            return codes, ["" if x != x else f"{x:.15g}" for x in distinct]
        return codes, [str(x).removesuffix(" 00:00:00") for x in distinct]

    def take(self, rows: np.ndarray) -> "Column":
        cells = self.cells.iloc[: rows.max(initial=0) + 1]
        if self.is_text and (rows[1:] > rows[:-1]).all():
            # Arrow copies all of its text to take rows by number, but not to take them by a mask.
            is_taken = np.zeros(len(cells), bool)
            is_taken[rows] = True
            return Column(self.name, cells[is_taken].reset_index(drop=True))
        return Column(self.name, cells.iloc[rows].reset_index(drop=True))


class Layout(NamedTuple):
    columns: list[Column]
    lines: np.ndarray
    """Of each row in the file, from 1."""
    delimiter: str = ""
    guessed_encoding: str = ""
    empty_lines: tuple[int, ...] = ()
    """Those between the rows."""
    ids: tuple[Column, ...] = ()
    """The columns that are known to name the series."""

    def named(self, name: str, option: str) -> Column:
        for column in self.columns:
            if column.name == name:
                return column
        names = listed([column.name for column in self.columns])
        raise ValueError(f"it has no column {name!r} for {option}; it has {names}.")

    def refuse_row(self, row: int, fact: str) -> ValueError:
        return ValueError(
            f"line {self.lines[row]} {fact}. "
            "Mend it, or leave it out with --skip-lines (skip_lines=)."
        )

    def without(self, dropped: Collection[Column]) -> "Layout":
        gone = set(dropped)
        return self._replace(columns=[each for each in self.columns if each not in gone])

    def take(self, rows: np.ndarray) -> "Layout":
        return self._replace(
            columns=[column.take(rows) for column in self.columns],
            lines=self.lines[rows],
            ids=tuple(column.take(rows) for column in self.ids),
        )

    def with_all_named(self) -> "Layout":
        columns = [
            column if column.name else replace(column, name=f"y{place}")
            for place, column in enumerate(self.columns, 1)
        ]
        return self._replace(columns=columns)
