"""Where the times, the ids and the numbers may lie, and what is said when that is in doubt."""

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

YEARS = ["2001", "2002", "2003"]
AB = {"a": [1.5, 4, 2], "b": [7, 3.25, 9]}


def assert_table(found, values, dates=None):
    index = None if dates is None else pd.to_datetime(dates, format="ISO8601")
    expected = pd.DataFrame(values, index, dtype=float)
    assert found.columns.tolist() == expected.columns.tolist()
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_array_equal(found, expected)


def under(name, *times):
    rows = zip(times, *AB.values(), strict=True)
    return f"{name},a,b\n" + "".join(f"{time},{a},{b}\n" for time, a, b in rows)


CASES = {
    "halves": (under("p", "2001H1", "2001-H2", "2002S1"), AB, ["2001-01", "2001-07", "2002-01"]),
    "fiscal years": (under("FY", "2001-02", "2002-03", "2003-04"), AB, YEARS),
    "long fiscal years": (under("FY", "2001/2002", "2002/2003", "2003/2004"), AB, YEARS),
    "mid-month years": (
        under("date", 2001.042, 2001.125, 2001.208),
        AB,
        ["2001-01", "2001-02", "2001-03"],
    ),
    "seconds": (under("Time (s)", 0.0, 0.002, 0.004), AB, None),
    "samples": (under("time", 40000, 40001, 40002), AB, None),
    "milliseconds": (under("time", 2000, 2010, 2020), AB, None),
    "a clock past midnight": (under("at", "23:59:59", "00:00:00", "00:00:01"), AB, None),
    "a skipped tick": ("t,a\n0,5\n1,3\n3,8\n4,1\n5,2", {"a": [5, 3, np.nan, 8, 1, 2]}, None),
    "a temperature": ("T,b\n20.5,1\n20.1,7\n23,2", {"T": [20.5, 20.1, 23], "b": [1, 7, 2]}, None),
    "row numbers named #": (under("#", 1, 2, 3), AB, None),
    "numbered series": (
        "Date,1301,1332\n2001-01-01,1,2\n2002-01-01,5,3",
        {"1301": [1, 5], "1332": [2, 3]},
        YEARS[:2],
    ),
    "series named as years": (
        "date,2001,2002\n2001-01-01,1,2\n2002-01-01,5,3",
        {"2001": [1, 5], "2002": [2, 3]},
        YEARS[:2],
    ),
    "money beside years": (
        "year,M1,M2\n2001,1,2\n2002,5,3",
        {"M1": [1, 5], "M2": [2, 3]},
        YEARS[:2],
    ),
    "decorated years": (
        "Name,2001 [YR2001],2002 [YR2002],2003 [YR2003]\na,1.5,4,2\nb,7,3.25,9",
        AB,
        YEARS,
    ),
    "R's years": ("name,X2001,X2002,X2003\na,1.5,4,2\nb,7,3.25,9", AB, YEARS),
    "falling years": (",2003,2002,2001\na,2,4,1.5\nb,9,3.25,7", AB, YEARS),
    "one row of years": ("Country,Code,2001,2002,2003\na,AA,1.5,4,2", {"a": AB["a"]}, YEARS),
    "empty series": (
        "Area,Code,2001,2002,2003\nz,Z,,,\na,A,1.5,4,2\ny,Y,,,",
        {"z": np.nan, "a": AB["a"], "y": np.nan},
        YEARS,
    ),
    "an empty series between others": (
        "Area,Code,Unit,2001,2002,2003\na,A,t,1.5,4,2\nz,Z,t,,,\nb,B,t,7,3.25,9",
        {"a": AB["a"], "z": np.nan, "b": AB["b"]},
        YEARS,
    ),
    "values near 2000": (
        "Area,2001,2002,2003\na,1990,1995,2000\nb,7,3.25,9",
        {"a": [1990, 1995, 2000], "b": AB["b"]},
        YEARS,
    ),
    "flags": (
        "unit,geo\\TIME\t2001 \t2002 \t2003 \nPC,AT\t1.5 p\t: \t2 be\nPC,BE\t7 \t3.25 \t: c",
        {"PC,AT": [1.5, np.nan, 2], "PC,BE": [7, 3.25, np.nan]},
        YEARS,
    ),
    "dates after coordinates": (
        "Province,Country,Lat,1/22/20,1/23/20,1/24/20\n,a,33.9,1.5,4,2\n,b,41.1,7,3.25,9",
        AB,
        ["2020-01-22", "2020-01-23", "2020-01-24"],
    ),
    "years over quarters": (
        ",2001,,2002,\n,Q3,Q4,Q1,Q2\na,1,5,2,8\nb,4,3,9,6",
        {"a": [1, 5, 2, 8], "b": [4, 3, 9, 6]},
        ["2001-07", "2001-10", "2002-01", "2002-04"],
    ),
    "quarters of a year": (
        "Year,Q1,Q2,Q3,Q4\n2001,,,1,5\n2002,2,8,,",
        {"value": [1, 5, 2, 8]},
        ["2001-07", "2001-10", "2002-01", "2002-04"],
    ),
    "the year after its quarters": (
        "Q4,Q3,Q2,Q1,Year\n8,2,5,1,2001",
        {"value": [1, 5, 2, 8]},
        pd.date_range("2001", periods=4, freq="QS"),
    ),
    "full-width digits": ("a\n\uff11\uff0e\uff15\n4\n2", {"a": AB["a"]}, None),
    "years of a quarter": (
        "Quarter,2001,2002\nQ1,1,4\nQ2,5,3\nQ3,2,9\nQ4,8,6",
        {"value": [1, 5, 2, 8, 4, 3, 9, 6]},
        pd.date_range("2001", periods=8, freq="QS"),
    ),
    "hours of a day": (
        "date," + ",".join(f"H{h}" for h in range(24)) + "\n2001-01-01," + ",".join("159" * 8),
        {"value": [1, 5, 9] * 8},
        pd.date_range("2001", periods=24, freq="h"),
    ),
    "merged names": (
        ",gdp,,cpi,\nyear,US,UK,US,UK\n2001,1,2,3,4\n2002,7,5,9,6",
        {"gdp US": [1, 7], "gdp UK": [2, 5], "cpi US": [3, 9], "cpi UK": [4, 6]},
        YEARS[:2],
    ),
    "facts about each series": (
        "Description,Rate of a,Rate of b\nUnit:,%,%\nMultiplier:,1,0.1\n"
        + under("Time Period", *YEARS),
        AB,
        YEARS,
    ),
    "numeric ids": (
        "store,date,sold\n7,2001-01,1\n7,2001-02,5\n12,2001-01,2\n12,2001-02,8",
        {"7": [1, 5], "12": [2, 8]},
        ["2001-01", "2001-02"],
    ),
    "ids and steps": ("unique_id,ds,y\na,1,1.5\na,2,4\na,3,2\nb,1,7\nb,2,3.25\nb,3,9", AB, None),
    "an id named NA": (
        "geo,year,x\nNA,2001,1\nNA,2002,5\nZA,2001,2\nZA,2002,8",
        {"NA": [1, 5], "ZA": [2, 8]},
        YEARS[:2],
    ),
    "several values for each id": (
        "date,ticker,open,close\n2001-01,A,1,2\n2001-01,B,3,4\n2001-02,A,7,5\n2001-02,B,9,6",
        {"open A": [1, 7], "open B": [3, 9], "close A": [2, 5], "close B": [4, 6]},
        ["2001-01", "2001-02"],
    ),
    "attributes beside the value": (
        "KEY,LAST UPDATE,TIME_PERIOD,OBS_VALUE,DECIMALS,OBS_COM\n"
        + "".join(
            f"B.1,14/03/24 11:00:00,{y},{x},2,\n" for y, x in zip(YEARS, AB["a"], strict=True)
        ),
        {"OBS_VALUE": AB["a"]},
        YEARS,
    ),
    "ids with no date in common": (
        "id,year,y\n"
        + "".join(f"{'ab'[i > 2]},{1950 + i + 40 * (i > 2)},{i * i}\n" for i in range(6)),
        {"a": [0, 1, 4] + [np.nan] * 3, "b": [np.nan] * 3 + [9, 16, 25]},
        ["1950", "1951", "1952", "1993", "1994", "1995"],
    ),
    "each year written once": (
        "Year,Quarter,x\n2001,III,1\n,IV,5\n2002,I,2\n,II,8",
        {"x": [1, 5, 2, 8]},
        ["2001-07", "2001-10", "2002-01", "2002-04"],
    ),
    "German months under no name": (
        "Preise;;;\n;;a;b\n;;2020=100;in (%)\n"
        "2023;Januar;1,5;+7\n2023;Februar;4;3,25\n2023;März;2;9",
        AB,
        ["2023-01", "2023-02", "2023-03"],
    ),
    "initials": (
        under("y,m,d", "2020,1,30", "2020,1,31", "2020,2,1"),
        AB,
        ["2020-01-30", "2020-01-31", "2020-02-01"],
    ),
    "intervals": (
        under("MTU", *(f"13.01.2020 0{h}:00 - 13.01.2020 0{h + 1}:00" for h in range(3))),
        AB,
        pd.date_range("2020-01-13", periods=3, freq="h"),
    ),
    "a named zone": (
        under("at", *(f"2020-01-13 0{h}:00:00 EST" for h in range(3))),
        AB,
        pd.date_range("2020-01-13 05:00", periods=3, freq="h"),
    ),
    "ids under facts": (
        ",Rate a,Rate b\nUnit,000,000\nType,Trend,Trend\nSeries Start,Jan-2001,Jan-2001\n"
        + under("Series ID", "Jan-2001", "Feb-2001", "Mar-2001"),
        AB,
        ["2001-01", "2001-02", "2001-03"],
    ),
    "magnitudes": ("a\n1.5K\n2M\n0.07B\n$3bn", {"a": [1500, 2e6, 7e7, 3e9]}, None),
    "a header on each page": (under("year", *YEARS).replace("2003", "year,a,b\n2003"), AB, YEARS),
}


