"""Models with differences, seasonal factors and regressors, against the dense Gaussian density."""

import numpy as np
import pytest
import torch
from oracles import (
    array,
    close,
    dense_integrated,
    dense_log_likelihood,
    polynomial_product,
    radius,
)

import torchvarma as tv
from torchvarma._systems.polynomials import multiply

CASES = {
    "airline": {"dim": 1, "p": 0, "q": 1, "d": 1, "seasonal_order": (0, 1, 1, 4)},
    "twice differenced": {"dim": 2, "p": 1, "q": 1, "d": 2},
    "every factor": {"dim": 2, "p": 2, "q": 1, "d": 1, "seasonal_order": (1, 1, 2, 3)},
    "seasonal walk": {"dim": 2, "p": 0, "seasonal_order": (0, 1, 0, 3)},
}
GAPS = {"none": [], "later": [(12, 0), (13, 0), (20, -1), (29, 0)], "early": [(1, 0), (14, -1)]}


def drawn(scale=0.4, **options):
    model = tv.VARMA(**options, dtype=torch.float64)
    for parameter in model.parameters():
        parameter.data += scale * torch.randn_like(parameter)
    return model


def parts_of(model):
    """(ar, ma, cov, differences, drift), multiplied out independently."""
    _, seasonal_d, _, period = model.seasonal_order
    eye = np.eye(model.dim)[None]
    differences = eye[:0]
    for lag in [1] * model.d + [period] * seasonal_d:
        differences = polynomial_product(differences, eye, lag)
    ar = polynomial_product(model.ar, model.seasonal_ar, period)
    ma = polynomial_product(model.ma, model.seasonal_ma, period, -1)
    return ar, ma, model.cov, differences, model.mean


def case(name, gaps):
    model = drawn(**CASES[name])
    y = model.sample(30) + 5
    for cell in GAPS[gaps]:
        y[cell] = torch.nan
    # A flat prior on an early gap is a wide normal one, which leaves half the digits.
    return model, y, 1e-6 if gaps == "early" else 1e-8


each_case = pytest.mark.parametrize(("name", "gaps"), [(a, b) for a in CASES for b in GAPS])


@each_case
def test_the_likelihood_is_the_dense_one(name, gaps):
    model, y, tolerance = case(name, gaps)
    expected = dense_integrated(y, *parts_of(model))[0]
    for backend in ("auto", "torch"):
        close(model.log_prob(y, backend=backend), expected, tolerance)


@each_case
def test_forecasts_of_levels_are_the_dense_ones(name, gaps):
    model, y, tolerance = case(name, gaps)
    later = torch.cat([y, torch.full((7, model.dim), torch.nan)])
    _, mean, joint = dense_integrated(later, *parts_of(model))
    found = model.forecast(y, 7)
    close(found.mean, mean[30:], tolerance)
    close(found.cov, np.einsum("titj->tij", joint)[30:], tolerance)
    totals = array(found.sample(40_000).sum(1))
    close(totals.std(0) / np.sqrt(joint[30:, :, 30:].sum((0, 2)).diagonal()), [1] * model.dim, 0.02)


@each_case
def test_smoothing_and_prediction_are_the_dense_ones(name, gaps):
    model, y, tolerance = case(name, gaps)
    _, mean, joint = dense_integrated(y, *parts_of(model))
    smoothed = model.smooth(y)
    close(smoothed.mean, mean, 1e-8)
    close(smoothed.cov, np.einsum("titj->tij", joint), 1e-8)
    hidden = torch.cat([y[:24], torch.full((1, model.dim), torch.nan)])
    close(model.predict(y).mean[24], dense_integrated(hidden, *parts_of(model))[1][24], tolerance)
    used_up = len(parts_of(model)[3]) * model.dim
    assert model.residuals(y).isnan().sum() == used_up + len(GAPS[gaps])


def test_a_series_that_starts_late_is_the_shorter_series():
    model, y, _ = case("twice differenced", "later")
    late = torch.cat([torch.full((200, 2), torch.nan), y])
    close(model.log_prob(late), model.log_prob(y))


@pytest.mark.parametrize("gaps", GAPS)
def test_padded_batches_equal_their_members(gaps):
    model, y, tolerance = case("every factor", gaps)
    batch, lengths = torch.stack([y, y.flip(0)]), torch.tensor([30, 22])
    close(model.log_prob(batch, lengths=lengths)[1], model.log_prob(batch[1, :22]), tolerance)
    alone = model.forecast(batch[1, :22], 3)
    close(model.forecast(batch, 3, lengths=lengths).mean[1], alone.mean, tolerance)


