"""A model's own weights give the density of the stored factor, however ill conditioned."""

import mpmath
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from oracles import close, dense_log_likelihood, random_model, simulated
from scipy.linalg import solve_triangular
from torch.autograd import gradcheck, gradgradcheck

import torchvarma as tv
from torchvarma._systems import square_root
from torchvarma.lightning import LitVARMA, SeriesDataModule


def stored_factor(model):
    raw = model.parametrizations.cov.original.detach().double().numpy()
    return np.tril(raw, -1) + np.diag(np.exp(np.diag(raw)))


@pytest.mark.parametrize("spread", [0.6, 1.5])
@pytest.mark.parametrize("method", ["exact", "conditional", "whittle"])
def test_white_noise_with_a_random_factor(spread, method):
    model, y = tv.VARMA(40, 1), torch.randn(30, 40)
    model.parametrizations.cov.original.data.normal_(std=spread)
    factor, rows = stored_factor(model), y[method == "conditional" :].double().numpy()
    squares = (solve_triangular(factor, rows.T, lower=True) ** 2).sum()
    expected = (
        -(rows.size * np.log(2 * np.pi) + squares) / 2 - len(rows) * np.log(np.diag(factor)).sum()
    )
    value = model.log_prob(y, method=method)
    close(value, expected, 1e-6)
    value.backward()
    assert model.parametrizations.cov.original.grad.isfinite().all()
    if method == "exact":
        close(model.distribution(30).log_prob(y), expected, 1e-6)
        close(torch.vmap(model.log_prob)(y[None])[0], expected, 1e-6)
        results = (
            model.forecast(y, 2).cov,
            model.residuals(y),
            model.smooth(y).mean,
            model.sample(3),
        )
        assert all(each.isfinite().all() for each in results)


def density_in_high_precision(y, ar, ma, factor):
    """Of a VARMA(1, 1), from its dense covariance in 60 digits."""
    with mpmath.workdps(60):
        a, b, root = (mpmath.matrix(x.tolist()) for x in (ar, ma, factor))
        cov = root * root.T
        presample, power = (a + b) * cov * (a + b).T, a
        for _ in range(14):
            presample, power = presample + power * presample * power.T, power * power
        moments = [presample + cov]
        moments.append(a * moments[0] + b * cov)
        for _ in y:
            moments.append(a * moments[-1])
        cells = np.argwhere(~np.isnan(y)).tolist()
        joint = mpmath.matrix(
            [
                [moments[s - t][i, j] if s >= t else moments[t - s][j, i] for t, j in cells]
                for s, i in cells
            ]
        )
        x = mpmath.matrix([y[t, i] for t, i in cells])
        quadratic = (x.T * mpmath.lu_solve(joint, x))[0]
        return (
            -float(
                len(cells) * mpmath.log(2 * mpmath.pi) + mpmath.log(mpmath.det(joint)) + quadratic
            )
            / 2
        )


@pytest.mark.parametrize("least", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_nearly_singular_covariance_with_dynamics(least, gaps):
    model = tv.VARMA(3, 1, 1, dtype=torch.float64)
    for parameter in model.parameters():
        parameter.data.normal_(std=0.4)
    model.mean = torch.zeros(3)
    model.parametrizations.cov.original.data[2, 2] = np.log(least)
    y = model.sample(8)
    y[3, 1] = torch.nan if gaps else y[3, 1]
    parts = (x[0].detach().numpy() for x in (model.ar, model.ma))
    close(
        model.log_prob(y), density_in_high_precision(y.numpy(), *parts, stored_factor(model)), 1e-6
    )


@pytest.mark.parametrize(("p", "q"), [(0, 0), (2, 0), (1, 2)])
def test_the_square_root_form_is_the_dense_density(p, q):
    (ar, ma, cov, _), y = simulated(2, p, q, 9, batch=(3,))
    y[0, 2, 1] = y[0, 5] = y[2, 8, 0] = torch.nan
    lengths, factor = torch.tensor([9, 6, 7]), torch.linalg.cholesky(cov)
    expected = [dense_log_likelihood(x[:n], ar, ma, cov) for x, n in zip(y, lengths, strict=True)]
    x = torch.where(torch.arange(9)[:, None] < lengths[:, None, None], y, 0)

    def function(ar, ma, factor):
        return square_root.exact(x, ar, ma, factor.tril(), lengths, 54)[0]

    close(function(ar, ma, factor), expected)
    inputs = [each.clone().requires_grad_(each.numel() > 0) for each in (ar, ma, factor)]
    assert gradcheck(function, inputs, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


def test_the_square_root_form_has_a_gradient_at_white_noise():
    (ar, ma, cov, _), y = simulated(2, 2, 1, 200)
    parts = [(0 * each).requires_grad_() for each in (ar, ma)]
    found = square_root.exact(y, *parts, torch.linalg.cholesky(cov), 200, 54)[0]
    expected = tv.functional.log_likelihood(y, *parts, cov)
    for ours, theirs in zip(
        *(torch.autograd.grad(x, parts) for x in (found, expected)), strict=True
    ):
        close(ours, theirs, 1e-6)


def test_training_on_nearly_equal_series(caplog):
    ar = random_model(1, 1, 0)[0]
    y = tv.functional.simulate(ar, None, torch.eye(1), 300)
    y = torch.cat([y, y + 1e-4 * torch.randn_like(y)], 1)
    module = LitVARMA(2, 1)
    trainer = pl.Trainer(accelerator="cpu", max_steps=20, barebones=True)
    trainer.fit(module, SeriesDataModule(y))
    assert "outside the working range" in caplog.text
    assert module.model.log_prob(y).isfinite()
    assert module.model.forecast(y, 2).std.isfinite().all()
