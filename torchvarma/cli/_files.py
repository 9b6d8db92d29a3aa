"""The tables and plots that the commands write. A file's name says its format."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchvarma import Forecast
from torchvarma.analysis._summary import printable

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
    """An id from a file must not become a formula in a spreadsheet."""
    if not isinstance(cell, str):
        return cell
    return "'" * cell.startswith(("=", "+", "-", "@")) + printable(cell)


def write_table(path: str, table: pd.DataFrame) -> None:
    """The index is written as columns. Any name that says no other format gets CSV."""
    form = _suffixes(path)[0]
    rows = table.reset_index()
    if form in (".parquet", ".pq"):
        rows.to_parquet(path, index=False)
    elif form in (".feather", ".arrow"):
        rows.to_feather(path)
    elif form == ".dta":  # Stata's names are single words
        names = rows.columns.str.replace(r"\W", "_", regex=True)
        rows.set_axis(names, axis=1).to_stata(path, write_index=False, version=118)
    elif form in (".json", ".jsonl"):
        lines = form == ".jsonl"
        rows.to_json(path, orient="records", date_format="iso", double_precision=15, lines=lines)
    elif form == ".html":
        rows.to_html(path, index=False, float_format="{:.6g}".format, encoding="utf-8")
    else:
        rows = rows.assign(
            **{key: x.map(_as_text) for key, x in rows.items() if x.dtype.kind == "O"}
        )
        if form == ".xlsx":
            rows.to_excel(path, index=False, engine="openpyxl")
        else:
            rows.to_csv(path, index=False, sep="\t" if form in (".tsv", ".tab") else ",")


def write_forecast(path: str, forecast: Forecast, level: float) -> None:
    """Each header starts with a word of ours, so that no name can be a spreadsheet formula."""
    table = forecast.to_frame(level)
    table.columns = [f"{part} {printable(name)}" for part, name in table.columns]
    write_table(path, table.rename_axis("date" if hasattr(table.index, "year") else "row"))


def write_plot(path: str, draw: Callable[[], Any]) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    figure = np.ravel(draw())[0].figure
    figure.savefig(path, dpi=120)
    plt.close(figure)
