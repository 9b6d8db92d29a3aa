"""FRED-MD (McCracken and Ng 2016), made stationary by its own codes, and VARMA cases from it."""

import json
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import data_file

_SPANS = (("1960-01", "2018-12"), ("1984-01", "2007-12"), ("1984-01", "2018-12"))
_ORDERS = ((1, 1), (2, 1), (1, 2), (2, 2), (0, 2), (4, 1))


def _stationary(series: pd.Series, code: int) -> pd.Series:
    if code == 7:
        return 100 * (series / series.shift() - 1).diff()
    series = np.log(series) * (100 if code > 4 else 1) if code > 3 else series
    for _ in range((code - 1) % 3):
        series = series.diff()
    return series


@cache
def panel() -> pd.DataFrame:
    raw = pd.read_csv(data_file("raw/fredmd_current.csv"), index_col=0)
    codes, levels = raw.iloc[0], raw.iloc[1:].dropna(how="all")
    levels.index = pd.to_datetime(levels.index, format="%m/%d/%Y")
    return pd.DataFrame({name: _stationary(levels[name], int(codes[name])) for name in levels})


def complete(start: str, end: str) -> pd.DataFrame:
    return panel().loc[start:end].dropna(axis=1)


class Case(NamedTuple):
    y: pd.DataFrame
    p: int
    q: int
    best_known: float = -np.inf


def listed_cases() -> list[Case]:
    """With the highest log-likelihood that six searches had found."""
    return [
        Case(
            panel().loc[x["start"] : x["end"], x["columns"]],
            x["p"],
            x["q"],
            x["best_log_likelihood"],
        )
        for x in json.loads(data_file("fredmd_cases.json").read_text())
    ]


def drawn_cases(count: int, seed: int) -> list[Case]:
    rng, cases = np.random.default_rng(seed), []
    for _ in range(count):
        series = complete(*_SPANS[rng.integers(len(_SPANS))])
        dim = rng.integers(2, 7)
        p, q = _ORDERS[rng.integers(len(_ORDERS))]
        cases.append(Case(series[rng.choice(series.columns, dim, replace=False)], p, q))
    return cases
