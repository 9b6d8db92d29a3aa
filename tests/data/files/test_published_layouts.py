"""Layouts that offices and archives publish, beyond a header over columns of numbers."""

import numpy as np
import pandas as pd
import pytest
from oracles import close


def months(start, count, step=1):
    return pd.date_range(start, periods=count, freq=f"{step}MS").tolist()


def grid(width, delimiter=","):
    values = np.sin(np.arange(3.0 * width) ** 2).round(2).reshape(3, width)
    lines = [delimiter.join(map(str, [2001 + i, *row])) for i, row in enumerate(values)]
    return "\n".join(lines), values


@pytest.mark.parametrize("mark", ["#", ""])
@pytest.mark.parametrize("units", ["m/s m/s", "degT hPa"])
def test_a_row_of_units_names_nothing(read, mark, units):
    rows = "".join(
        f"2023 03 30 {hour} 00 {hour**2 % 7}.5 {hour**3 % 5}\n" for hour in range(10, 16)
    )
    table = read(f"{mark}YY MM DD hh mm A B\n{mark}yr mo dy hr mn {units}\n{rows}")
    assert list(table) == ["A", "B"] and str(table.index[1]) == "2023-03-30 11:00:00"


@pytest.mark.parametrize(
    ("names", "step"),
    [
        ("DJF,JFM,FMA,MAM,AMJ,MJJ,JJA,JAS,ASO,SON,OND,NDJ", 1),
        ("Dec-Feb,Mar-May,Jun-Aug,Sep-Nov", 3),
    ],
)
def test_a_season_is_dated_by_its_middle_month(read, names, step):
    lines, values = grid(12 // step)
    table = read(f"Year,{names}\n{lines}")
    assert table.index.tolist() == months("2001", values.size, step)
    close(table.value, values.ravel())


def test_twelve_numbers_after_each_year_are_months_unless_they_are_said_to_be_series(read):
    lines, values = grid(12, " ")
    with pytest.warns(UserWarning, match="--frequency year"):
        close(read(lines).value, values.ravel())
    close(read(lines, frequency="year"), values)


def test_names_over_facts_are_preferred_to_serial_numbers(read):
    facts = ",Boats,Ships\nUnit,No,No\nType,Flow,Flow\nSeries ID,B10001K,B10002L\n"
    content = facts + "Mar-2019,1,5\nJun-2019,4,2\nSep-2019,2,9"
    assert list(read(content)) == ["Boats", "Ships"]
    assert read(content, columns=["B10002L"]).B10002L.tolist() == [5, 2, 9]


@pytest.mark.parametrize("padding", ["", ",,"])
@pytest.mark.parametrize("last", ["2023 (p)", "2023 est.", "2023p", "2023*", "2023 [1]"])
def test_flags_legends_and_footnotes_are_no_data(read, last, padding):
    notes = ["Symbols:,", "..,not available here", "Footnotes:,"]
    notes += [f"{number},Counts are in thousands." for number in range(1, 6)]
    table = read(
        f"Region,2021,2022,{last}\nNorland,1.5,4,2\nSudland,7,..,9\n\n"
        + "".join(f"{note}{padding}\n" for note in notes)
    )
    assert list(table) == ["Norland", "Sudland"] and table.index.tolist() == months("2021", 3, 12)


def test_declared_series_start_at_their_own_dates(read):
    head = "@attribute name string\n@attribute start date\n@frequency {}\n@data\n"
    body = "a:2015-01-01 00-00-00:1,?,7\nb:2015-04-01 00-00-00:2,9,4\n"
    table = read(head.format("quarterly") + body)
    assert table.index.tolist() == months("2015", 4, 3)
    close(table, [[1, np.nan], [np.nan, 2], [7, 9], [np.nan, 4]])
    close(read("@attribute name string\n@data\na:1,5\nb:2,9,4\n").b, [2, 9, 4])
    with pytest.raises(ValueError, match="@frequency is 'often'"):
        read(head.format("often") + body)


@pytest.mark.parametrize("header", ["V1,V2,V3,V4,V5,V6", "id,d_1,d_2,d_3,d_4,d_5"])
def test_rows_without_dates_are_series(read, header):
    table = read(f"{header}\nY1,1,5,2,,\nY2,7,3,8,2,9\nY3,4,9,1,6\n")
    assert list(table) == ["Y1", "Y2", "Y3"] and table.count().tolist() == [3, 5, 4]
    close(table.Y2, [7, 3, 8, 2, 9])


def test_repeated_dates_can_be_summed(read):
    rows = ["2024-01-01,2", "2024-01-01,3", "2024-01-02,", "2024-01-03,1"]
    close(read("\n".join(["date,sales", *rows]), duplicates="sum").sales, [5, np.nan, 1])


@pytest.mark.parametrize("typo", ["2204", "2042", "1924"])
def test_a_mistyped_year_is_named_with_its_line(read, typo):
    dates = pd.date_range("2019-01-01", periods=72, freq="MS")
    content = pd.Series(np.sin(np.arange(72.0) ** 2), dates, name="y").to_csv()
    with pytest.warns(UserWarning, match=f"line 67 has the date {typo}-06-01"):
        read(content.replace("2024-06", f"{typo}-06"))
