"""What the caller said about a file, and what the reader has to say back."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Frequency = Literal["year", "half", "quarter", "month", "week", "day"]


class Note(NamedTuple):
    message: str
    category: type[Warning] = UserWarning


@dataclass(frozen=True)
class Options:
    """The arguments of `read_series`, for one file."""

    columns: tuple[str, ...]
    date_column: str | None
    id_columns: tuple[str, ...]
    frequency: Frequency | None
    block: int | None
    dayfirst: bool | None
    duplicates: str | None
    na_values: frozenset[str]
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    header: bool | None
    sheet: str | None
    skip_lines: frozenset[int]
    notes: list[Note] = field(default_factory=list)
    """Warnings wait here until the file is read, so that an error comes alone."""

    def note(self, message: str, category: type[Warning] = UserWarning) -> None:
        self.notes.append(Note(message, category))


def listed(names: list, most: int = 12) -> str:
    """For a message, which must stay short where a file has thousands of series."""
    more = len(names) - most
    return ", ".join(map(repr, names[:most])) + (f" and {more} more" if more > 0 else "")
