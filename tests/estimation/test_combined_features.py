"""Features that are used together give the right estimates, and not just an answer."""

import numpy as np
import pytest
import torch
from oracles import close, log_air_passengers

import torchvarma as tv


def cointegrated_pair(rows=400, seed=0):
    torch.manual_seed(seed)
    walk = torch.randn(rows, 1).double().cumsum(0)
    return 50 + walk * torch.tensor([1.0, 2.0]) + torch.randn(rows, 2).double()


def steepest_slope(model, value):
    gradients = torch.autograd.grad(value, list(model.parameters()))
    return max(float(each.abs().max()) for each in gradients)


@pytest.mark.parametrize("method", ["exact", "conditional"])
@pytest.mark.parametrize("wanders", [False, True])
def test_a_rank_with_regressors_is_the_rank_of_what_they_leave(wanders, method):
    base = cointegrated_pair()
    z = torch.randn(400, 2).double()
    z = 100 + (z.cumsum(0) if wanders else z)
    truth = torch.tensor([[2.0, 0.0], [-1.0, 3.0]]).double()
    y = base + z @ truth.T
    result = tv.fit(y, 2, cointegration_rank=1, regressors=z, method=method)
    assert result.converged
    estimate = result.model.regressor_coef.detach()
    assert ((estimate - truth).abs() < 4 * result.stderr.regressor_coef).all()
    assert result.stderr.regressor_coef.max() < 0.3
    if method == "conditional":  # the exact one takes the first row through U, which has y's units
        rest = tv.fit(y - z @ estimate.T, 2, cointegration_rank=1, method=method)
        close(result.log_likelihood, rest.log_likelihood, 1e-7)
        close(result.error_correction().intercept, rest.error_correction().intercept, 1e-2)
        ahead = rest.forecast(3).mean + z[:3] @ estimate.T
        close(result.forecast(3, regressors=z[:3]).mean, ahead, 1e-5)
    assert steepest_slope(result.model, result.model(y, regressors=z, method=method)) < 0.05
    assert "regressor z1" in str(result.summary())


def test_a_penalty_shrinks_the_short_run_lags_and_leaves_the_relation():
    y = cointegrated_pair(120)
    fits = [tv.fit(y, 4, cointegration_rank=1, penalty=x) for x in (None, 1e-6, 30.0, 1e9)]
    assert all(fit.converged for fit in fits)
    close(fits[0].log_likelihood, fits[1].log_likelihood, 1e-7)
    sizes = [float(fit.error_correction().short_run.norm()) for fit in fits]
    assert sizes[0] > 1.2 * sizes[2] > 1e4 * sizes[3]
    no_lags = tv.fit(y, 1, cointegration_rank=1).error_correction()
    close(fits[3].error_correction().cointegrating_vectors, no_lags.cointegrating_vectors, 1e-2)
    close(fits[3].error_correction().loadings, no_lags.loadings, 3e-2)
    chosen = tv.fit(y, 4, cointegration_rank=1, penalty="auto")
    assert chosen.converged and chosen.penalty_strength > 5
    assert chosen.stderr.short_run.mean() < fits[0].stderr.short_run.mean()


def test_a_penalty_lets_a_short_wide_table_have_a_rank():
    torch.manual_seed(0)
    y = torch.randn(40, 2).double().cumsum(0) @ torch.randn(2, 8).double() + torch.randn(40, 8)
    with pytest.raises(ValueError, match="too few rows"):
        tv.fit(y, 5, cointegration_rank=6)
    result = tv.fit(y, 5, cointegration_rank=6, penalty=tv.estimation.Penalty.minnesota())
    assert result.converged
    close(result.model.log_prob(y), result.log_likelihood, 1e-8)


def test_a_linear_restriction_holds_beside_a_seasonal_factor():
    y = cointegrated_pair(200).diff(dim=0)
    equal_diagonal = tv.LinearRestriction(np.array([[1.0], [0], [0], [1]]))
    result = tv.fit(y, 1, seasonal_order=(1, 0, 0, 4), restrict_ar=equal_diagonal)
    ar = result.model.ar[0]
    close(ar, ar[0, 0] * torch.eye(2).double(), 1e-12)
    assert result.converged and result.model.seasonal_ar.abs().min() > 0
    assert result.num_parameters == 1 + 4 + 2 + 3


def test_the_airline_posterior_lies_around_the_maximum():
    y = log_air_passengers()
    z = np.random.default_rng(0).normal(size=len(y) + 12)
    options = {"d": 1, "seasonal_order": (0, 1, 1, 12), "mean": False, "regressors": z[:-12]}
    y = y + 0.05 * z[:-12]
    result = tv.fit(y, 0, 1, **options)
    posterior = tv.sample_posterior(y, 0, 1, seed=0, draws=500, **options)
    for name in ("ma", "seasonal_ma", "regressor_coef"):
        draws = getattr(posterior, name).flatten()
        error = getattr(result.stderr, name).item()
        assert abs(draws.mean() - getattr(result.model, name).item()) < 0.5 * error
        assert 0.8 < draws.std() / error < 1.25
        assert posterior.r_hat[name].max() < 1.03
    ours, known = (x.forecast(12, regressors=z[-12:]) for x in (posterior, result))
    assert ours.index.equals(known.index)
    assert ((ours.mean - known.mean).abs() < 0.2 * known.std).all()
    assert 1 < (ours.std / known.std).mean() < 1.15
    close(posterior.irf(14).estimate, result.irf(14), 0.05)
    assert posterior.extrinsic_mean().seasonal_order == (0, 1, 1, 12)
    assert set(posterior.to_arviz().posterior.data_vars) == {
        "ma",
        "cov",
        "seasonal_ma",
        "regressor_coef",
    }
