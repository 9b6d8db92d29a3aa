"""Text that declares its fields, and then has a series on each line (the .tsf format).

@attribute name string
@attribute start date
@frequency monthly
@data
T1:2015-01-01 00-00-00:99.7,98.4,?
"""

import re

import numpy as np

from torchvarma.data.files._cells import decode
from torchvarma.data.files._layout import Column, Layout
from torchvarma.data.files._options import Options

_STEPS = {
    "yearly": (12, "M"),
    "quarterly": (3, "M"),
    "monthly": (1, "M"),
    "weekly": (7, "D"),
    "daily": (1, "D"),
    "hourly": (1, "h"),
    "half_hourly": (30, "m"),
    "minutely": (1, "m"),
}
_COUNTED_STEP = re.compile(r"(\d+)_([hms])(?:our|inute|econd)s?")


def _step(frequency: str) -> tuple[int, str]:
    if counted := _COUNTED_STEP.fullmatch(frequency):
        return int(counted[1]), counted[2]
    if frequency not in _STEPS:
        raise ValueError(
            f"its @frequency is {frequency!r}. Make it one of {', '.join(_STEPS)}, or such as "
            "10_minutes."
        )
    return _STEPS[frequency]


def _dates(start: str, count: int, frequency: str, line: int) -> np.ndarray:
    day, _, clock = start.partition(" ")
    try:
        first = np.datetime64(f"{day}T{clock.replace('-', ':') or '00'}", "us")
    except ValueError:
        raise ValueError(
            f"line {line} starts at {start!r}. Write that as 2024-01-31 18-00-00."
        ) from None
    size, unit = _step(frequency)
    offsets = (size * np.arange(count)).astype(f"m8[{unit}]")
    # A month or a longer period is dated by its start.
    return ((first.astype("M8[M]") if unit == "M" else first) + offsets).astype("M8[us]")


def is_declared(head: bytes) -> bool:
    """Whether a file begins so. ARFF has the same declarations, over a plain table."""
    declarations = re.findall(rb"(?im)^@attribute ", head)
    first = re.search(rb"(?im)^@data\s+(.*)", head)
    return first is not None and 0 < len(declarations) == first[1].count(b":")


def declared_layout(data: bytes, options: Options) -> Layout:
    """A long table, with a row for each value."""
    import pandas as pd

    types = []
    frequency = None
    names: list[str] = []
    lines = []
    dates = []
    values: list[list[str]] = []
    for number, line in enumerate(decode(data, options.encoding)[0].splitlines(), 1):
        words = line.lower().split()
        if not words or line.startswith("#") or number in options.skip_lines:
            continue
        if line.startswith("@"):
            types += words[-1:] if words[0] == "@attribute" else []
            frequency = words[-1] if words[0] == "@frequency" else frequency
            continue
        *fields, series = line.strip().split(":")
        if len(fields) != len(types):
            raise ValueError(
                f"line {number} has {len(fields)} fields before its values, and {len(types)} are "
                "declared. Mend it, or pass --skip-lines (skip_lines=)."
            )
        by_type = list(zip(types, fields, strict=True))
        names.append(next((x for kind, x in by_type if kind != "date"), f"y{len(names) + 1}"))
        lines.append(number)
        values.append([cell.strip() for cell in series.split(",")])
        start = next((x for kind, x in by_type if kind == "date"), None)
        if start is not None and frequency is not None:
            dates.append(_dates(start, len(values[-1]), frequency, number))
    rows = np.arange(len(values)).repeat([len(cells) for cells in values])
    columns = [Column("date", pd.Series(np.concatenate(dates)))] if dates else []
    columns.append(Column.of_text("value", [cell for cells in values for cell in cells]))
    return Layout(
        columns, np.array(lines)[rows], ",", ids=(Column.of_codes("series", names, rows),)
    )
