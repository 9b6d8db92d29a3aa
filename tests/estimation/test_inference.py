"""Standard errors, tests and responses, against statsmodels and simulation."""

import warnings

import numpy as np
import pytest
import torch
from oracles import close, dense_log_likelihood, macro_growth, radius, simulated
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.api import VAR, VARMAX

import torchvarma as tv
from torchvarma import analysis
from torchvarma import functional as F
from torchvarma.estimation._results import information


@pytest.fixture(scope="module")
def pair():
    """The conditional likelihood's maximum is least squares."""
    y = macro_growth()
    return tv.fit(y, 2, method="conditional"), VAR(y).fit(2)


def test_standard_errors_are_those_of_the_dense_hessian():
    _, y = simulated(1, 1, 1, 60, seed=3)
    result = tv.fit(y, 1, 1)
    point = [getattr(result.model, name).item() for name in ("ar", "ma", "cov", "mean")]

    def dense(x):
        return dense_log_likelihood(
            y, x[0].reshape(1, 1, 1), x[1].reshape(1, 1, 1), x[2].reshape(1, 1), x[3]
        )

    expected = np.sqrt(np.diag(np.linalg.inv(-approx_hess(np.array(point), dense))))
    close([x.item() for x in result.stderr[:4]], expected, 1e-4)
    close(tv.fit(y, 1, 1, parametrization="vq").stderr.ma, result.stderr.ma, 1e-4)


def test_standard_errors_of_a_var(pair):
    ours, peer = pair
    correction = np.sqrt(peer.df_resid / peer.nobs)
    close(torch.cat(list(ours.stderr.ar), 1), correction * peer.stderr.to_numpy()[1:].T, 1e-5)
    x, e = peer.endog_lagged, peer.resid.to_numpy()[:, 0]
    bread = np.linalg.inv(x.T @ x)
    white = np.sqrt(np.diag(bread @ (x.T * e**2) @ x @ bread))
    close(ours.standard_errors("sandwich").ar[:, 0].flatten(), white[1:], 1e-5)


@pytest.mark.parametrize("kind", ["hessian", "sandwich"])
def test_intervals_cover(kind):
    ar, ma = (
        torch.tensor([[[0.5, 0.2], [-0.3, 0.6]]]).double(),
        torch.tensor([[[0.4, 0.0], [0.2, 0.3]]]).double(),
    )
    truth = tv.VARMA.from_coefficients(
        ar, ma, torch.tensor([[1.0, 0.3], [0.3, 2.0]]), torch.ones(2)
    )
    result = tv.fit(truth.sample(500, (600 if kind == "hessian" else 30,)), 1, 1)
    errors = result.standard_errors(kind)
    for name in ("ar", "ma", "cov", "mean"):
        if kind == "hessian":
            covered = (getattr(result.model, name) - getattr(truth, name)).abs() < 1.96 * getattr(
                errors, name
            )
            assert 0.92 < covered.double().mean() < 0.97
        else:
            assert abs((getattr(errors, name) / getattr(result.stderr, name)).mean() - 1) < 0.03


