"""Intervals that allow for the coefficients having been estimated."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from oracles import close, simulated

import torchvarma as tv

pytestmark = pytest.mark.filterwarnings("ignore::torchvarma.StabilityWarning")


def test_a_regression_gets_the_classical_prediction_interval():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(23, 2))
    y = 3 + x[:20] @ [1, -2] + rng.normal(size=20)
    y[4] = np.nan
    design = np.column_stack([np.ones(23), np.arange(23), x])
    peer = sm.OLS(y, design[:20], missing="drop").fit().get_prediction(design[20:])
    result = tv.fit(y, 0, trend=1, regressors=x[:20, :1], exog=x[:20, 1:])
    ahead = result.forecast(3, regressors=x[20:, :1], exog=x[20:, 1:], estimation_error=True)
    close(torch.cat(ahead.interval(0.9), -1), peer.conf_int(obs=True, alpha=0.1), 1e-5)
    upper = ahead.sample(200_000).quantile(0.95, 0)
    close((upper - ahead.mean) / (ahead.interval(0.9)[1] - ahead.mean), np.ones((3, 1)), 0.02)


@pytest.mark.parametrize("options", [{"d": 1}, {"transform": "diff"}])
def test_the_error_of_a_drift_grows_with_the_horizon(options):
    y = np.random.default_rng(0).normal(size=21).cumsum()
    steps = np.arange(1, 11)
    variance = np.diff(y).var(ddof=1) * (steps + steps**2 / 20) * 19 / 17
    with torch.inference_mode():
        ahead = tv.fit(y, 0, **options).forecast(10, estimation_error=True)
    close(ahead.cov.flatten(), variance, 1e-5)


@pytest.mark.parametrize(
    ("rows", "fit"),
    [
        (8, lambda y: tv.fit(y, 0)),
        (8, tv.auto_fit),
        (12, lambda y: tv.fit(y, 2)),
        (24, lambda y: tv.fit(y, 0, seasonal=12)),
    ],
)
def test_short_series_are_covered_as_claimed(rows, fit):
    y = 50 + torch.randn(2000, rows + 1, 1, dtype=torch.float64)
    lower, upper = fit(y[:, :-1]).forecast(1, estimation_error=True).interval()
    assert 0.925 < ((lower < y[:, -1:]) & (y[:, -1:] < upper)).double().mean() < 0.97


@pytest.mark.parametrize(
    "options",
    [
        {"q": 1},
        {"mean": False},
        {"pooled": True},
        {"penalty": 1.0},
        {"cointegration_rank": 1},
        {"lengths": [80, 60, 70], "d": 1, "seasonal": 4},
    ],
    ids=str,
)
def test_every_kind_of_fit_is_widened_a_little_and_its_saved_model_alike(options, tmp_path):
    y = simulated(2, 1, 1, 80, batch=(3,))[1]
    result = tv.fit(y, 1, **options)
    known, wider = (result.forecast(3, estimation_error=flag) for flag in (False, True))
    assert torch.equal(known.mean, wider.mean)
    assert (wider.std > known.std).all() and (wider.std < 1.25 * known.std).all()
    result.model.save(tmp_path / "model.pt")
    again = tv.analysis.Forecaster(
        tv.load(tmp_path / "model.pt"), y, lengths=options.get("lengths")
    )
    close(again.forecast(3, estimation_error=True).std, wider.std)


def test_the_error_is_that_of_the_fitted_rows_after_a_shorter_past():
    y = torch.randn(40, 1, dtype=torch.float64)
    forecaster = tv.analysis.Forecaster(tv.fit(y, 0).model, y[:5])
    variance = y.var() * (1 + 1 / 40) * 39 / 37  # the last factor is that of Student's t
    close(forecaster.forecast(1, estimation_error=True).cov.squeeze(), variance, 1e-6)


def test_a_model_that_was_not_fitted_has_no_estimation_error():
    with pytest.raises(ValueError, match="no record of a fit"):
        tv.analysis.Forecaster(tv.VAR(1, 1), torch.randn(9, 1)).forecast(1, estimation_error=True)
