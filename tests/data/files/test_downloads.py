"""Tables as statistical offices and data services publish them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import close, data_file

from torchvarma.data import read_series


def read_with_notes(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = read_series(path, **options)
    return table, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(("folder", "count"), [("forms", 28), ("more_forms", 8)])
def test_each_form_gives_its_expected_table(folder, count):
    answers = sorted(data_file(folder).glob("*.expected.csv"))
    assert len(answers) >= count
    for answer in answers:
        name = answer.name.partition(".")[0]
        (path,) = set(answer.parent.glob(f"{name}.*")) - {answer}
        expected = pd.read_csv(answer)
        if "date" in expected:
            expected.index = pd.to_datetime(expected.pop("date"))
        found, notes = read_with_notes(path)
        assert found.columns.tolist() == expected.columns.tolist(), name
        assert found.index.tolist() == expected.index.tolist(), name
        close(found, expected, 1e-15)
        guessed = ("stacked_frequencies", "unnamed_yyyymm_annual_block", "year_by_month_no_header")
        assert bool(notes) == (name in guessed), name


def assert_equal(found, expected):
    assert found.index.tolist() == expected.index.tolist()
    close(found, expected, 1e-15)


def raw(name):
    return data_file("raw") / name


def test_rows_of_codes_and_packed_months():
    expected = pd.read_csv(raw("fredqd.csv"), skiprows=[1, 2], index_col=0).dropna(how="all")
    assert_equal(read_series(raw("fredqd.csv")), expected.set_axis(pd.to_datetime(expected.index)))
    expected = pd.read_csv(raw("fama_french.csv"), skiprows=3, index_col=0)
    expected.index = pd.to_datetime(expected.index.astype(str), format="%Y%m")
    assert_equal(read_series(raw("fama_french.csv")), expected)


def test_years_and_months_in_the_header():
    expected = pd.read_csv(raw("world_bank_gdp.csv"), skiprows=4, index_col=0).iloc[:, 3:-1].T
    found = read_series(raw("world_bank_gdp.csv"))
    assert found.columns.tolist() == expected.columns.tolist()
    assert_equal(found, expected.set_axis(pd.to_datetime(expected.index)))
    found, notes = read_with_notes(raw("bls_report.xlsx"))
    assert found.index.tolist() == pd.date_range("1960-01", "2014-12", freq="MS").tolist()
    assert found.value.iloc[[0, 12, -1]].tolist() == [29.3, 29.8, 234.812] and "'Annual'" in notes


def test_one_value_a_row():
    long = pd.read_csv(raw("electricity_long.csv"), parse_dates=["ds"])
    found = read_series(raw("electricity_long.csv"))
    assert_equal(found.dropna(how="all"), long.pivot(index="ds", columns="unique_id", values="y"))
    long = pd.read_csv(raw("oecd_gdp.csv"))
    for frequency, code, kind in (("quarter", "Q", "MEASURE"), ("year", "A", "SUBJECT")):
        rows = long[code == long.FREQUENCY]
        expected = rows.assign(key=rows.LOCATION + " " + rows[kind])
        expected = expected.pivot(index="TIME", columns="key", values="Value")
        expected.index = pd.PeriodIndex(expected.index, freq=frequency[0].upper()).start_time
        found = read_with_notes(raw("oecd_gdp.csv"), frequency=frequency)[0]
        assert_equal(found.sort_index(axis=1), expected)
    assert "--frequency" in read_with_notes(raw("oecd_gdp.csv"))[1]


def test_stacked_frequencies_and_a_code_for_missing():
    found, notes = read_with_notes(raw("ons_unemployment.csv"))
    assert found.MGSX["2025-07-01"] == 4.8 and len(found) == 654 and "--frequency" in notes
    assert read_series(raw("ons_unemployment.csv"), frequency="year").MGSX["2002-01-01"] == 5.2
    assert "--na-values -200 " in read_with_notes(raw("air_quality.csv"))[1]
    found, notes = read_with_notes(raw("air_quality.csv"), na_values=["-200"])
    expected = pd.read_csv(raw("air_quality.csv"), sep=";", decimal=",").iloc[:9357, 2:15]
    expected.index = pd.date_range("2004-03-10 18:00", periods=9357, freq="h")
    assert_equal(found, expected.replace(-200, np.nan))
    assert not notes
