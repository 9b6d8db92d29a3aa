"""Short, constant, gappy and six-day series get a sensible forecast, or are told why not."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import close

import torchvarma as tv


def noise(rows, seed=0):
    return np.random.default_rng(seed).normal(size=rows)


def peak(rows):
    return 100 + 50 * (np.arange(rows) % 12 == 11) + noise(rows)


def means(result, steps):
    return result.forecast(steps).mean.flatten().numpy()


@pytest.mark.parametrize("values", [[100.0, 102, 101], [3.0, 5, 4, 6], [-1.0, 50, 60]])
def test_a_few_rows_forecast_their_mean(values):
    close(means(tv.auto_fit([np.array(values)]), 1), [np.mean(values)], 1e-6)


@pytest.mark.parametrize("rows", [24, 25, 30, 35])
def test_two_cycles_keep_their_season(rows):
    assert abs(means(tv.auto_fit([peak(rows)], period=12), 12) - peak(rows + 12)[rows:]).max() < 6


def test_two_cycles_of_noise_or_of_a_walk_seldom_get_one():
    for y in (noise((200, 26, 1)), noise((200, 26, 1)).cumsum(1)):
        assert tv.auto_fit(y, period=12, max_p=0, max_q=0).orders.D.mean() < 0.05


def test_under_two_cycles_the_lost_season_is_named():
    with pytest.warns(UserWarning, match="1 of 2 .*seasons were left out"):
        result = tv.auto_fit([peak(20), peak(24)], period=12)
    assert not result.failed.any() and not result.messages[1]


def test_gaps_at_the_peak_hide_no_season():
    y = peak(72)
    y[[23, 47]] = np.nan
    assert abs(means(tv.auto_fit([y], period=12), 12)[-1] - 150) < 2


def test_a_season_that_is_never_seen_is_the_only_one_without_a_forecast():
    wave = 100 + 20 * np.sin(np.arange(85) * np.pi / 6)
    y = np.where(np.arange(72) % 12 == 11, np.nan, wave[:72] + noise(72))
    with pytest.warns(UserWarning, match="1 of the 12 seasons are never observed"):
        errors = means(tv.auto_fit([y], period=12), 13) - wave[72:]
    assert np.flatnonzero(np.isnan(errors)).tolist() == [11] and np.nanmax(abs(errors)) < 3


@pytest.mark.parametrize("period", [1, 4])
def test_exact_series_are_continued_with_no_width(period):
    time = np.arange(33.0)
    exact = [0 * time + 5, 0 * time, 10 + 2 * time, 0.1 * time, 3 - time / 7]
    exact += [time % 4] if period > 1 else []
    past = [y[:30].copy() for y in exact]
    past[0][7] = past[4][[3, 11]] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = tv.auto_fit([*past, noise(30)], period=period)
        close(means(tv.auto_fit([past[0]]), 1), [5.0])
    ahead = result.forecast(3)
    for values in (ahead.mean, *ahead.interval(), ahead.sample(2)[1]):
        close(values[:-1, :, 0], [y[30:] for y in exact], 1e-6)
    assert ahead.std[-1].min() > 0.5 and not result.failed.any()
    with pytest.raises(ValueError, match="has no variance"):
        result[0]


def test_a_step_within_a_gap_is_not_taken_for_a_constant():
    ahead = tv.auto_fit([np.r_[[1.0] * 15, np.nan, [5.0] * 15]]).forecast(1)
    assert abs(ahead.mean - 5) < 0.3 and ahead.std > 0.1


def wavy_walk(seed):
    rng = np.random.default_rng(seed)
    y = 100 + rng.normal(size=60).cumsum() + 3 * np.sin(np.arange(60) * np.pi / 2)
    return y + rng.normal(size=60)


def test_a_model_is_the_same_alone_and_in_any_batch_and_keeps_its_roots_inside():
    series = [wavy_walk(seed)[: 60 - seed % 3 * 9] for seed in range(28, 40)]
    series[4][[10, 30]] = series[5][20] = np.nan
    together = tv.auto_fit([*series, noise(300).cumsum()], period=4)
    for index, y in enumerate(series):
        alone = tv.auto_fit([y], period=4)
        assert alone.orders.loc[0].equals(together.orders.loc[index])
        close(alone.forecast(4).mean[0], together.forecast(4).mean[index], 1e-5)
        model = alone[0].model
        for lags in (model.ar, -model.ma, model.seasonal_ar, -model.seasonal_ma):
            assert not lags.numel() or tv.functional.spectral_radius(lags) < 0.99


def shop():
    days = pd.date_range("2024-01-01", periods=140)
    sales = pd.Series(100 + 40 * (days.dayofweek == 5) + noise(140), days, name="y")
    return sales[days.dayofweek < 6]


@pytest.mark.parametrize("holidays", [[], ["2024-03-29", "2024-05-01"]])
def test_a_six_day_week_follows_the_weekday(holidays):
    table = (
        tv.auto_fit({"shop": shop().drop(holidays)}, period=7).forecast(12).to_frame().loc["shop"]
    )
    assert (table["mean"] - 100 - 40 * (table.index.dayofweek == 5)).abs().max() < 3
    assert (table.upper - table.lower).max() < 7


@pytest.mark.parametrize("option", [{"seasonal": 7}, {"seasonal_order": (0, 1, 0, 7)}])
def test_fit_says_that_such_a_week_has_six_rows(option):
    with pytest.warns(UserWarning, match="a week here is 6 rows"):
        tv.fit(shop(), 0, **option)


def test_after_a_log_tables_show_the_median_and_a_wild_mean_warns():
    y = np.exp(5 + (0.05 * noise(40)).cumsum().cumsum())
    for result in (tv.auto_fit([y], d=2, transform="log"), tv.fit(y, 0, d=2, transform="log")):
        with pytest.warns(UserWarning, match="mean lies above its own 95% interval"):
            ahead = result.forecast(60)
        close(ahead.to_frame()["median"].to_numpy().ravel(), ahead.median.flatten())


def test_what_auto_fit_leaves_unused_is_named():
    dates = pd.date_range("2019-01-01", periods=72, freq="MS")
    table = pd.DataFrame({"unique_id": "a", "ds": dates, "y": peak(72)})
    with pytest.warns(UserWarning, match="no use is made of 'price'"):
        tv.auto_fit(table.assign(price=noise(72)), period=12)
    with pytest.warns(UserWarning, match="monthly and seasonal.*--period 12"):
        tv.auto_fit(table)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tv.auto_fit(table, period=1)
        tv.auto_fit(table.assign(y=noise(72)))


def test_limits_beyond_the_rows_cost_nothing():
    assert tv.auto_fit([peak(72)], max_p=10**9)._chosen.fits.lags.shape[1] == 24 + 5


def test_a_fit_that_would_take_hours_says_so_at_once():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*may take hours")
        with pytest.raises(UserWarning, match="p=5000.*fewer lags"):
            tv.fit(noise(30_000), 5000)
        with pytest.raises(UserWarning, match="Lower max_p"):
            tv.select_order(noise(30_000), 5000)


def test_a_dask_frame_keeps_its_index():
    frame = pd.DataFrame({"y": noise(60)}, pd.date_range("2020-01-01", periods=60, freq="MS"))
    for lazy in (dd.from_pandas(frame, 2), dd.from_pandas(frame.y, 2)):
        for result in (tv.fit(lazy, 1), tv.auto_fit(lazy)):
            assert result.forecast(2).index.astype(str).tolist() == ["2025-01-01", "2025-02-01"]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_regressor_that_differences_remove_is_refused(dtype):
    time = np.arange(120.0)
    for column, options in (
        (np.sin(2 * np.pi * (2000 + time / 12)), {"seasonal_order": (0, 1, 0, 12)}),
        (0.1 * time, {"d": 2, "mean": False}),
    ):
        with pytest.raises(ValueError, match="regressors, once differenced, is constant"):
            tv.fit(noise(120).cumsum(), 1, regressors=column.astype(dtype)[:, None], **options)


def test_a_lone_far_date_is_named():
    dates = pd.date_range("2019-01-01", periods=72, freq="MS").delete(65)
    y = pd.Series(noise(72), dates.append(pd.DatetimeIndex(["2042-06-01"])))
    with pytest.warns(UserWarning, match="2042-06-01 of y lies far"):
        tv.fit(y, 0)


def test_changes_lost_to_empty_weekends_are_named():
    days = pd.date_range("2024-01-01", periods=140)
    prices = pd.Series(np.exp(0.01 * noise(140).cumsum()), days).where(days.dayofweek < 5)
    with pytest.warns(UserWarning, match="19 gaps.*--transform log -d 1"):
        tv.fit(prices, 0, transform="logdiff")


@pytest.mark.parametrize("drift", [0.0, 0.5])
def test_the_trace_test_keeps_its_size_with_and_without_drift(drift):
    walks = (torch.randn(2000, 200, 1, dtype=torch.float64) + drift).cumsum(1)
    pairs = torch.cat([walks, walks + torch.randn_like(walks)], -1)
    assert 0.03 < (tv.analysis.johansen_test(pairs, 1).rank == 2).double().mean() < 0.08
    assert 0.03 < tv.analysis.johansen_test(walks, 1).rank.double().mean() < 0.08


def test_the_restricted_constant_gives_the_likelihood_ratio_of_statsmodels_vecm():
    from statsmodels.tsa.vector_ar.vecm import VECM

    y = tv.data.load_macro()[["unemp", "tbilrate"]].to_numpy()
    values = [VECM(y, k_ar_diff=1, coint_rank=r, deterministic="ci").fit().llf for r in (1, 2)]
    test = tv.analysis.johansen_test(y, 2)
    assert not test.drift
    close(test.statistic[1], 2 * (values[1] - values[0]), 1e-6)
