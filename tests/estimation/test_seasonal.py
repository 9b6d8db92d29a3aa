"""Fits with differences, seasonal factors, regressors and several periods."""

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from oracles import array, close, log_air_passengers, macro_growth, simulated
from statsmodels.tsa.statespace.sarimax import SARIMAX

import torchvarma as tv

AIRLINE = {"d": 1, "seasonal_order": (0, 1, 1, 12), "mean": False}
# Lake Huron's level in feet above 570, 1875 to 1972 (Brockwell and Davis 1991).
HURON = """10.38 11.86 10.97 10.80 9.79 10.39 10.42 10.82 11.40 11.32 11.44 11.68 11.17 10.53 10.01
9.91 9.14 9.16 9.55 9.67 8.44 8.24 9.10 9.09 9.35 8.82 9.32 9.01 9.00 9.80 9.83 9.72 9.89 10.01
9.37 8.69 8.19 8.67 9.55 8.92 8.09 9.37 10.13 10.14 9.51 9.24 8.66 8.86 8.05 7.79 6.75 6.75 7.82
8.64 10.58 9.48 7.38 6.90 6.94 6.24 6.84 6.85 6.90 7.79 8.18 7.51 7.23 8.42 9.61 9.05 9.26 9.22
9.38 9.10 7.95 8.12 9.75 10.85 10.41 9.96 9.61 8.76 8.18 7.21 7.13 9.10 8.25 7.91 6.89 5.96 6.80
7.68 8.38 8.52 9.74 9.31 9.89 9.96"""


@pytest.fixture(scope="module")
def airline():
    return tv.fit(log_air_passengers(), 0, 1, **AIRLINE)


def peer_at(result, y, **options):
    """statsmodels at our estimates, with its exact diffuse start."""
    model = result.model
    orders = {"order": (model.p, model.d, model.q), "seasonal_order": tuple(model.seasonal_order)}
    peer = SARIMAX(np.asarray(y), use_exact_diffuse=True, **orders, **options)
    parts = (
        model.regressor_coef,
        model.ar,
        model.ma,
        model.seasonal_ar,
        model.seasonal_ma,
        model.cov,
    )
    return peer.smooth(np.concatenate([array(x).ravel() for x in parts]), cov_type="approx")


def test_the_airline_model_has_statas_values(airline):
    assert airline.log_likelihood == pytest.approx(244.6965, abs=1e-4)
    assert airline.model.ma.item() == pytest.approx(-0.4018, abs=1e-4)
    assert airline.model.seasonal_ma.item() == pytest.approx(-0.5569, abs=1e-4)
    assert airline.nobs == 131
    assert "VARIMA(0, 1, 1)(0, 1, 1)[12]" in airline.summary()
    assert str(airline.forecast(2).index[0].date()) == "1961-01-01"
    assert airline.test_whiteness().df == 22


@pytest.mark.parametrize("gaps", [[], [40, 41, 77, 143]])
def test_errors_forecasts_and_responses_are_statsmodels(gaps):
    y = log_air_passengers()
    y.iloc[gaps] = np.nan
    result = tv.fit(y, 1, d=1, seasonal_order=(1, 1, 1, 12), mean=False)
    peer = peer_at(result, y)
    close(result.log_likelihood, peer.llf_obs[13:].sum(), 1e-7)
    assert result.nobs == 131 - len(gaps)
    errors = result.stderr
    ours = torch.cat([x.flatten() for x in (errors.ar, errors.seasonal_ar, errors.seasonal_ma)])
    close(ours, peer.bse[:3], 1e-3)
    close(result.forecast(24).mean[:, 0], peer.forecast(24), 1e-7)
    close(result.forecast(24).std[:, 0], peer.get_forecast(24).se_mean, 1e-7)
    close(result.irf(30).flatten(), peer.impulse_responses(30), 1e-7)
    bands = result.irf_bands(30, draws=200, seed=0)
    assert (bands.lower <= bands.estimate).all() and (bands.estimate <= bands.upper).all()
    ratio = result.standard_errors("sandwich").seasonal_ma / errors.seasonal_ma
    assert 0.5 < ratio.item() < 2


def test_a_transform_and_the_models_differences_compose(airline):
    result = tv.fit(np.exp(log_air_passengers()), 0, 1, transform="logdiff", **AIRLINE | {"d": 0})
    close(result.log_likelihood, airline.log_likelihood, 1e-7)
    for ours, expected in zip(
        result.forecast(30).interval(), airline.forecast(30).interval(), strict=True
    ):
        close(ours.log(), expected, 1e-6)


