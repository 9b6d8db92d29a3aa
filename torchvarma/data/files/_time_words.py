"""The names and labels by which a table speaks of time."""

import re

from torchvarma.data._dates import looks_like_date

PARTS = {
    "year": "year|yr|yy|yyyy|jahr|ann[e\u00e9]e|a[n\u00f1]o|anno",
    "month": "month|mon|mo|mnth|mm|monat|mois|mes",
    "quarter": "quarter|qtr|qu|quartal|trimestre",
    "period": "period|half|semester|seas|season",
    "week": "week|wk|woche|semaine|semana",
    "day": "day|dy|dd|tag|jour|d[i\u00ed]a",
    "day of year": "doy|yday|day.?of.?year",
    "hour": "hour|hr|hh|hour.?ending|stunde|heure|hora",
    "minute": "minute|min|mn|mm|mi",
    "second": "second|sec|ss",
}
"""The names of columns that hold one part of a date."""

_DATE_NAME = re.compile(
    r"(?i)(.*[_ .]|sas)?(date|datum|fecha|period)([_ .].*)?|day|week|month|quarter|yyyy\w*"
    rf"|(.*[_ .])?({PARTS['year']})"
)
_TIME_NAME = re.compile(
    r"(?i)((date|unix|epoch|elapsed|open|utc|local|sample)[_ .]?)?"
    r"(time([_ .]?stamp)?|t|ts|ds|dt|zeit|epoch|unix|elapsed|seconds|millis(econds)?)"
    r"([_ .](s|sec|seconds|ms|us|ns|min|h|utc)| ?[(\[].*[)\]]| ?/ ?\w+)?"
)
COUNTER_NAME = re.compile(
    r"(?i)|#|n[or]\.?|id|idx|index|step|obs|sample|rownames|row([_ ]?(id|no|number))?|unnamed: 0"
    r"|\.\.\.1|__index_level_0__"
)

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_MONTHS = {
    name: number
    for names in _MONTH_NAMES
    for number, full in enumerate(names.split(), 1)
    for name in (full, full[:3], full[:4])
    if name != "jui"
}
_ZONES = {
    "GMT": "+00:00",
    "CET": "+01:00",
    "CEST": "+02:00",
    "EST": "-05:00",
    "EDT": "-04:00",
    "PST": "-08:00",
    "PDT": "-07:00",
}
"""Abbreviations with one usual meaning."""
_WITHIN_YEAR = re.compile(
    r"(?i)(?P<unit>q|m|w|s|h|a)(?:uarter|tr|onth|eek|alf)?[ _]?0*(?P<number>[1-9]\d?)"
)
_YEAR = re.compile(r"(?i)(?:x|y|f|yr|fy|cy)?[ _]?(1[5-9]\d\d|2[01]\d\d)(?:\.0)?")
_FLAG = re.compile(
    r"(?i)(?<=\d)(?: ?(?:[(\[][\w. ]{1,12}[)\]]|[*\u2020\u2021\u00b9\u00b2\u00b3]+|[pefr]\.?)"
    r"| (?:est|prov|prel|proj|rev|forecast|budget|target|plan)[a-z]*\.?)$"
)
"""After a time, a mark such as "provisional", or that of a footnote."""
_INITIALS = "DJFMAMJJASONDJ"
"""Of the months, with a neighbour at each end."""
_YEAR_AND_MONTH = re.compile(r"(1[5-9]\d\d|2[01]\d\d)(0[1-9]|1[0-3])")
_CLOCK = re.compile(
    r"(?i)(?P<hour>[01]?\d|2[0-4])(?::|\.(?=\d\d\.))(?P<minute>[0-5]\d)"
    r"(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
)
_HOUR = re.compile(r"(?i)(?:h|he|hr|hour)[ _]?([01]?\d|2[0-4])")


def is_part(name: str, part: str) -> bool:
    return re.fullmatch(PARTS[part], name, re.IGNORECASE) is not None


def is_date_name(name: str) -> bool:
    return _DATE_NAME.fullmatch(name.strip("<>")) is not None


def is_time_name(name: str) -> bool:
    return is_date_name(name) or _TIME_NAME.fullmatch(name.strip("<>")) is not None


def year_of(cell: str) -> str | None:
    """The four digits of 2001, X2001 or 2001 (p)."""
    found = _YEAR.fullmatch(_FLAG.sub("", cell))
    return found[1] if found else None


def time_label(cell: str) -> str | None:
    """The cell, spelled so that `parse_dates` reads it, if it names a date or a period."""
    if looks_like_date(cell):
        return cell
    if found := _YEAR_AND_MONTH.fullmatch(cell):
        return f"{found[1]}M{found[2]}"
    if len(cell) > 16:
        start, _, end = cell.partition(" - ")
        if looks_like_date(start) and (looks_like_date(end) or seconds_of(end) is not None):
            return start  # of an interval
        clock, _, zone = cell.rpartition(" ")
        if zone in _ZONES and looks_like_date(clock + _ZONES[zone]):
            return clock + _ZONES[zone]
    if (bare := _FLAG.sub("", cell)) != cell:
        return time_label(bare)
    return year_of(cell)


def is_spelled_time(cell: str) -> bool:
    """Whether the cell names a time, and could not be a number instead."""
    digits = _FLAG.sub("", cell).replace(".", "", 1).strip("-*")
    return not digits.isdigit() and time_label(cell) is not None


def part_of_year(cell: str) -> str | None:
    """M3 for March or M03, Q1 for Quarter 1, and so on. "" for the whole year."""
    if month := _MONTHS.get(cell.lower().removesuffix(".")):
        return f"M{month}"
    if cell.lower() in ("annual", "year"):
        return ""
    if found := _WITHIN_YEAR.fullmatch(cell):
        unit = found["unit"].upper()
        return "" if unit == "A" else unit + found["number"]
    return None


def middle_month(cell: str) -> str | None:
    """M1 for a season of three months, written DJF or Dec-Feb."""
    if len(cell) == 3 and cell.upper() in _INITIALS:
        return f"M{_INITIALS.index(cell.upper()) + 1}"
    first, last = (_MONTHS.get(name.strip().lower()) for name in cell.partition("-")[::2])
    return f"M{first % 12 + 1}" if first and last and (last - first) % 12 == 2 else None


def seconds_of(cell: str) -> float | None:
    """Since midnight, for a time of day such as 18:00, 18.00.00 or 6:00 PM."""
    found = _CLOCK.fullmatch(cell)
    if found is None:
        return None
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    return (
        3600 * hour + 60 * int(found["minute"]) + float((found["second"] or "0").replace(",", "."))
    )


def clock_label(cell: str) -> str | None:
    """A header's cell as a time of day, if it is one, or an hour such as H1."""
    if found := _HOUR.fullmatch(cell):
        return f"{found[1]}:00"
    return cell if seconds_of(cell) is not None else None
