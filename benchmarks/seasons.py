"""Seasonal and integrated fits beside statsmodels' SARIMAX, and long periods on their own."""

import warnings
from functools import partial

import pandas as pd
import torch
from common import COMPARISON, compare, data_file, duration, timed
from statsmodels.datasets import co2
from statsmodels.tsa.statespace.sarimax import SARIMAX

import torchvarma as tv

fit = partial(tv.fit, progress=False)


def _airline_model(work: str, y: pd.Series, period: int, device: str) -> None:
    """SARIMAX is at its fastest with the differences taken first, which costs it rows at gaps."""
    seasonal_order = (0, 1, 1, period)
    values = torch.tensor(y.to_numpy()[:, None], device=device)
    options = {"d": 1, "seasonal_order": seasonal_order, "mean": False}
    seconds, ours = timed(partial(fit, values, 0, 1, **options), 2)
    peer = SARIMAX(
        y.to_numpy(),
        order=(0, 1, 1),
        seasonal_order=seasonal_order,
        simple_differencing=True,
        concentrate_scale=True,
    )
    peer_seconds, theirs = timed(partial(peer.fit, disp=False, cov_type="none"), 1, warm=False)
    assert y.hasnans or float(ours.log_likelihood) > theirs.llf - 0.01
    compare(work, "SARIMAX", peer_seconds, seconds, 1)


def seasons(device: str) -> None:
    warnings.simplefilter("ignore")
    weekly = co2.load_pandas().data.co2
    monthly = weekly.resample("MS").mean().interpolate()
    print(COMPARISON)
    _airline_model(f"{len(monthly)} months", monthly, 12, device)
    _airline_model(f"{len(weekly):,} weeks", weekly.interpolate(), 52, device)
    _airline_model(f"the same, with its {weekly.isna().sum()} gaps", weekly, 52, device)

    table = tv.data.read_series(data_file("ETTh1.csv"))[:8640]
    hourly = torch.tensor(table.to_numpy(), device=device)
    rows = {
        "one series, ARMA(2, 1), `seasonal=(24, 168)`": partial(
            fit, hourly[:, -1:], 2, 1, seasonal=(24, 168)
        ),
        "the same, with `seasonal_order=(1, 0, 1, 24)`": partial(
            fit, hourly[:, -1:], 2, 1, seasonal=(24, 168), seasonal_order=(1, 0, 1, 24)
        ),
        "seven series, VAR(2), `seasonal=(24, 168)`": partial(fit, hourly, 2, seasonal=(24, 168)),
    }
    print("\n| a year of hours | time | converged |\n|---|---|---|")
    for work, call in rows.items():
        seconds, result = timed(call, 1)
        print(f"| {work} | {duration(seconds)} | {bool(result.converged)} |", flush=True)
