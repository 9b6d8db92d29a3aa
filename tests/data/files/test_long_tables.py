"""Long tables that are large enough for the reader to use how their columns repeat."""

import numpy as np
import pandas as pd
import pytest
from oracles import close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATES = {
    "months": (pd.date_range("1900-01-01", periods=900, freq="MS"), "%YM%m"),
    "days": (pd.date_range("2001-01-01", periods=900), "%d/%m/%Y"),
    "hours": (pd.date_range("2001-01-01", periods=900, freq="h"), "%Y-%m-%d %H:%M"),
}


def without_a_tenth(rows):
    return rows[np.random.default_rng(1).random(len(rows)) > 0.1]


ORDERS = {
    "by series": lambda rows: rows,
    "by date": lambda rows: rows.sort_values("date", kind="stable"),
    "newest first": lambda rows: rows[::-1],
    "shuffled": lambda rows: rows.sample(frac=1, random_state=0),
    "the last series cut short": lambda rows: rows[:-7],
    "the last date cut short": lambda rows: rows.sort_values("date", kind="stable")[:-7],
    "one row absent": lambda rows: rows.drop(index=9000),
    "a tenth absent": without_a_tenth,
    "a tenth absent, by date": lambda rows: without_a_tenth(rows).sort_values("date"),
    "one date absent": lambda rows: rows[rows["date"] != rows["date"][400]][:-7],
    "a series in two parts": lambda rows: pd.concat([rows[300:], rows[:300]]),
}


def long_table(dates):
    values = np.random.default_rng(0).normal(size=(len(dates), 16)).round(6)
    wide = pd.DataFrame(values, dates.rename("date"), [f"site {i:02}" for i in range(16)])
    return wide.melt(var_name="id", ignore_index=False).reset_index()


def assert_is_pivot(found, rows, dates):
    expected = rows.pivot(index="date", columns="id", values="value").reindex(dates)
    assert found.index.equals(dates.as_unit("us"))
    assert sorted(found.columns) == list(expected.columns)
    close(found[expected.columns].fillna(99), expected.fillna(99), 0)


@pytest.mark.parametrize("step", DATES)
@pytest.mark.parametrize("order", ORDERS)
def test_rows_in_any_order_give_what_pandas_pivots(read, order, step):
    dates, form = DATES[step]
    rows = ORDERS[order](long_table(dates))
    assert_is_pivot(read(rows.to_csv(index=False, date_format=form)), rows, dates)


def test_a_finer_step_late_in_the_file(read):
    """The first rows suggest a step of two hours."""
    dates = pd.date_range("2001-01-01", periods=3000, freq="h")
    rows = long_table(dates).drop(index=range(1, 2999, 2))
    assert_is_pivot(read(rows.to_csv(index=False)), rows, dates)


@pytest.mark.parametrize("order", ["by series", "by date"])
def test_annual_rows_among_the_months(read, order):
    dates, form = DATES["months"]
    months = long_table(dates)
    years = months[months["date"].dt.month == 12]
    labelled = [
        x.assign(label=x["date"].dt.strftime(f)) for x, f in ((months, form), (years, "%Y"))
    ]
    keys = ["id", "date"] if order == "by series" else ["date", "label"]
    rows = pd.concat(labelled).sort_values(keys, kind="stable")
    with pytest.warns(UserWarning, match="14400 by month, 1200 by year"):
        found = read(rows[["label", "id", "value"]].to_csv(index=False))
    assert_is_pivot(found, months, dates)


@pytest.mark.parametrize(("order", "line"), [("by series", 59), ("by date", 914)])
def test_a_bad_date_is_named_with_its_first_line(read, order, line):
    dates, form = DATES["days"]
    text = ORDERS[order](long_table(dates)).to_csv(index=False, date_format=form)
    with pytest.raises(ValueError, match=f"line {line} .*30/02/2001"):
        read(text.replace("27/02/2001", "30/02/2001"))
