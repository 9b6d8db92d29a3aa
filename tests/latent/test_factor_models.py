"""`FactorVARMA` and `fit_factors`, against Stata, statsmodels and the dense law."""

import pickle
import warnings

import fredmd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from latent_oracle import Given, joint_law, random_arguments
from oracles import close, data_file, radius, west_german_file

import torchvarma as tv
from torchvarma.distributions import LatentProcess
from torchvarma.lightning import LitVARMA, SeriesDataModule

NAMES = ("ar", "ma", "cov", "loadings", "noise_scale", "noise_ar", "mean")


def panel(lags=0, q=0, rows=150, series=12):
    arguments = random_arguments(series, 2, 1, q, lags, rows)
    y = LatentProcess(**arguments).sample().numpy()
    y[:20, 0] = y[-2:, 1] = y[40, 2] = np.nan
    months = pd.date_range("2000-01", periods=rows, freq="MS")
    return arguments, pd.DataFrame(y, months, [f"s{i}" for i in range(series)])


def arguments_of(model, steps):
    named = {name: getattr(model, name).detach() for name in NAMES}
    return named | {"steps": steps, "start": "stationary"}


@pytest.mark.parametrize(
    ("p", "lags", "expected"), [(2, 0, 594.0902), (1, 2, 607.4203), (1, 1, 602.6812)]
)
def test_the_west_german_data(p, lags, expected):
    """The first two values are Stata's, and the third is the best that statsmodels finds."""
    levels = tv.data.read_series(west_german_file()).loc[:"1978"]
    result = tv.fit_factors(levels, 1, p, noise_lags=lags, mean=False, transform="logdiff")
    assert abs(result.log_likelihood - expected) < 1e-3


def test_the_euro_area_panel():
    result = tv.fit_factors(tv.data.read_series(data_file("bm14_monthly.csv")), 6, 3, mean=False)
    assert abs(result.log_likelihood + 25617.43) < 0.05


def test_the_pandemic_leaves_the_factors_stable():
    data_file("raw/fredmd_current.csv")
    with pytest.warns(tv.OutlierWarning):
        result = tv.fit_factors(fredmd.panel().loc["2000-01":"2020-04"], 2)
    assert result.converged and radius(result.model.ar) < 1
    assert result.forecast(120).std.isfinite().all()


def test_the_likelihood_and_the_smoother_are_statsmodels():
    from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

    y = panel(lags=1, series=5)[1]
    peer = DynamicFactor(y, 2, 1, error_order=1, enforce_stationarity=False)
    model = tv.FactorVARMA(5, 2, noise_lags=1, mean=False, dtype=torch.float64)
    model.ar = 0.4 * torch.rand(1, 2, 2)
    model.loadings = torch.randn(5, 2)
    model.noise_ar = torch.rand(1, 5) - 0.5
    model.noise_scale = torch.rand(5) + 0.5
    parts = (model.loadings, model.noise_scale**2, model.ar, model.noise_ar)
    smoothed = peer.smooth(torch.cat([x.detach().flatten() for x in parts]).numpy())
    close(model.log_prob(y), smoothed.llf)
    close(model.posterior(y).mean, smoothed.smoothed_state[:2].T, 1e-7)
    close(model.forecast(y, 4).std, smoothed.get_forecast(4).se_mean, 1e-7)
    close(model.residuals(y, standardize=False), y - smoothed.fittedvalues, 1e-7)


@pytest.mark.parametrize(("lags", "q"), [(0, 0), (1, 0), (0, 1)])
def test_a_fit_is_a_maximum_in_the_stated_normalisation(lags, q):
    arguments, y = panel(lags, q)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.StabilityWarning)  # noise hides much of an MA part
        result = tv.fit_factors(y, 2, 1, q, noise_lags=lags, parametrization="radial")
    model = result.model
    assert result.log_likelihood > LatentProcess(**arguments).log_prob(torch.tensor(y.to_numpy()))
    gradients = torch.autograd.grad(model(y), list(model.parameters()))
    assert max(each.abs().max() for each in gradients) < 0.1
    close(tv.functional.autocovariance(model.ar, model.ma, model.cov, 0)[0], np.eye(2), 1e-4)
    loadings = model.loadings.detach().numpy() / y.std(ddof=0).to_numpy()[:, None]
    gram = loadings.T @ loadings
    assert abs(gram[0, 1]) < 1e-8 and gram[0, 0] > gram[1, 1]
    assert (loadings.max(0) == abs(loadings).max(0)).all()


def test_units_order_and_starts_change_nothing():
    y = panel()[1]
    units = np.logspace(-4, 4, 12)
    first = tv.fit_factors(y, 2)
    second = tv.fit_factors((y * units + 1e3 * units).iloc[:, ::-1], 2, starts=1)
    close(first.factors.mean, second.factors.mean, 1e-3)
    close(second.log_likelihood + y.count() @ np.log(units), first.log_likelihood, 1e-7)


@pytest.mark.parametrize("lags", [0, 2])
def test_forecasts_come_back_in_levels_after_a_ragged_edge(lags):
    model = tv.FactorVARMA(3, 1, noise_lags=lags, dtype=torch.float64)
    for weight in model.parameters():
        weight.data.normal_(std=0.3)
    model.metadata["transform"] = ["diff", "none", "logdiff"]
    changes = model.sample(8)
    logs = torch.cat([changes.new_zeros(1, 3), changes.cumsum(0)])
    levels = logs.clone()
    levels[1:, 1], levels[:, 2] = changes[:, 1], logs[:, 2].exp()
    levels[-2:, 0] = changes[-2:, 0] = levels[-1, 1] = changes[-1, 1] = torch.nan
    given = Given(changes, arguments_of(model, 11))
    weights = np.zeros((3, 3, 11, 3))
    for step in range(3):
        weights[step, 0, 6 : 9 + step, 0] = weights[step, 2, 8 : 9 + step, 2] = 1
        weights[step, 1, 8 + step, 1] = 1
    weights = weights.reshape(3, 3, 33)
    mean = weights @ given.series.ravel() + [logs[6, 0], 0, logs[8, 2]]
    forecast = tv.analysis.Forecaster(model, levels).forecast(3)
    close(forecast.normal.mean, mean)
    close(forecast.normal.cov, weights @ given.series_cov @ weights.mT)
    close(forecast.median[:, 2], np.exp(mean[:, 2]))
    close(forecast.std**2, forecast.cov.diagonal(0, 1, 2))
    close(forecast.sample(50_000)[..., 0].std(0), forecast.std[:, 0], 0.02)