def test_a_boundary_or_a_common_factor_is_reported():
    noise = torch.randn(200, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    with pytest.warns(tv.StabilityWarning):
        edge = tv.fit(noise.diff(), 0, 1)
    # Here ma[0, 1] = -ar[0, 1] cancels for every value, so the likelihood has a flat line.
    corner = np.array([[[False, True], [False, False]]])
    flat = tv.fit(torch.randn(200, 2), 1, 1, restrict_ar=corner, restrict_ma=corner)
    for result, reason in ((edge, "boundary"), (flat, "singular")):
        with pytest.warns(tv.InferenceWarning, match=reason):
            assert result.stderr.ma.isnan().all()
        assert reason in result.summary()


def test_responses_and_decomposition(pair):
    ours, peer = pair
    correction = np.sqrt(peer.df_resid / peer.nobs)
    responses = peer.irf(8)
    close(ours.irf(8), responses.irfs, 1e-6)
    close(
        ours.irf(8, kind="orthogonal", cumulative=True),
        correction * responses.orth_cum_effects,
        1e-6,
    )
    close(ours.fevd(6), peer.fevd(6).decomp.swapaxes(0, 1), 1e-6)
    last_first = VAR(macro_growth().iloc[:, ::-1]).fit(2).irf(8).orth_irfs[:, ::-1, 0]
    close(ours.irf(8, kind="generalized")[..., 2], correction * last_first, 1e-6)
    bands = ours.irf_bands(2, draws=4000, seed=0)
    ratio = (bands.upper - bands.lower)[1].numpy() / (2 * 1.96 * correction * responses.stderr()[1])
    close(ratio, np.ones((3, 3)), 0.04)
    shares = ours.fevd_bands(3, draws=100, seed=0)
    assert (shares.lower <= shares.upper).all() and shares.upper.max() <= 1


def test_every_draw_is_stable_near_a_unit_root():
    _, y = simulated(2, 1, 1, 100, ar_radius=0.995)
    drawn = tv.fit(y, 1, 1).draw_coefficients(500, seed=0)
    assert 0.995 < radius(drawn.ar).max() < 1
    assert radius(-drawn.ma).max() < 1


@pytest.mark.parametrize("adjusted", [False, True])
def test_residual_and_granger_tests(pair, adjusted):
    ours, peer = pair
    cases = [
        (ours.test_whiteness(10, adjusted=adjusted), peer.test_whiteness(10, adjusted=adjusted), 1),
        (ours.test_normality(), peer.test_normality(), 1),
        (
            ours.test_granger("realgdp", ["realinv", 1]),
            peer.test_causality(0, [1, 2], kind="wald"),
            peer.nobs / peer.df_resid,
        ),
    ]
    for found, expected, correction in cases:
        close(found.statistic, correction * expected.test_statistic, 1e-5)
        assert found.df == expected.df
    close(cases[0][0].pvalue, cases[0][1].pvalue, 1e-5)
    with pytest.raises(ValueError, match="caused has 'gdp'"):
        ours.test_granger("gdp")


def test_residual_tests_keep_their_size_with_gaps():
    noise = torch.randn(400, 300, 2).masked_fill(torch.rand(400, 300, 2) < 0.3, torch.nan)
    for test in (analysis.portmanteau_test(noise, 5), analysis.normality_test(noise)):
        assert 0.02 < (test.pvalue < 0.05).double().mean() < 0.09


@pytest.mark.parametrize("trend", ["n", "c"])
def test_a_converted_varmax_is_the_same_model(trend):
    y = macro_growth().iloc[:, :2].copy()
    y.iloc[[3, 50], 0] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = VARMAX(y, order=(2, 1), trend=trend, tolerance=0)
        peer = source.smooth(source.fit(maxiter=3, disp=False).params)
    model = tv.estimation.from_statsmodels(peer)
    bound = analysis.Forecaster(model, y[["realcons", "realgdp"]])
    close(model(y), peer.llf)
    close(bound.predict().mean, peer.fittedvalues, 1e-8)
    close(bound.residuals()[60:], peer.standardized_forecasts_error.T[60:], 1e-8)
    close(bound.smooth().mean, peer.smoothed_state[:2].T, 1e-8)
    close(
        analysis.impulse_response(model.ar, model.ma, model.cov, 5)[..., 1],
        peer.impulse_responses(5, 1),
    )
    ahead, expected = bound.forecast(4).to_frame(), peer.get_forecast(4)
    assert ahead.index.equals(expected.predicted_mean.index)
    close(ahead["lower"], expected.conf_int().iloc[:, :2], 1e-8)


def test_a_converted_var_forecasts_the_same_with_inputs():
    y, x = macro_growth().to_numpy(), np.random.default_rng(0).normal(size=(206, 2))
    peer = VAR(y, exog=x[:202]).fit(2)
    model = tv.estimation.from_statsmodels(peer)
    close(
        model.forecast(y, 4, exog=x[:202], future_exog=x[202:]).mean,
        peer.forecast(y[-2:], 4, x[202:]),
    )
    pulse = analysis.impulse_response(
        model.ar, None, None, 3, kind="exog", exog_coef=model.exog_coef
    )
    close(pulse, peer.ma_rep(3) @ peer.coefs_exog[:, 1:])


def test_summary_keeps_names_as_text():
    y = macro_growth().set_axis(["<script>x</script>", "$a_b$", "c"], axis=1)
    result = tv.fit(y, 1)
    summary = result.summary()
    assert f"{result.stderr.ar[0, 2, 1]:#.3g}" in next(
        line for line in summary.splitlines() if line.startswith("c: ar1 $a_b$")
    )
    assert "<script>" not in summary._repr_html_() and "&lt;script&gt;" in summary._repr_html_()
    close(result.to_frame().loc[("c", "ar1 $a_b$"), "estimate"], result.model.ar[0, 2, 1])
    close(result.hqic - result.aic, 2 * 18 * (np.log(np.log(202)) - 1))


def test_each_coefficient_is_covered_with_inputs():
    count, rows = 500, 300
    ar, cov = torch.tensor([[[0.5, 0.2], [-0.3, 0.6]]]).double(), torch.eye(2).double() + 0.3
    x, gain = 1 + torch.randn(rows, 1).double(), torch.tensor([[0.8], [-0.5]]).double()
    response = [torch.linalg.solve(torch.eye(2) - ar[0], gain @ x.mean(0))]
    for row in x:
        response.append(ar[0] @ response[-1] + gain @ row)
    y = F.simulate(ar.expand(count, 1, 2, 2), 0.4 * torch.eye(2)[None], cov, rows)
    result = tv.fit(y + torch.stack(response[1:]) + 2, 1, 1, exog=x)
    truth = {"ar": ar, "ma": 0.4 * torch.eye(2), "cov": cov, "mean": 2, "exog_coef": gain}
    for name, value in truth.items():
        covered = (getattr(result.model, name) - value).abs() < 1.96 * getattr(result.stderr, name)
        assert ((covered.double().mean(0) - 0.95).abs() < 0.04).all(), name


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": 5.0},
        {"exog": torch.arange(60.0).sin()[:, None]},
        {"trend": 1, "method": "conditional"},
        {"pooled": True, "lengths": [60, 35]},
    ],
)
@pytest.mark.parametrize("kind", ["hessian", "sandwich"])
def test_a_var_s_closed_form_agrees_with_differences(options, kind, monkeypatch):
    y = simulated(3, 2, 0, 120, seed=4)[1].reshape(2, 60, 3)
    mask = torch.rand(2, 3, 3) < 0.8
    closed = tv.fit(y, 2, restrict_ar=mask, **options).standard_errors(kind)
    monkeypatch.setattr(information, "_is_plain_var", lambda problem: False)
    general = tv.fit(y, 2, restrict_ar=mask, **options).standard_errors(kind)
    torch.testing.assert_close(closed, general, rtol=1e-5, atol=1e-9)


def test_an_ma_root_on_the_circle_leaves_the_other_standard_errors():
    """Differenced AR(1) data: with the root known, var(ar) is that of the AR(1), (1 - ar^2) / T."""
    level = F.simulate(
        torch.tensor([[[0.6]]]).double(),
        None,
        torch.eye(1).double(),
        2001,
        generator=torch.Generator().manual_seed(2),
    )
    with pytest.warns(tv.StabilityWarning):
        result = tv.fit(level.diff(dim=0), 1, 1)
    with pytest.warns(tv.InferenceWarning, match="Some standard errors"):
        errors = result.stderr
    assert errors.ma.isnan().all()
    assert abs(errors.ar / ((1 - result.model.ar**2) / 2000).sqrt() - 1) < 0.02
    assert abs(errors.cov / (result.model.cov * (2 / 2000) ** 0.5) - 1) < 0.02
