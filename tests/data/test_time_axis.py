"""Dates decide the order, the gaps, the seasons and the trend, wherever a table comes in."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import close

import torchvarma as tv
from torchvarma import functional as F
from torchvarma.analysis import Forecaster
from torchvarma.lightning import SeriesDataModule

MONTHS = pd.date_range("2000-01-01", periods=120, freq="MS")
TRADING = pd.bdate_range("2021-01-04", periods=125).delete([10, 30, 63, 104, 111])


def noise(index, columns=("a",), seed=0):
    return pd.DataFrame(
        np.random.default_rng(seed).normal(size=(len(index), len(columns))), index, list(columns)
    )


def patterned(index, period):
    """Noise with a trend and a peak once in each period, by position."""
    t = np.arange(len(index))[:, None]
    return noise(index) + 0.1 * t + 20 * (t % period == period - 1)


def same(first, second, tolerance=1e-7):
    close(first.mean, second.mean, tolerance)
    assert list(first.index) == list(second.index)


def shop_hours():
    hours = pd.date_range("2021-03-01", periods=24 * 20, freq="h")
    return hours[(hours.hour >= 8) & (hours.hour < 14)]


GRIDS = {
    "month starts": MONTHS,
    "month ends": pd.date_range("2000-01-31", periods=120, freq="ME"),
    "mid-month": MONTHS + pd.Timedelta(days=14),
    "quarters": pd.period_range("1990Q1", periods=120, freq="Q"),
    "weeks": pd.date_range("2000-01-02", periods=120, freq="W"),
    "weekly periods": pd.period_range("2000-01-03", periods=120, freq="W"),
    "four weeks": pd.date_range("2000-01-02", periods=120, freq="28D"),
    "days": pd.date_range("2000-01-01", periods=120),
    "local days": pd.date_range("2021-02-01", periods=120, tz="America/New_York"),
    "minutes": pd.date_range("2021-02-01", periods=120, freq="15min"),
    "shop hours": shop_hours(),
    "date objects": pd.Index(MONTHS.date),
    "text": pd.Index(MONTHS.strftime("%Y-%m-%d")),
    "yyyymm": pd.Index(100 * MONTHS.year + MONTHS.month),
    "year and month": pd.MultiIndex.from_arrays(
        [MONTHS.year, MONTHS.month], names=["year", "month"]
    ),
    "years": pd.Index(range(1900, 2020)),
    "named steps": pd.Index(range(1, 121), name="t"),
    "durations": pd.timedelta_range(0, periods=120, freq="10s"),
}


@pytest.fixture(params=GRIDS)
def y(request):
    return patterned(GRIDS[request.param], 6)


def test_a_dropped_row_is_a_missing_row(y):
    blanked = y.to_numpy(copy=True)
    blanked[50] = np.nan
    expected = tv.fit(blanked, 1, seasonal=6, trend=1)
    result = tv.fit(y.drop(y.index[50]), 1, seasonal=6, trend=1)
    close(result.log_likelihood, expected.log_likelihood)
    close(result.forecast(6).mean, expected.forecast(6).mean, 1e-7)
    close(result.model.log_prob(y.drop(y.index[50])), expected.log_likelihood, 1e-8)
    assert list(result.predict().index) == list(tv.fit(y, 0).predict().index)


@pytest.mark.parametrize("transform", [None, "diff"])
def test_a_later_window_forecasts_what_the_whole_history_does(y, transform, tmp_path):
    result = tv.fit(y[:100], 1, seasonal=6, trend=1, transform=transform)
    result.model.save(tmp_path / "model.pt")
    model = tv.load(tmp_path / "model.pt")
    whole = result.update(y[100:]).forecast(7)
    for window in (y, y[37:], y[-2:]):
        same(Forecaster(model, window).forecast(7), whole)
    if transform is None:
        same(model.forecast(y[37:], 7), whole)
    assert list(result.forecast(20).index) == list(tv.fit(y, 0).predict().index[100:])


def test_newest_first_is_refused(y):
    model = tv.VAR(1, 1)
    for use in (lambda x: tv.fit(x, 1), model.log_prob, lambda x: F.sample_autocovariance(x, 1)):
        with pytest.raises(ValueError, match="must rise from row to row"):
            use(y[::-1])


def test_update_refuses_an_overlap_and_a_skip(y):
    result = tv.fit(y[:100], 1, trend=1)
    with pytest.raises(ValueError, match="counted twice"):
        result.update(y[95:105])
    with pytest.raises(ValueError, match="no date skipped"):
        result.update(y[101:104])
    holed = y.drop(y.index[104])
    same(result.update(holed[100:]).forecast(2), Forecaster(result.model, holed).forecast(2))


def test_inputs_are_aligned_on_their_dates(y):
    x = noise(y.index, ["u"], seed=1)
    result = tv.fit(y[10:100], 1, exog=x)
    close(result.log_likelihood, tv.fit(y[10:100], 1, exog=x[10:100].to_numpy()).log_likelihood)
    expected = result.forecast(4, exog=x[100:104].to_numpy())
    same(result.forecast(4, exog=x), expected)
    same(result.model.forecast(y[10:100], 4, exog=x, future_exog=x), expected)
    for wrong in (x[99:103], x[:4]):
        with pytest.raises(ValueError, match="needs the 4 rows after"):
            result.forecast(4, exog=wrong)
    with pytest.raises(ValueError, match="different dates"):
        tv.fit(y[:100], 1, exog=x[1:101])


def test_the_last_inputs_may_be_repeated_with_a_warning():
    y, x = noise(MONTHS), noise(MONTHS, ["u"], seed=1)
    result = tv.fit(y, 1, exog=x)
    with pytest.warns(UserWarning, match="taken to repeat"):
        same(result.forecast(3, exog=x[-3:]), result.forecast(3, exog=x[-3:].to_numpy()))


def test_a_skipped_date_is_named_where_gaps_are_not_allowed():
    y = noise(MONTHS, ["a", "u"]).drop(MONTHS[50])
    uses = [
        lambda: tv.fit(y, 1, method="conditional"),
        lambda: tv.estimation.least_squares(y, 1),
        lambda: tv.fit(y[["a"]], 1, exog=y[["u"]]),
        lambda: tv.fit(y[["a"]], 1, exog=y[["u"]].to_numpy()),
        lambda: SeriesDataModule(y, inputs=["u"]).setup(),
    ]
    for use in uses:
        with pytest.raises(ValueError, match="2004-03-01"):
            use()


def test_lengths_count_the_rows_given():
    y = noise(MONTHS).drop(MONTHS[50])
    close(tv.fit(y, 1, lengths=80).log_likelihood, tv.fit(y[:80], 1).log_likelihood, 1e-8)


def test_row_numbers_are_not_times():
    y = noise(range(120))
    expected = tv.fit(y.to_numpy(), 1, seasonal=4)
    for index in (
        range(119, -1, -1),
        np.random.default_rng(0).permutation(120),
        np.arange(120) ** 2,
    ):
        close(tv.fit(y.set_axis(index), 1, seasonal=4).log_likelihood, expected.log_likelihood)
    result = tv.fit(y[:100], 1)
    fresh = y[100:].reset_index(drop=True)
    same(result.update(fresh[:5]).update(fresh[5:]).forecast(2), result.update(y[100:]).forecast(2))
    with pytest.raises(ValueError, match="counted twice"):
        result.update(y[95:105])


def test_a_multiindex_of_several_series_is_refused():
    for levels, names in (
        ([MONTHS, ["x", "y"]], ["date", "id"]),
        ([[1, 2], range(1900, 2020)], ["id", "year"]),
    ):
        with pytest.raises(ValueError, match="several series.*unstack"):
            tv.fit(noise(pd.MultiIndex.from_product(levels, names=names)), 1)
    one = noise(pd.MultiIndex.from_product([MONTHS, ["x"]]))
    assert tv.fit(one, 1).forecast(1).index[0] == pd.Timestamp("2010-01-01")


def test_holidays_are_no_gaps_and_weekdays_keep_their_seasons():
    y = noise(TRADING)
    y["a"] += 20 * (TRADING.day_name() == "Friday")
    close(tv.fit(y, 1).log_likelihood, tv.fit(y.to_numpy(), 1).log_likelihood)
    result = tv.fit(y[:101], 1, seasonal=5, trend=1)  # the next weekday is a holiday
    forecast = result.update(y[101:]).forecast(5)
    same(forecast, Forecaster(result.model, y[-3:]).forecast(5))
    assert forecast.index[int(forecast.mean.argmax())].day_name() == "Friday"
    assert forecast.mean.max() > 19


def test_inputs_tell_of_holidays_to_come():
    y, x = noise(TRADING), noise(TRADING, ["u"], seed=1)
    y["a"] += 20 * (TRADING.day_name() == "Friday")
    forecast = tv.fit(y[:100], 1, exog=x, seasonal=5).forecast(12, exog=x)
    assert list(forecast.index) == list(TRADING[100:112])
    assert ((forecast.mean[:, 0] > 10).numpy() == (y.a[100:112] > 10)).all()


def test_a_period_in_trading_days_counts_rows():
    y = patterned(TRADING, 7)
    result = tv.fit(y, 1, seasonal=7)
    close(result.log_likelihood, tv.fit(y.to_numpy(), 1, seasonal=7).log_likelihood)
    with pytest.raises(ValueError, match="counts open days"):
        Forecaster(result.model, y[40:])


def test_a_long_absence_from_a_trading_calendar_is_missing_data():
    days = pd.bdate_range("2021-01-04", periods=150)
    assert tv.fit(noise(days.delete(range(40, 70))), 1).residuals().isnan().sum() == 30


@pytest.mark.parametrize("start", ["2021-03-01", "2021-10-04"])
@pytest.mark.parametrize("days", [26, 40])
def test_seasons_follow_the_clock_when_it_changes(start, days):
    hours = pd.date_range(start, periods=24 * days, freq="h", tz="Europe/Berlin")
    y = noise(hours)
    y["a"] += 30 * (hours.hour == 8)
    result = tv.fit(y, 1, seasonal=24)
    forecast = result.forecast(72)
    assert forecast.index[(forecast.mean[:, 0] > 28).numpy()].hour.tolist() == [8, 8, 8]
    for zone in ("UTC", "Asia/Kolkata"):
        same(Forecaster(result.model, y[100:].tz_convert(zone)).forecast(72), forecast)


@pytest.mark.parametrize("stamps", ["MS", "ME", "QS", "QE", "W"])
def test_a_period_and_a_date_in_it_are_the_same_time(stamps):
    y = patterned(pd.date_range("1990-01-01", periods=80, freq=stamps), 4)
    for fitted, given in ((y, y.to_period()), (y.to_period(), y)):
        result = tv.fit(fitted[:70], 1, seasonal=4, trend=1)
        expected = result.update(fitted[70:]).forecast(4)
        close(Forecaster(result.model, given[13:]).forecast(4).mean, expected.mean)
        same(result.update(given[70:]).forecast(4), expected)


def test_another_frequency_is_refused_by_a_seasonal_model():
    model = tv.fit(patterned(MONTHS, 12), 1, seasonal=12).model
    with pytest.raises(ValueError, match="one regular grid"):
        Forecaster(model, noise(GRIDS["days"]))


def test_each_member_of_a_list_has_its_own_dates():
    y = noise(MONTHS)
    y["a"] += 20 * (MONTHS.month == 12)
    members = [y[5:70], y[:45], y[63:]]
    pooled = tv.fit(members, 1, seasonal=12, pooled=True)
    assert pooled.model.cov < 1.5
    batch = tv.fit(members, 1, seasonal=12, trend=1)
    for i, member in enumerate(members):
        assert pooled.forecast(12).mean[i].argmax() == (11 - member.index[-1].month) % 12
        alone = tv.fit(member, 1, seasonal=12, trend=1).forecast(12).mean
        close(batch.forecast(12).mean[i], alone, 1e-4)
        close(Forecaster(batch.model, [x[7:] for x in members]).forecast(12).mean[i], alone, 1e-4)


def test_a_refitted_backtest_follows_the_dates():
    y = patterned(TRADING, 5)
    found = tv.fit(y, 1, seasonal=5).backtest(1, start=110, stride=5).forecast.mean
    close(found[1], tv.fit(y[:115], 1, seasonal=5).forecast(1).mean, 1e-5)


def test_uneven_dates_are_taken_as_steps_with_a_warning():
    seconds = np.random.default_rng(0).exponential(1e5, 100).cumsum()
    y = noise(pd.to_datetime(seconds.astype(int), unit="s"))
    with pytest.warns(UserWarning, match="not evenly spaced"):
        close(tv.fit(y, 1).log_likelihood, tv.fit(y.to_numpy(), 1).log_likelihood)


def test_dates_that_are_nearly_regular_need_no_warning():
    fridays = pd.date_range("2020-01-03", periods=60, freq="W-FRI")
    moved = fridays - pd.to_timedelta((np.arange(60) % 17 == 3).astype(int), "D")
    half_months = pd.DatetimeIndex(list(pd.date_range("2020-01-01", periods=60, freq="SMS")))
    last_weekdays = pd.date_range("2020-01-01", periods=60, freq="BME")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for index in (moved, half_months, last_weekdays, TRADING[:60], GRIDS["days"][:60]):
            assert tv.fit(noise(index), 1).forecast(2).mean.isfinite().all()
            assert len(tv.fit(noise(index), 1).residuals()) == 60
    assert tv.fit(noise(moved), 1).forecast(1).index[0] == fridays[-1] + datetime.timedelta(7)


def test_a_column_of_a_lower_frequency_cannot_be_differenced():
    y = np.exp(noise(MONTHS, ["monthly", "quarterly"]))
    y.loc[MONTHS.month % 3 > 0, "quarterly"] = np.nan
    with pytest.raises(ValueError, match="'quarterly' is never observed in two rows.*'log'"):
        tv.fit(y, 1, transform="logdiff")
    assert tv.fit(y, 1, transform={"monthly": "logdiff", "quarterly": "log"}).converged


def test_a_model_that_recorded_its_first_date_alone():
    y = patterned(MONTHS, 12)
    result = tv.fit(y, 1, seasonal=12, trend=1, transform="diff")
    expected = result.forecast(12)
    del result.model.metadata["calendars"]
    for window in (y, y[31:]):
        same(Forecaster(result.model, window).forecast(12), expected)
