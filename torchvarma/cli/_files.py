"""The tables and plots that the commands write. A file's name says its format."""

import io
import re
from collections.abc import Callable
from importlib.util import find_spec
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchvarma import Forecast
from torchvarma._writing import replacing
from torchvarma.analysis._summary import printable

_LONGEST_STATA_NAME = 32
_COMPRESSIONS = (".gz", ".bz2", ".xz", ".zip")
_BINARY = (".xlsx", ".parquet", ".pq", ".feather", ".arrow", ".dta")
_NEED_ARROW = (".parquet", ".pq", ".feather", ".arrow")
_UNWRITTEN = (
    ".xls .xlsm .xlsb .ods .sav .sas7bdat .xpt .rds .rda .rdata .mat .h5 .hdf5 .nc .npy .npz .pkl "
    ".pickle .pt .orc .avro .db .sqlite .xml .yaml .yml .md .tex .pdf .png .jpg .svg .docx .7z "
    ".rar .zst .tar"
)
"""Formats whose names must not be given to CSV."""


def _suffixes(path: str) -> tuple[str, str]:
    """Of the format, and of any compression."""
    last = Path(path).suffix.lower()
    return (Path(Path(path).stem).suffix.lower(), last) if last in _COMPRESSIONS else (last, "")


def check_table_name(path: str) -> None:
    form, compression = _suffixes(path)
    if form in _UNWRITTEN.split() or (compression and form in (*_BINARY, ".html")):
        raise ValueError(
            f"--output {path}: the format {form}{compression} cannot be written. End the name in "
            ".csv, .tsv, .json, .html, .xlsx, .parquet, .feather or .dta."
        )
    if form in _NEED_ARROW and find_spec("pyarrow") is None:
        raise ValueError(f"--output {path} needs pyarrow: pip install pyarrow, or write .csv.")


def _as_text(cell: Any) -> Any:
    """An id must not become a formula in a spreadsheet, nor the same as another id."""
    if not isinstance(cell, str):
        return cell
    return "'" * cell.lstrip("'").startswith(("=", "+", "-", "@")) + printable(cell)


def _with_texts(rows: pd.DataFrame, change: Callable[[Any], Any]) -> pd.DataFrame:
    return rows.assign(**{key: x.map(change) for key, x in rows.items() if x.dtype.kind == "O"})


class _OpenBuffer(io.BytesIO):
    """After a failed write openpyxl leaves its archive open, to be finished when it is collected.

    If the buffer were closed by then, that would print a second error.
    """

    def close(self) -> None:
        pass


def _write_workbook(path: Path, rows: pd.DataFrame) -> None:
    """Cells have types here, so an id stays as it is."""
    rows = _with_texts(rows, lambda cell: printable(cell) if isinstance(cell, str) else cell)
    content = _OpenBuffer()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        rows.to_excel(writer, index=False)
        for cell in chain.from_iterable(writer.book.active.iter_rows()):
            if isinstance(cell.value, str):
                cell.data_type = "s"
    path.write_bytes(content.getvalue())


def _stata_names(headers: list[str]) -> list[str]:
    """Distinct words of at most 32 characters. All the columns of a series end alike."""
    parts = [header.partition(" ") for header in headers]
    room = _LONGEST_STATA_NAME - max(len(word) + 1 for word, _, _ in parts)
    endings = {"": ""}
    for _, _, series in parts:
        word = re.sub(r"[\W\x80-\xbf]", "_", series)
        numbered = (f"{word[: room - len(str(n)) - 1]}_{n}" for n in count(2))
        if series not in endings:
            taken = set(endings.values())
            endings[series] = next(x for x in chain([word[:room]], numbered) if x not in taken)
    return ["_".join(filter(None, [word, endings[series]])) for word, _, series in parts]


def _write_stata(path: Path, rows: pd.DataFrame) -> None:
    names = _stata_names(list(rows.columns))
    labels = {name: header[:80] for name, header in zip(names, rows.columns, strict=True)}
    renamed = rows.set_axis(names, axis=1)
    renamed.to_stata(path, write_index=False, version=118, variable_labels=labels)


def _write_rows(path: Path, rows: pd.DataFrame) -> None:
    form = _suffixes(path.name)[0]
    if form in (".parquet", ".pq"):
        rows.to_parquet(path, index=False)
    elif form in (".feather", ".arrow"):
        rows.to_feather(path)
    elif form == ".dta":
        _write_stata(path, rows)
    elif form in (".json", ".jsonl"):
        lines = form == ".jsonl"
        rows.to_json(path, orient="records", date_format="iso", double_precision=15, lines=lines)
    elif form == ".html":
        rows.to_html(path, index=False, float_format="{:.6g}".format, encoding="utf-8")
    elif form == ".xlsx":
        _write_workbook(path, rows)
    else:
        separator = "\t" if form in (".tsv", ".tab") else ","
        _with_texts(rows, _as_text).to_csv(path, index=False, sep=separator)


def write_table(path: str, table: pd.DataFrame) -> None:
    """The index is written as columns. Any name that says no other format gets CSV."""
    with replacing(path, "the table") as draft:
        _write_rows(draft, table.reset_index())


def write_forecast(path: str, forecast: Forecast, level: float) -> None:
    """Each header starts with a word of ours, so that no name can be a spreadsheet formula."""
    table = forecast.to_frame(level)
    table.columns = [f"{part} {printable(name)}" for part, name in table.columns]
    write_table(path, table.rename_axis("date" if hasattr(table.index, "year") else "row"))


def write_plot(path: str, draw: Callable[[], Any]) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    figure = np.ravel(draw())[0].figure
    with replacing(path, "the plot") as draft:
        figure.savefig(draft, dpi=120)
    plt.close(figure)