def test_every_second_row_missing_still_fits():
    model = tv.VARMA(1, 1, d=1, dtype=torch.float64)
    model.ar = [[[0.6]]]
    y = model.sample(1201)
    y[1::2] = torch.nan
    result = tv.fit(y, 1, d=1)
    assert result.model.ar.item() == pytest.approx(0.6, abs=0.1)
    close(result.log_likelihood, result.model.log_prob(y))


def test_many_series_recover_their_factors():
    truth = tv.VARMA(2, 1, 1, d=1, seasonal_order=(1, 0, 1, 4), dtype=torch.float64)
    truth.ar = [[[0.5, 0.2], [-0.1, 0.3]]]
    truth.ma = [[[0.4, 0.0], [0.3, 0.5]]]
    truth.seasonal_ar = [[[0.7, -0.2], [0.1, 0.6]]]
    truth.seasonal_ma = [[[0.3, 0.2], [0.0, -0.2]]]
    y = truth.sample(1500)
    result = tv.fit(y, 1, 1, d=1, seasonal_order=(1, 0, 1, 4))
    assert result.log_likelihood > truth.log_prob(y)
    close(result.log_likelihood, result.model.log_prob(y))
    for name in ("ar", "ma", "seasonal_ar", "seasonal_ma"):
        misses = (getattr(result.model, name) - getattr(truth, name)) / getattr(result.stderr, name)
        assert misses.abs().max() < 3.5
    assert result.test_granger(0).df == 4
    rescaled = tv.fit(y.flip(1) * torch.tensor([1e4, 1e-4]), 1, 1, d=1, seasonal_order=(1, 0, 1, 4))
    close(rescaled.log_likelihood, result.log_likelihood, 1e-7)


def test_a_ragged_batch_is_each_series_alone_and_flags_a_short_one(airline):
    y = log_air_passengers().to_numpy()
    holed = np.where(np.arange(100) == 50, np.nan, y[:100])
    with pytest.warns(tv.ConvergenceWarning, match="too few rows for its differences"):
        batch = tv.fit([y, holed, y[:9]], 0, 1, **AIRLINE)
    alone = tv.fit(holed, 0, 1, **AIRLINE)
    close(batch.log_likelihood[:2], [airline.log_likelihood, alone.log_likelihood], 1e-7)
    ahead = batch.forecast(5).mean
    close(ahead[1], alone.forecast(5).mean, 1e-5)
    assert ahead[2].isnan().all()


def test_backtests_and_updates(airline):
    y = log_air_passengers()
    refitted = airline.backtest(3, start=130, stride=7)
    close(refitted.forecast.mean[0], tv.fit(y[:130], 0, 1, **AIRLINE).forecast(3).mean, 1e-5)
    updated = tv.analysis.Forecaster(airline.model, y[:100]).update(y[100:])
    close(updated.forecast(3).mean, airline.forecast(3).mean)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "conditional"},
        {"method": "whittle"},
        {"penalty": "auto"},
        {"max_radius": 0.9},
        {"trend": 1, "seasonal": 4, "exog": np.sin(np.arange(202.0) ** 2)},
        {"restrict_ar": np.eye(3, dtype=bool), "covariance": "diagonal"},
    ],
)
def test_the_other_options_apply_too(options):
    y = macro_growth().cumsum()
    result = tv.fit(y, 1, d=1, seasonal_order=(1, 0, 0, 4), **options)
    given = {key: options[key] for key in ("method", "exog") if key in options}
    value = result.model.log_prob(y, **given)
    close(value, result.log_likelihood, 1e-8)
    assert result.stderr.seasonal_ar.isfinite().all() and result.stderr.mean.isfinite().all()
    if not {"penalty", "max_radius"} & set(options):
        slopes = torch.autograd.grad(value, list(result.model.parameters()))
        assert max(slope.abs().max() for slope in slopes) < 1e-2


def test_a_saved_model_forecasts_the_same(airline, tmp_path):
    airline.model.save(tmp_path / "model.pt")
    loaded = tv.analysis.Forecaster(tv.load(tmp_path / "model.pt"), log_air_passengers())
    assert loaded.forecast(13).to_frame().equals(airline.forecast(13).to_frame())


def test_lightning_reaches_the_maximum(airline, tmp_path):
    module = tv.lightning.LitVARMA(1, 0, 1, optimizer="lbfgs", **AIRLINE)
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_steps=3, precision="64-true", accelerator="cpu", **options)
    trainer.fit(module, tv.lightning.SeriesDataModule(log_air_passengers()))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    model = tv.lightning.LitVARMA.load_from_checkpoint(tmp_path / "last.ckpt").model
    close(model.log_prob(log_air_passengers()), airline.log_likelihood, 1e-6)


def test_the_orders_of_an_integrated_model_can_be_selected():
    assert tuple(tv.select_order(log_air_passengers(), 1, 1, **AIRLINE)) == (0, 1)


