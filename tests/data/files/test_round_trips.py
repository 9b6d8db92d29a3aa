"""A random table, written in a random accepted form, is read back as it was."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from oracles import close

from torchvarma.data import read_series
from torchvarma.data.files import _reader

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = ["north", "Côte d'Or", "x_2", "real gdp", "CO(GT)", "b, total", "Zulu"]


def spelled(name, form):
    return lambda dates: {name: dates.strftime(form)}


def parts(*names):
    return lambda dates: {name.title(): getattr(dates, name) for name in names}


def by_quarter(name, form):
    return lambda dates: {name: [form.format(y=x.year, q=x.quarter) for x in dates]}


DAYS = [
    spelled("date", "%Y-%m-%d"),
    spelled("when", "%d.%m.%Y"),
    spelled("Date", "%m/%d/%Y"),
    spelled("", "%d %b %Y"),
    spelled("DATE", "%Y%m%d"),
    spelled("day", "%a, %d %b %Y"),
    parts("year", "month", "day"),
    parts("day", "month", "year"),
    lambda dates: {"date": (dates - pd.Timestamp("1899-12-30")).days},
    lambda dates: {"timestamp": dates.as_unit("ms").asi8},
]
TIMES = {
    "YS": [spelled("Year", "%Y"), spelled("", "%Y"), spelled("TIME", "%Y"), DAYS[0]],
    "QS": [
        by_quarter("period", "{y}Q{q}"),
        by_quarter("", "Q{q} {y}"),
        by_quarter("date", "{y}:{q}"),
        by_quarter("quarter", "{y}.{q}"),
        by_quarter("quarter", "{y}{q}"),
        parts("year", "quarter"),
        lambda dates: {"time": dates.year + (dates.quarter - 1) / 4},
        lambda dates: {"Year": dates.year, "Period": [f"Q0{x}" for x in dates.quarter]},
    ],
    "MS": [
        spelled("", "%Y%m"),
        spelled("ym", "%Y%m"),
        spelled("Month", "%b-%y"),
        spelled("TIME", "%YM%m"),
        spelled("Date", "%Y.%m"),
        parts("year", "month"),
        lambda dates: {"Year": dates.year, "Month": dates.month_name()},
        DAYS[0],
    ],
    "W-MON": [spelled("week", "%G-W%V"), spelled("week", "%G%V"), *DAYS[:2]],
    "D": [*DAYS, lambda dates: {"YEAR": dates.year, "DOY": dates.day_of_year}],
    "h": [
        spelled("time", "%Y-%m-%dT%H:%M:%S"),
        spelled("stamp", "%m/%d/%Y %I:%M %p"),
        spelled("datetime", "%Y%m%d%H"),
        parts("year", "month", "day", "hour"),
        lambda dates: {"Date": dates.strftime("%d/%m/%Y"), "Time": dates.strftime("%H.%M.%S")},
        lambda dates: {"date": dates.strftime("%Y-%m-%d"), "hour": dates.hour},
        lambda dates: {"timestamp": dates.as_unit("s").asi8},
    ],
}


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/table.csv", data)
    return buffer.getvalue()


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_table(rng):
    frequency = pick(rng, list(TIMES))
    start = f"{rng.integers(1975, 1999)}-{rng.integers(1, 13)}-{rng.integers(13, 28)}"
    dates = pd.date_range(start, periods=rng.integers(15, 26), freq=frequency)
    names = rng.choice(NAMES, rng.integers(1, 5), replace=False).tolist()
    values = (rng.normal(size=(len(dates), len(names))) * 10.0 ** rng.integers(4)).round(2)
    values[1:-1][rng.random(values[1:-1].shape) < 0.1] = np.nan
    values[: rng.integers(6), 1:] = np.nan  # series that start late
    return pd.DataFrame(values, dates, names), frequency


def arranged(rng, table, frequency):
    """With series in columns, with one value a row, or with series in rows."""
    times = pd.DataFrame(pick(rng, TIMES[frequency])(table.index))
    values = table.reset_index(drop=True)
    shape = pick(rng, ["columns", "columns", "long", "rows"]) if table.shape[1] > 1 else "columns"
    if shape == "rows":
        form = {"YS": "%Y", "MS": "%b %Y", "h": "%Y-%m-%d %H:%M"}.get(frequency, "%Y-%m-%d")
        labels = pd.DataFrame({"Region": table.columns, "Unit": "tonnes"})
        return labels.join(values.set_axis(table.index.strftime(form)).T.reset_index(drop=True))
    if shape == "long":
        rows = pd.concat(times.assign(area=name, unit="t", value=values[name]) for name in values)
        rows = rows[["area", "unit", *times, "value"]] if "" not in times else rows
        return rows.sort_index(kind="stable") if rng.random() < 0.5 else rows
    rows = times.join(values)
    if rng.random() < 0.3 and "" not in times:
        rows.insert(0, pick(rng, ["", "No"]), np.arange(len(rows)) + 1)
        return rows
    return rows[::-1] if rng.random() < 0.3 else rows


def as_file(rng, rows):
    if rng.random() < 0.15:
        buffer = io.BytesIO()
        pick(rng, [rows.to_parquet, rows.to_excel])(buffer, index=False)
        return buffer.getvalue()
    delimiter, decimal = pick(rng, [",.", ",.", ";,", "\t.", "|."])
    text = rows.to_csv(
        index=False,
        sep=delimiter,
        decimal=decimal,
        na_rep=pick(rng, ["", "NA", "..", "#N/A"]),
        quoting=pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=pick(rng, ["\n", "\r\n"]),
    )
    above = pick(rng, ["", "", "Report for 2020\n\n", f"Updated:{delimiter}2024-01-01\n", "# a\n"])
    below = pick(rng, ["", "", "\nSource: our own survey\n"])
    data = (above + text + below).encode(pick(rng, ["utf-8", "utf-8", "utf-8-sig", "utf-16"]))
    return pick(rng, [bytes, bytes, bytes, gzip.compress, bz2.compress, lzma.compress, zipped])(
        data
    )


@pytest.mark.parametrize("seed", range(300))
def test_a_random_table_in_a_random_form(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    table, frequency = random_table(rng)
    path = tmp_path / "download"
    path.write_bytes(as_file(rng, arranged(rng, table, frequency)))
    for large in (_reader.LARGE, 0):  # cell by cell, and then as a large file is read
        monkeypatch.setattr(_reader, "LARGE", large)
        found = read_series(path)
        assert found.columns.tolist() == table.columns.tolist()
        assert found.index.tolist() == table.index.tolist()
        close(found, table, 0)
