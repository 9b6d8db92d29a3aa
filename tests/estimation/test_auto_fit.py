"""Orders for many series at once."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars
import pytest
import torch
from oracles import array, close, log_air_passengers
from statsmodels.tsa.stattools import kpss

import torchvarma as tv
from torchvarma.estimation._auto.differences import kpss_statistic, seasonal_strength


def simulate(count, steps, p=0, q=0, **options):
    values = {
        name: options.pop(name) for name in ("ar", "ma", "seasonal_ma", "mean") if name in options
    }
    model = tv.VARMA(1, p, q, dtype=torch.float64, **options)
    for name, value in values.items():
        setattr(model, name, torch.tensor(value).reshape(getattr(model, name).shape))
    return model.sample(steps, (count,), generator=torch.Generator().manual_seed(1))


@pytest.fixture(scope="module")
def series():
    walks = simulate(2, 90, q=1, d=1, ma=0.5, mean=0.4)[..., 0].numpy()
    gappy = log_air_passengers().to_numpy()[:80].copy()
    gappy[[0, 5, 40, 79]] = np.nan
    return [log_air_passengers().to_numpy(), walks[0], walks[1, :25], gappy]


@pytest.fixture(scope="module")
def result(series):
    return tv.auto_fit(series, period=12)


def test_the_airline_model_is_chosen_for_the_airline_data(result):
    assert result.orders.loc[0].tolist() == [0, 1, 1, 0, 1, 1, False]
    assert result.log_likelihood[0] == pytest.approx(244.6965, abs=1e-4)
    count = 3
    aicc = -2 * 244.6965 + 2 * count + 2 * count * (count + 1) / (131 - count - 1)
    assert result.to_frame().aicc[0] == pytest.approx(aicc, abs=1e-3)
    assert result.converged.all() and not any(result.messages)


@pytest.mark.parametrize("index", range(4))
def test_each_result_is_that_of_fit_at_its_orders(series, result, index):
    p, d, q, *seasonal, constant = result.orders.loc[index].tolist()
    alone = tv.fit(
        series[index], p, q, d=d, seasonal_order=(*seasonal, 12), mean=constant, starts=1
    )
    ahead = result.forecast(15)
    for fitted in (alone, result[index]):
        close(result.log_likelihood[index], fitted.log_likelihood, 1e-6)
        close(ahead.mean[index], fitted.forecast(15).mean, 1e-4)
        for widens in (False, True):
            ours, theirs = (x.forecast(15, estimation_error=widens) for x in (result, fitted))
            close(ours.interval(0.8)[1][index], theirs.interval(0.8)[1], 1e-4)
    close(ahead.sample(20_000).std(0)[index] / ahead.std[index], torch.ones(15, 1), 0.03)


def test_simulated_orders_are_mostly_found():
    found = tv.auto_fit(simulate(40, 400, p=2, ar=[0.3, -0.6], mean=5.0), criterion="bic").orders
    assert (found[["p", "d", "q", "constant"]] == [2, 0, 0, True]).all(axis=1).mean() > 0.8
    options = {"d": 1, "seasonal_order": (0, 1, 1, 4), "ma": -0.3, "seasonal_ma": -0.5}
    found = tv.auto_fit(simulate(40, 300, q=1, **options), period=4, criterion="bic").orders
    assert (found[list("pdqPDQ")] == [0, 1, 1, 0, 1, 1]).all(axis=1).mean() > 0.6


def test_bad_series_are_flagged_and_spoil_no_other(series, result):
    bad = {
        "all missing": np.full(30, np.nan),
        "holds inf": np.r_[series[1], np.inf],
        "too few rows": np.array([1.0, 2.0]),
        "too large": 1e300 * series[1],
        "at least one row": np.zeros(0),
        "array of numbers": np.array(["a", "b"]),
    }
    with pytest.warns(tv.ConvergenceWarning, match="6 of 10 fits failed.*Series 0: .*missing"):
        mixed = tv.auto_fit([*bad.values(), *series], period=12)
    assert mixed.failed.tolist() == [True] * 6 + [False] * 4
    for cause, message in zip(bad, mixed.messages, strict=False):
        assert cause in message
    assert (mixed.orders[6:].to_numpy() == result.orders.to_numpy()).all()
    ahead = mixed.forecast(3)
    close(ahead.mean[6:], result.forecast(3).mean, 1e-6)
    assert ahead.mean[:6].isnan().all() and ahead.to_frame()["upper"].isna().sum() == 18
    with pytest.raises(ValueError, match="Series 0 was not fitted"):
        mixed[0]
    with pytest.raises(ValueError, match="No series could be fitted"):
        tv.auto_fit([np.ones(2)])


def test_units_and_company_change_nothing(series, result):
    alone = tv.auto_fit([1e6 * series[1]], period=12)
    assert alone.orders.loc[0].equals(result.orders.loc[1])
    close(alone.forecast(5).mean[0] / 1e6, result.forecast(5).mean[1], 1e-6)
    close(pickle.loads(pickle.dumps(result)).forecast(5).mean, result.forecast(5).mean, 0)


@pytest.mark.parametrize("rows", range(3, 40, 4))
def test_any_short_series_gets_a_forecast(rows):
    y = np.random.default_rng(rows).normal(size=(6, rows, 1)).cumsum(1)
    for period in (1, 2, 12):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tv.ConvergenceWarning)
            assert tv.auto_fit(y, period=period).forecast(3).std.isfinite().all()


def long_table():
    macro = tv.data.load_macro()
    parts = {"gdp": macro.realgdp[100:], "jobless": macro.unemp[:60].drop(macro.index[30])}
    table = pd.concat(parts, names=["unique_id", "ds"]).rename("y").reset_index()
    return parts, table


FORMS = {
    "pandas": lambda table: table,
    "polars": polars.from_pandas,
    "by date": lambda table: table.sort_values(["ds", "unique_id"], ascending=[False, True]),
    "text dates": lambda table: table.astype({"ds": str}),
    "MultiIndex": lambda table: table.set_index(["unique_id", "ds"]).y,
    "date index": lambda table: table.set_index("ds").assign(price=1.0),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_long_table(form):
    parts, table = long_table()
    found = tv.auto_fit(FORMS[form](table), period=4, transform="log").forecast(2).to_frame()
    expected = tv.auto_fit(parts, period=4, transform="log")
    assert found.index.names == ["unique_id", "ds"]
    close(found, expected.forecast(2).to_frame(), 1e-7)
    assert str(found.loc["jobless"].index[0].date()) == "1974-01-01"
    own = expected["jobless"]
    assert own.nobs == 59 - own.model.d
    close(found.loc["jobless"], own.forecast(2, estimation_error=True).to_frame(), 1e-5)


def test_named_columns_and_a_repeated_date():
    table = long_table()[1].set_axis(["shop", "when", "sold"], axis=1).assign(stock=2.0)
    table["shop"] = table.shop.factorize()[0]
    with pytest.raises(ValueError, match="Pass value_column"):
        tv.auto_fit(table, id_column="shop")
    with pytest.raises(ValueError, match="no column 'store' for id_column"):
        tv.auto_fit(table, id_column="store")
    with pytest.warns(tv.ConvergenceWarning, match="Series 0: .*is repeated"):
        found = tv.auto_fit(pd.concat([table, table[:1]]), id_column="shop", value_column="sold")
    assert found.forecast(1).to_frame().index.get_level_values("when").isna().tolist() == [
        True,
        False,
    ]


def test_a_wide_table_and_a_tensor_keep_their_layout():
    table = tv.data.load_macro()[["realgdp", "unemp"]]
    ahead = tv.auto_fit(table).forecast(3)
    assert ahead.to_frame()["mean"].columns.tolist() == ["realgdp", "unemp"]
    assert str(ahead.index[0].date()) == "2009-10-01"
    batch = torch.tensor(table.to_numpy()).expand(3, -1, -1)
    found = tv.auto_fit(batch, lengths=torch.tensor([203, 100, 203])).forecast(3)
    close(found.mean[2], ahead.mean, 1e-7)
    close(found.cov[1], tv.auto_fit(table[:100]).forecast(3).cov, 1e-5)


def test_given_differences_and_bad_options(series):
    found = tv.auto_fit(
        series[:2], period=12, d=0, seasonal_d=1, max_p=1, max_q=0, max_seasonal_p=0
    ).orders
    assert (found[list("dqPD")] == [0, 0, 0, 1]).all(axis=None) and found.p.max() == 1
    with pytest.raises(ValueError, match="period .* at least 1, got 0"):
        tv.auto_fit(series, period=0)
    with pytest.raises(ValueError, match="needs a period of at least 2"):
        tv.auto_fit(series, seasonal_d=1)
    with pytest.raises(ValueError, match="must be one series"):
        tv.auto_fit([np.ones((9, 2))])


@pytest.mark.filterwarnings("ignore")
def test_the_tests_for_differences_are_statsmodels(series):
    from statsmodels.tsa.seasonal import seasonal_decompose

    padded = torch.tensor(np.r_[series[1], [np.nan] * 5])[None]
    close(kpss_statistic(padded)[0], kpss(series[1], nlags=int(3 * 90**0.5 / 13))[0])
    y = series[0][:60]  # so few cycles that each season's effect is its plain mean
    for period in (12, 11):
        parts = seasonal_decompose(y, period=period)
        expected = 1 - np.nanvar(parts.resid) / np.nanvar(y - parts.trend)
        close(array(seasonal_strength(torch.tensor(y)[None], period))[0], expected)