def test_weekly_data():
    truth = tv.VARMA(1, 1, d=1, seasonal_order=(0, 1, 1, 52), mean=False, dtype=torch.float64)
    truth.ar, truth.seasonal_ma = [[[0.5]]], [[[-0.6]]]
    result = tv.fit(truth.sample(520), 1, d=1, seasonal_order=(0, 1, 1, 52), mean=False)
    assert abs(result.model.seasonal_ma + 0.6) < 3 * result.stderr.seasonal_ma < 0.2


def test_lake_huron_has_rs_values():
    years = pd.Index(range(1875, 1973), name="year")
    level = pd.Series(np.array(HURON.split(), float) + 570, years)
    time = pd.DataFrame({"time": np.arange(-45.0, 60)}, pd.Index(range(1875, 1980), name="year"))
    result = tv.fit(level, 2, regressors=time)
    close(result.model.regressor_coef, [[-0.0216]], 1e-4)
    close(result.stderr.regressor_coef, [[0.0081]], 1e-4)
    close(result.model.mean, [579.0993], 1e-6)
    close(result.stderr.mean, [0.2370], 1e-3)
    as_trend = tv.fit(level, 2, trend=1)
    close(result.forecast(5, regressors=time).mean, as_trend.forecast(5).mean, 1e-7)
    assert "regressor time" in result.summary()
    with pytest.raises(ValueError, match="has regressors; pass their next 5 rows as regressors"):
        result.forecast(5)


@pytest.mark.parametrize("gaps", [[], [30, 31, 90]])
def test_regressors_are_differenced_with_the_series(gaps):
    table = np.log(tv.data.load_macro())
    y, z = table["realcons"][:-4].copy(), table[["realdpi", "cpi"]]
    y.iloc[gaps] = np.nan
    result = tv.fit(y, 1, d=1, regressors=z, mean=False)
    peer = peer_at(result, y, exog=z[:-4].to_numpy())
    close(result.log_likelihood, peer.llf_obs[1:].sum(), 1e-7)
    close(result.stderr.regressor_coef[0], peer.bse[:2], 1e-3)
    close(
        result.forecast(4, regressors=z).mean[:, 0], peer.forecast(4, exog=z[-4:].to_numpy()), 1e-7
    )
    updated = result.update(table["realcons"][-4:-2], regressors=z)
    assert updated.forecast(2, regressors=z).index[-1] == z.index[-1]
    assert result.backtest(2, start=190, stride=4).rmse.max() < 0.05


def test_a_regressor_that_differencing_removes_is_named():
    time = pd.DataFrame({"time": 0.1 * np.arange(80)})
    with pytest.raises(ValueError, match="'time' of regressors, once differenced, is constant"):
        tv.fit(torch.randn(80).cumsum(0), 1, d=1, regressors=time)


def test_several_periods_span_the_effects_of_each():
    hours = np.arange(24 * 7 * 6)
    pattern = 3 * (hours % 24 == 8) - 2.0 * (hours // 24 % 7 > 4)
    index = pd.date_range("2024-01-01", periods=len(hours), freq="h")
    y = pd.Series(pattern + 0.1 * np.random.default_rng(0).normal(size=len(hours)), index)
    result = tv.fit(y, 1, seasonal=(24, 168))
    close(result.log_likelihood, tv.fit(y, 1, seasonal=168).log_likelihood, 1e-7)
    window = tv.analysis.Forecaster(result.model, y[100:341]).forecast(168)
    assert np.abs(array(window.mean[:, 0]) - pattern[341:509]).max() < 0.2
    smooth = tv.fit(y, 1, seasonal={24: 12, 168: 3, 8765.82: 1})
    assert smooth.model.seasonal_coef.shape == (1, 23 + 6 + 2)
    assert "cos 3/168" in smooth.summary()


@pytest.mark.parametrize("options", [{}, {"pooled": True, "mean": False}])
def test_many_seasonal_terms_fit_alike_inside_and_outside_the_kernel(options, monkeypatch):

    y = simulated(2, 1, 1, 400, batch=(2,))[1] + torch.arange(400)[:, None] % 30 / 10
    options = options | {"exog": torch.randn(2, 400, 1), "lengths": torch.tensor([400, 333])}
    outside = tv.fit(y, 1, 1, seasonal=30, starts=1, **options)
    monkeypatch.setattr("torchvarma._engines.arrays._MOST_KERNEL_COLUMNS", 100)
    inside = tv.fit(y, 1, 1, seasonal=30, starts=1, **options)
    close(outside.log_likelihood, inside.log_likelihood, 1e-9)
    close(outside.model.seasonal_coef, inside.model.seasonal_coef, 1e-5)