@pytest.mark.parametrize("name", CASES)
def test_a_shape(read, name):
    content, values, dates = CASES[name]
    found = read(content)
    assert_table(found.dropna(how="all") if "in common" in name else found, values, dates)


MIXED = "series_id,year,period,value\n" + "".join(
    f"C1,{year},M{month:02},{month * year % 17}\n"
    for year in (2001, 2002)
    for month in range(1, 14)
)
STACKED = under("year", *YEARS) + "\nSecond survey\nyear,c\n2001,5\n2002,8\n"


@pytest.mark.parametrize(
    ("content", "message", "option", "shape", "settled"),
    [
        (MIXED, "24 by month, 2 by year.*--frequency", {"frequency": "year"}, (24, 1), (2, 1)),
        (STACKED, "2 tables.*--block", {"block": 2}, (3, 2), (2, 1)),
        (
            "k,a\n10,5\n20,3\n30,8\n40,1",
            "'k' look like a clock.*--columns",
            {"columns": ["a"]},
            (4, 2),
            (4, 1),
        ),
        (
            "0.1,5\n0.2,3\n0.3,8\n0.4,1",
            "'y1' look like a clock",
            {"columns": ["y2"]},
            (4, 2),
            (4, 1),
        ),
        ("a\n5\n-999\n8\n1", "--na-values -999", {"na_values": [-999]}, (4, 1), (4, 1)),
        ("run,a\nx,5\nx,3\ny,8\ny,1", "--id-columns", {"id_columns": ["run"]}, (4, 1), (2, 2)),
        ("a,b\n1,2\n,\n7,5\n3,9", "empty lines 3", {"skip_lines": [3]}, (3, 2), (3, 2)),
    ],
)
def test_a_choice_is_announced_with_its_option(read, content, message, option, shape, settled):
    with pytest.warns(UserWarning, match=message):
        assert read(content).shape == shape
    assert read(content, **option).shape == settled


