import numpy as np
import pandas as pd
import pytest
from oracles import close, data_file, west_german_file

import torchvarma as tv
from torchvarma.data import load_macro, read_series

CLEAN = "date,a,b\n1999-10-01,1.5,-1200.25\n2000-01-01,,3\n2000-04-01,0.25,4\n2000-07-01,2,5.5\n"
DATES = ["1999-10-01", "2000-01-01", "2000-04-01", "2000-07-01"]
EXPECTED = pd.DataFrame(
    {"a": [1.5, np.nan, 0.25, 2], "b": [-1200.25, 3, 4, 5.5]}, pd.DatetimeIndex(DATES)
)
HEADER, *ROWS = CLEAN.splitlines()


def assert_expected(found):
    assert found.index.tolist() == EXPECTED.index.tolist()
    assert found.columns.tolist() == ["a", "b"]
    close(found, EXPECTED, 0)


def dated(*dates):
    return "\n".join(
        [HEADER, *(f'"{date}"{row[10:]}' for date, row in zip(dates, ROWS, strict=True))]
    )


SAME = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
    },
    "code page": ("Umsätze in €\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("-1200", "-1.200"),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "spaces and commas": CLEAN.replace(",,", ",NA,").replace(",", " ").replace(".", ","),
    "padded": CLEAN.replace(",", " , "),
    "thousands": CLEAN.replace("-1200.25", '"\u22121,200.25"'),
    "titles": "Quarterly figures, 2000\nUpdated:,2001-01-01\n# a, comment, here\n\n"
    + CLEAN
    + "\nSource: ours\n",
    "padded title": "Figures,,\n,,\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "units": CLEAN.replace("b\n", "b\n,(bn),(%)\n"),
    "codes": CLEAN.replace("b\n", "b\nTransform:,5,2\n"),
    "empty rows and columns": "\n,,,,\n".join("," + line + "," for line in CLEAN.splitlines()),
    "row numbers": "\n".join(
        f"{n},{line}" for n, line in zip(["", 0, 1, 2, 3], CLEAN.splitlines(), strict=True)
    ),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    **{
        f"missing as {mark}": CLEAN.replace(",,", f",{mark},")
        for mark in (".", "NA", "#N/A", "n/a", "-", "null")
    },
    "quarters": dated("1999Q4", "2000-Q1", "2000 q2", "Q3 2000"),
    "months": dated("1999M10", "2000-01", "04/2000", "Jul 2000"),
    "short years": dated("Oct-99", "Jan-00", "Apr-00", "Jul-00"),
    "month first": dated("10/1/99", "1/1/00", "4/1/00", "7/1/00"),
    "day first": dated("01.10.1999", "01.01.2000", "01.04.2000", "01.07.2000"),
    "words": dated("1 October 1999", "Jan 1, 2000", "01-Apr-2000", "2000/07/01 00:00:00"),
    "zoned": dated(*(f"{date}T00:00:00+02:00" for date in DATES)),
    "compact": dated(*(date.replace("-", "") for date in DATES)),
    "fractions": dated(1999.75, 2000.0, 2000.25, 2000.5),
    "serials": dated(36434, 36526, 36617, 36708),
    "year and quarter": "year,quarter,a,b\n"
    + "\n".join(
        x + row[10:] for x, row in zip(["1999,4", "2000,1", "2000,2", "2000,3"], ROWS, strict=True)
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_as_people_save_it(read, name):
    assert_expected(read(SAME[name]))


def test_no_header_no_dates_and_one_column(read):
    close(read("\n".join(ROWS)), EXPECTED, 0)
    close(read("1.5 2\n3 4\n"), [[1.5, 2], [3, 4]])
    close(read("0,1\n5,6\n7,8\n"), [[5, 6], [7, 8]])
    close(read("0,1\n5,6\n7,8\n", header=False), [[0, 1], [5, 6], [7, 8]])
    assert read("real gdp\n1,5\nNA\n2,25\n").fillna(0).to_dict("list") == {
        "real gdp": [1.5, 0, 2.25]
    }


def test_remarks_and_a_row_of_dashes(read):
    with pytest.warns(UserWarning, match=r"left out the text columns \['note'\]"):
        close(read("a,note,b\n-,,-\n1,checked,2\n3,,4\n"), [[1, 2], [3, 4]])


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    EXPECTED.to_excel(path, startrow=2, startcol=1)
    assert_expected(read_series(path))
    with pd.ExcelWriter(path) as book:
        (EXPECTED * 0 + 1.234).to_excel(book, sheet_name="one")
        EXPECTED.to_excel(book, sheet_name="two")
    with pytest.raises(ValueError, match="'one', 'two'.*--sheet"):
        read_series(path)
    assert read_series(path, sheet="one").max().max() == 1.234


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS", "YS", "D", "W", "h"])
def test_a_skipped_date_becomes_a_missing_row(read, frequency):
    whole = pd.DataFrame(
        {"a": np.sin(np.arange(30.0))}, pd.date_range("2001-01-01", periods=30, freq=frequency)
    )
    found = read(whole.drop(whole.index[[4, 17, 18]]).to_csv())
    assert found.index.tolist() == whole.index.tolist()
    assert np.flatnonzero(found.a.isna()).tolist() == [4, 17, 18]


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        (
            "d,a\n01/02/2020,1\n01/03/2020,2\n01/04/2020,3",
            "line 2.*day or the month.*--dayfirst",
            {"dayfirst": True},
            1,
        ),
        (
            "d,a\n2020-01-01,1\n2020-01-02,2\n2020-01-01,3",
            "line 4 repeats.*line 2.*--duplicates",
            {"duplicates": "mean"},
            2,
        ),
        ("a,b\n1,2\n3,tbd\n4,5", "line 3.*'tbd'.*'b'.*--na-values", {"na_values": ["tbd"]}, 1),
        ("d,a\n2020-01-01,tbd\n2020-01-02,2", "line 2.*'tbd'.*--na-values", {"skip_lines": [2]}, 2),
        ("a,b\n1,2\n3,#DIV/0!\n4,5", "line 3.*--na-values", {"na_values": ["#DIV/0!"]}, 1),
        ("a,b\n1,x1\n3,y2", "line 2.*--columns", {"columns": ["a"]}, 1),
        ("a\tb\n1,234\t2\n3\t4", "line 2.*'1,234'.*--decimal", {"decimal": "."}, 1234),
        (
            "d,a\n2020-01-01,1\n2020-01-02,2\nTotal,3",
            "line 4.*'Total'.*--skip-lines",
            {"skip_lines": [4]},
            1,
        ),
        ("a,b\n1,2\n3,4,5\n6,7", "line 3 has 3 fields.*--skip-lines", {"skip_lines": [3]}, 1),
    ],
)
def test_what_is_ambiguous_names_the_line_and_the_flag(read, content, message, option, first):
    with pytest.raises(ValueError, match="table.csv: " + message):
        read(content)
    assert read(content, **option).iloc[0, 0] == first


