"""Dates, original units, updates, backtests and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import close, dense_covariance, macro_growth, random_model

import torchvarma as tv
from torchvarma import analysis


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize("transform", [["diff", "diff"], ["logdiff", "none"], ["log", "diff"]])
def test_original_units_are_exact(transform, ragged):
    ar, ma, cov, mean = random_model(2, 2, 1)
    cov, mean, rows, steps = cov / 100, mean / 10, 12, 4
    model = tv.VARMA.from_coefficients(ar, ma, cov, mean)
    model.metadata["transform"] = transform
    z = 0.3 * np.random.default_rng(0).normal(size=(rows + 1, 2))
    if ragged:
        z[-3:, 0] = z[-2, 1] = z[1] = np.nan
    summed, logged = (np.array([step in kind for kind in transform]) for step in ("diff", "log"))
    # Levels are a linear map of the modelled rows; condition their law on what is seen.
    total = rows + steps
    linear = np.kron(np.tri(total), np.diag(summed)) + np.kron(np.eye(total), np.diag(~summed))
    centre = linear @ np.tile(mean, total) + np.tile(z[0] * summed, total)
    joint, known = linear @ dense_covariance(ar, ma, cov, total) @ linear.T, z[1:].ravel()
    seen = np.flatnonzero(~np.isnan(known))
    gain = np.linalg.solve(joint[np.ix_(seen, seen)], joint[seen]).T
    mu = (centre + gain @ (known[seen] - centre[seen])).reshape(total, 2)[rows:]
    var = np.diag(joint - gain @ joint[seen]).reshape(total, 2)[rows:]

    found = analysis.Forecaster(model, np.where(logged, np.exp(z), z)).forecast(steps)
    upper = mu + 1.959963984540054 * np.sqrt(var)
    close(found.interval()[1], np.where(logged, np.exp(upper), upper))
    close(found.mean, np.where(logged, np.exp(mu + var / 2), mu))
    close(found.std**2, np.where(logged, np.expm1(var) * np.exp(2 * mu + var), var))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000-01-31", periods=43, freq="ME"),
        pd.bdate_range("2020-01-01", periods=43),
        pd.bdate_range("2020-01-01", periods=45).delete([3, 20]),
        pd.period_range("1990Q1", periods=43, freq="Q"),
        pd.DatetimeIndex([pd.Timestamp(2000 + i // 12, 1 + i % 12, 15) for i in range(43)]),
        pd.Index(range(1900, 2115, 5)),
    ],
)
def test_the_index_continues(index):
    y = pd.DataFrame(torch.randn(40, 2).numpy(), index[:40].tolist(), ["a", "b"])
    table = tv.fit(y, 1).forecast(3).to_frame()
    assert table.index.tolist() == index[40:].tolist()
    assert table["upper"].columns.tolist() == ["a", "b"]


def test_new_rows_update_without_refitting():
    levels = tv.data.load_macro()[["realgdp", "unemp"]]
    result = tv.fit(levels[:150], 1, 1, transform={"realgdp": "logdiff"})
    whole = analysis.Forecaster(result.model, levels[:160]).forecast(3).to_frame()
    for rows in (levels[150:160], levels[150:160].to_numpy()):
        pd.testing.assert_frame_equal(result.update(rows).forecast(3).to_frame(), whole)
    assert result.forecast(1).index[0] == levels.index[150]
    with pytest.raises(ValueError, match="no date skipped"):
        result.update(levels[151:160])


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("transform", [None, "logdiff"])
def test_a_backtest_is_the_loop_over_origins(refit, transform):
    levels = tv.data.load_macro()
    y, x = levels[["tbilrate", "unemp"]], levels[["realgdp"]].diff().fillna(0)
    result = tv.fit(y, 1, exog=x, transform=transform)
    test = result.backtest(3, start=180, stride=7, refit=refit)
    assert test.origins.tolist() == [180, 187, 194, 201]
    past = y[:187], x[:187]
    alone = (
        tv.fit(past[0], 1, exog=past[1], transform=transform)
        if refit
        else analysis.Forecaster(result.model, past[0], exog=past[1])
    )
    expected = alone.forecast(3, exog=x[187:190])
    (
        close(test.forecast.mean[1], expected.mean, 1e-5),
        close(test.forecast.cov[1], expected.cov, 1e-5),
    )
    close(test.actual[1], y[187:190])
    close(test.rmse[2], test.errors[:3, 2].square().mean(0).sqrt())
    assert ((test.coverage() >= 0) & (test.coverage() <= 1)).all()


def test_plots_draw_the_numbers_and_keep_names_as_text():
    y = macro_growth().iloc[:, :2].set_axis([r"$\bad{$", "_b"], axis=1)
    result = tv.fit(y, 1, 1)
    fan, responses, roots = (
        result.plot_forecast(5),
        result.plot_irf(6, draws=50, seed=0),
        result.plot_roots(),
    )
    close(fan[1].lines[-1].get_ydata(), result.forecast(5).mean[:, 1])
    close(responses[1, 0].lines[-1].get_ydata(), result.irf(6, kind="orthogonal")[:, 1, 0])
    close(
        np.hypot(*roots.lines[1].get_data()).max(), tv.functional.spectral_radius(result.model.ar)
    )
    correlations = analysis.plot_correlations(y, 4)
    close(correlations[0, 0].lines[-1].get_ydata()[0], y.iloc[:, 0].autocorr(), 0.01)
    others = [
        result.plot_residuals(),
        analysis.plot_correlations(y, partial=True),
        analysis.plot_canonical_correlations(y),
    ]
    for axes in (fan, responses, roots, correlations, *others):
        np.ravel(axes)[0].figure.canvas.draw()
    assert fan[0].get_title() == r"$\bad{$"
    plt.close("all")