def test_ids_that_are_nearly_alike(read):
    with pytest.warns(UserWarning, match="'north' and 'NORTH' are read as two series"):
        read("id,year,y\nnorth,2001,1\nnorth,2002,5\nNORTH,2001,2\nNORTH,2002,8")


def test_advice_on_repeated_dates_never_merges_series(read):
    rows = [f"{'ab'[i // 4]},2001-0{i % 4 + 1},{i * i}" for i in range(8)]
    content = "\n".join(["id,date,y", *rows, "b,2001-04,51"])
    with pytest.raises(ValueError, match="line 10 repeats the date 2001-04-01 of line 9. To keep"):
        read(content)
    assert read(content, duplicates="mean").iloc[-1].tolist() == [9, 50]
    with pytest.raises(ValueError, match="several series.*--id-columns"):
        read("\n".join(["date,y", *(row[2:] for row in rows)]))
    with pytest.raises(ValueError, match="with another 'id'.*--id-columns 'id'"):
        read("\n".join(["id,date,y", *rows[:5]]))


def test_columns_may_name_series_or_their_values(read):
    content = CASES["several values for each id"][0]
    assert read(content, columns=["close B", "open"]).iloc[0].tolist() == [4, 1, 3]
    with pytest.raises(ValueError, match="no column 'C'.*'open A'"):
        read(content, columns=["C"])
    assert read(CASES["samples"][0], columns=["time"]).time.tolist() == [40000, 40001, 40002]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,a\n2001-01-0x,1.5\n2001-01-02,2\n2001-01-03,7", "line 2 .*where a date should be"),
        ("2001-01-0x,1.5\n2001-01-02,2\n2001-01-03,7", "line 1 .*where a date should be"),
        ("date,a\n,1.5\n2001-01-02,2\n2001-01-03,7", "line 2 .*where a date should be"),
        ("when,a\n3rd week of 2001,1\n2nd week of 2001,5", "line 2 .*If it is a date, its form"),
        ("a,b\ntbd,2\n3,4\n5,9", "line 2 .*'tbd'.*--na-values"),
        ("a,b\n1,2\n3,4.5X\n5,9", r"line 3 .*'4.5X'.*Mend it"),
        ("year,month,day,a\n2001,2,28,1\n2001,2,30,5", "line 3 has a day that its month lacks"),
        (under("year", *YEARS) + "Total,7.5,19", "line 5 .*'Total'.*--skip-lines"),
    ],
)
def test_no_row_is_dropped_in_silence(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