@pytest.mark.parametrize(
    "content",
    [b"", b"a,b\n", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), b"PK\x03\x04broken"],
)
def test_what_is_no_table(read, content):
    with pytest.raises(ValueError, match="table.csv: it"):
        read(content)


def test_a_guessed_code_page_is_announced(read):
    content = "цена,b\n1,2\n3,4\n".encode("cp1251")
    with pytest.warns(UnicodeWarning, match="--encoding"):
        read(content)
    assert read(content, encoding="cp1251").columns[0] == "цена"


def test_files_join_on_their_dates(tmp_path):
    EXPECTED[["a"]].dropna().to_csv(tmp_path / "a.csv")
    EXPECTED[["b"]][::-1].to_csv(tmp_path / "b.txt", sep=";", decimal=",")
    assert_expected(read_series([tmp_path / "a.csv", tmp_path / "b.txt"]))


def test_the_bundled_and_west_german_tables():
    from statsmodels.datasets import macrodata

    table = load_macro()
    close(table, macrodata.load_pandas().data[table.columns], 0)
    table = read_series(west_german_file())
    assert table.iloc[0].to_dict() == {"invest": 180, "income": 451, "cons": 415}
    assert table.index.tolist() == pd.date_range("1960", "1982-10", freq="QS").tolist()


@pytest.mark.parametrize(
    "name",
    [
        "PCE.csv",
        "DSPI.csv",
        "DGS10_dot_missing.csv",
        "DGS10_empty_missing.csv",
        "fredmd_current.csv",
        "m-pce.dat",
    ],
)
def test_real_downloads(name):
    path = data_file("raw") / name
    if name == "m-pce.dat":
        expected = pd.read_csv(data_file("pce_dspi_tsay.csv"), index_col=0, parse_dates=True)[
            ["pce"]
        ]
    else:
        expected = pd.read_csv(
            path, index_col=0, na_values=".", skiprows=[1] * name.startswith("fredmd")
        )
        expected = expected[expected.index.notna()]
    found = read_series(path)
    assert found.index.tolist() == pd.to_datetime(expected.index).tolist()
    assert name == "m-pce.dat" or found.columns.tolist() == expected.columns.tolist()
    close(found, expected, 1e-15)


def test_an_absent_weekday_is_a_holiday_and_costs_no_return(read):
    days = pd.bdate_range("2021-01-04", periods=60).delete([10, 31, 32])
    prices = pd.DataFrame({"p": np.exp(np.random.default_rng(0).normal(size=57))}, days)
    found = read(prices.to_csv())
    assert found.index.tolist() == days.tolist()
    assert tv.fit(found, 0, transform="logdiff").nobs == 56


def test_offsets_become_utc_and_seasons_keep_to_the_local_clock(read):
    hours = pd.date_range("2021-03-15", "2021-04-10 23:00", freq="h", tz="Europe/Berlin")
    noise = np.random.default_rng(0).normal(size=len(hours))
    found = read(pd.DataFrame({"load": noise + 30 * (hours.hour == 8)}, hours).to_csv())
    assert found.index.tolist() == hours.tz_convert(None).tolist()
    forecast = tv.fit(found, 1, seasonal=24).forecast(24)
    assert forecast.mean.argmax() == 8 and forecast.mean.max() > 28