@pytest.mark.parametrize("gaps", ["none", "later"])
def test_gradients(gaps):
    model, y, _ = case("every factor", gaps)
    names, weights = zip(*model.named_parameters(), strict=True)

    def value(*raw):
        return torch.func.functional_call(model, dict(zip(names, raw, strict=True)), y)

    assert torch.autograd.gradcheck(value, weights, fast_mode=True)


def test_a_product_of_polynomials_is_their_convolution():
    outer, inner = (torch.randn(2, n, 3, 3, dtype=torch.float64).requires_grad_() for n in (4, 2))
    product = multiply(outer, inner, 3)
    close(product[0], polynomial_product(outer[0], inner[0], 3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("parametrization", ["pacf", "vq"])
@pytest.mark.parametrize("scale", [3.0, 1e3, 1e9])
def test_any_raw_weights_give_stable_factors_and_a_likelihood(scale, parametrization, dtype):
    for dim in (1, 2):
        options = {"parametrization": parametrization, "dtype": dtype, "batch_shape": (8,)}
        model = tv.VARMA(dim, 2, 1, seasonal_order=(1, 0, 2, 4), **options)
        for name in ("ar", "ma", "seasonal_ar", "seasonal_ma"):
            model.parametrizations[name].original.data.normal_(0, scale)
            assert (radius(getattr(model, name) * (1 if "ar" in name else -1)) < 1).all()
        assert model.log_prob(torch.randn(40, dim, dtype=dtype)).isfinite().all()


def test_regressors_are_taken_from_the_levels():
    model = drawn(dim=2, p=1, q=1, d=1, regressor_dim=3)
    z = torch.randn(36, 3, dtype=torch.float64).cumsum(0)
    y = model.sample(30, regressors=z[:30])
    effect = (z @ model.regressor_coef.mT).detach()
    errors = torch.cat([y - effect[:30], torch.full((6, 2), torch.nan)])
    value, mean, _ = dense_integrated(errors, *parts_of(model))
    close(model.log_prob(y, regressors=z[:30]), value)
    ahead = model.forecast(y, 6, regressors=z[:30], future_regressors=z[30:])
    close(ahead.mean, mean[30:] + array(effect[30:]))
    with pytest.raises(ValueError, match="has regressors; pass regressors"):
        model.log_prob(y)
    with pytest.raises(ValueError, match="pass future_regressors"):
        model.forecast(y, 6, regressors=z[:30])


def test_a_stationary_seasonal_model_has_a_distribution():
    model = drawn(dim=2, p=1, q=1, seasonal_order=(1, 0, 1, 4))
    y = model.sample(20)
    ar, ma, cov, _, mean = parts_of(model)
    close(model.distribution(20).log_prob(y), dense_log_likelihood(y, ar, ma, cov, mean))
    close(model.polynomials().ar, ar)
    with pytest.raises(ValueError, match="until its first rows are given"):
        drawn(**CASES["airline"]).distribution(20)


def test_a_season_that_is_never_seen_has_no_forecast():
    model, y, _ = case("seasonal walk", "none")
    y[::3, 1] = torch.nan
    with pytest.warns(tv.InferenceWarning, match="one of its seasons, is never observed"):
        ahead = model.forecast(y, 3).mean
    assert ahead.isnan().nonzero().tolist() == [[0, 1]]
    assert ahead[1:].isfinite().all()
    assert torch.equal(model.smooth(y).mean.isnan(), y.isnan())
    with pytest.raises(ValueError, match="one of its seasons, is never observed"):
        tv.analysis.Forecaster(model, y).forecast(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seasonal_order": (0, 1, 1, 1)}, "period of seasonal_order must be at least 2, got 1"),
        ({"seasonal_order": (0, 1, 1)}, r"must be \(P, D, Q, period\)"),
        ({"d": -1}, "d must be an integer of at least 0"),
        ({"seasonal": (24, 1)}, "at least 2 rows, got 1"),
        ({"seasonal": {7: 4}}, "has 3 harmonics"),
        ({"cointegration_rank": 3}, "from 0 to the number of series, 2; got 3"),
        ({"cointegration_rank": -1}, "from 0 to the number of series"),
        ({"cointegration_rank": 1, "d": 1}, "cannot be combined with d"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tv.VARMA(2, 1, **options)
    with pytest.raises(ValueError, match=message):
        tv.fit(torch.randn(50, 2), 1, **options)


def test_too_few_rows_for_the_differences():
    options = {"d": 1, "seasonal_order": (0, 1, 1, 12)}
    with pytest.raises(ValueError, match="too few rows for its differences: they use up 13"):
        tv.VARMA(1, 0, **options).log_prob(torch.randn(13, 1))
    for rows in (13, 16):
        with pytest.raises(ValueError, match="too few rows for its differences: they use up 13"):
            tv.fit(torch.randn(rows), 0, 1, **options)