def test_the_result_has_dates_names_plots_and_storage(tmp_path):
    y = panel(lags=1)[1]
    result = tv.fit_factors(y[:-6], 2, noise_lags=1).update(y[-6:])
    table = result.forecast(3).to_frame()
    assert str(table.index[0].date()) == "2012-07-01" and list(table["mean"]) == list(y)
    assert result.factors.to_frame().index.equals(y.index)
    filled = result.smooth()
    assert np.array_equal(filled.std.numpy() > 0, y.isna()) and filled.mean.isfinite().all()
    assert abs(result.residuals().nan_to_num(0).std() - 1) < 0.1
    assert "s11" in result.summary() and "2000-01-01 to 2011-12-01" in result.summary()
    backtest = result.backtest(2, start=145)
    close(backtest.forecast.std[1], result.model.forecast(y[:146], 2).std)
    assert len(result.plot_factors()) == 2 and len(result.plot_forecast(3, series=["s9"])) == 1
    assert result.plot_residuals().shape == (8, 3) and result.plot_roots().lines
    plt.close("all")

    result.model.save(tmp_path / "model")
    reloaded = tv.analysis.Forecaster(tv.load(tmp_path / "model"), y[y.columns[::-1]])
    for twin in (reloaded, pickle.loads(pickle.dumps(result))):
        assert twin.forecast(3).to_frame().equals(table)


def test_the_factors_share_is_that_of_the_dense_variance():
    result = tv.fit_factors(panel(lags=1)[1], 2, noise_lags=1)
    arguments = arguments_of(result.model, 1)
    total = joint_law(**arguments)[1].diagonal()[-12:]
    own = joint_law(**arguments | {"loadings": 0 * arguments["loadings"]})[1].diagonal()[-12:]
    close(result.to_frame().iloc[:, -1].to_numpy(), 1 - own / total, 1e-6)


def test_sequences_are_pooled_on_request():
    y = torch.tensor(panel()[1].to_numpy())
    result = tv.fit_factors([y[:90], y[90:]], 2, pooled=True)
    close(result.log_likelihood, result.model(y[:90]) + result.model(y[90:]))
    with pytest.raises(ValueError, match="pooled=True"):
        tv.fit_factors(y.reshape(2, 75, 12), 2)


def test_what_goes_wrong_is_named():
    y = panel()[1]
    with pytest.warns(tv.InferenceWarning, match="noise variance of 's3', 'twin' ran to zero"):
        assert tv.fit_factors(y.assign(twin=2 * y["s3"]), 2).log_likelihood.isfinite()
    with pytest.warns(tv.ConvergenceWarning, match="in 2 steps"):
        assert not tv.fit_factors(y, 2, max_iter=2).converged
    spiked = y.copy()
    spiked.loc["2005-03-01", "s4"] = 100
    with pytest.warns(tv.OutlierWarning, match="'s4'.*2005-03-01"):
        tv.fit_factors(spiked, 2)
    for data, factors, message in [
        (y, 12, "factors=12 is too many for 12 series"),
        (y[:6], 4, "too few rows: 6, where 4 factors"),
        (y.assign(s5=np.nan), 2, "'s5' of y is all missing"),
        (y.assign(s5=1.0), 2, "'s5' of y is constant"),
        (y.assign(s5=y["s5"][:2]), 2, "'s5' of y has too few values"),
    ]:
        with pytest.raises(ValueError, match=message):
            tv.fit_factors(data, factors)


@pytest.mark.parametrize("parametrization", ["pacf", "vq", "radial"])
def test_any_raw_weights_are_stable(parametrization):
    model = tv.FactorVARMA(5, 2, 2, 1, noise_lags=2, parametrization=parametrization)
    for weight in (model.dynamics.parametrizations.ar, model.parametrizations.noise_ar):
        weight.original.data.normal_(std=1e4)
    assert radius(model.ar) < 1 and (radius(model.noise_ar.T[..., None, None]) < 1).all()


def test_adam_trains_a_new_model_in_float32():
    y = torch.tensor(panel()[1].to_numpy()).float()
    model = tv.FactorVARMA(12, 2)
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(400):
        optimizer.zero_grad()
        (-model(y)).backward()
        optimizer.step()
    assert tv.fit_factors(y, 2).log_likelihood - model(y) < 1


def test_lightning_starts_from_the_data_and_keeps_the_maximum(tmp_path):
    y = 1000 * panel(lags=1)[1]
    module = LitVARMA(12, 1, factors=2, noise_lags=1, decay_steps=60)
    trainer = pl.Trainer(max_steps=60, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(module, SeriesDataModule(y))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    model = LitVARMA.load_from_checkpoint(tmp_path / "last.ckpt").model
    assert abs(tv.fit_factors(y, 2, noise_lags=1).log_likelihood - model(y.iloc[:, ::-1])) < 0.2
    with pytest.raises(ValueError, match="d=1 does not go with factors"):
        LitVARMA(12, 1, factors=2, d=1)
