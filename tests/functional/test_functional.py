import numpy as np
import pytest
import scipy.linalg
import torch
from oracles import (
    autocovariances,
    close,
    dense_condition,
    dense_covariance,
    loop_filter,
    radius,
    random_model,
)
from torch.autograd import gradcheck

from torchvarma import functional as F

ORDERS = [(1, 1, 1), (2, 0, 0), (2, 3, 0), (3, 0, 2), (2, 2, 3)]


@pytest.mark.parametrize("steps", [1, 2, 31, 32, 1037])
@pytest.mark.parametrize("order", ORDERS)
def test_filter_is_the_recursion(order, steps):
    ar, ma, _, _ = random_model(*order, ar_radius=0.999)
    x = torch.randn(2, steps, order[0], dtype=torch.float64)
    y = F.varma_filter(x, ar, ma)
    close(y[1], loop_filter(x[1], ar, np.concatenate([np.eye(order[0])[None], ma])))
    close(F.varma_filter(y, -ma, -ar), x, 1e-8)


def test_filter_derivatives_at_zero_and_overflow():
    inputs = [torch.randn(40, 2), torch.zeros(1, 2, 2), torch.zeros(1, 2, 2)]
    inputs = [x.double().requires_grad_() for x in inputs]
    assert gradcheck(F.varma_filter, inputs)
    assert torch.autograd.gradgradcheck(F.varma_filter, inputs, fast_mode=True)
    with pytest.raises(ValueError, match="overflowed"):
        F.varma_filter(torch.ones(5000, 1), torch.full((1, 1, 1), 2.0), None)


@pytest.mark.parametrize("order", ORDERS)
def test_autocovariance_and_radius(order):
    ar, ma, cov, _ = random_model(*order)
    close(F.autocovariance(ar, ma, cov, 6), autocovariances(ar, ma, cov, 6))
    close(F.spectral_radius(ar), radius(ar))


def test_spectrum_is_the_transform_of_the_autocovariances():
    ar, ma, cov, _ = random_model(2, 2, 1)
    g, grid = autocovariances(ar, ma, cov, 300), np.array([0, 0.4, np.pi])
    half = np.einsum("wh,hij->wij", np.exp(-1j * np.outer(grid, np.arange(301))), g)
    density = (half + half.conj().swapaxes(1, 2) - g[0]) / (2 * np.pi)
    close(F.spectral_density(ar, ma, cov, grid), density)
    expected = abs(density[:, 0, 1]) ** 2 / (density[:, 0, 0] * density[:, 1, 1]).real
    close(F.coherence(ar, ma, cov, grid)[:, 0, 1], expected)


@pytest.mark.parametrize("order", [(2, 2, 1), (2, 0, 0), (1, 0, 2)])
def test_simulation_is_stationary_from_its_first_row(order):
    ar, ma, cov, mean = random_model(*order, ar_radius=0.99)
    y = F.simulate(ar, ma, cov, 3, mean=mean, sample_shape=(40_000,)) - mean
    white = (
        y.flatten(1).numpy() @ np.linalg.inv(np.linalg.cholesky(dense_covariance(ar, ma, cov, 3))).T
    )
    close(white.T @ white / len(white), np.eye(white.shape[1]), 0.03)


def test_a_generator_leaves_global_state_alone():
    model, before = random_model(2, 1, 1)[:3], torch.get_rng_state()
    draws = [F.simulate(*model, 5, generator=torch.Generator().manual_seed(1)) for _ in range(2)]
    assert torch.equal(*draws)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("steps", [1, 12])
@pytest.mark.parametrize("order", ORDERS)
def test_conditional_moments_are_the_dense_ones(order, steps, share, gradient):
    ar, ma, cov, mean = model = random_model(*order, ma_radius=0.95)
    cov.requires_grad_(gradient)
    y = torch.randn(steps, order[0], dtype=torch.float64)
    y[torch.rand(y.shape) < share] = torch.nan
    means, joint = dense_condition(torch.cat([y, y.new_full((4, order[0]), torch.nan)]), *model)
    covs = np.einsum("titj->tij", joint)
    ahead, filled = F.forecast(y, ar, ma, cov, 4, mean=mean), F.smooth(y, ar, ma, cov, mean=mean)
    close(torch.cat([filled.mean, ahead.mean]), means)
    close(torch.cat([filled.cov, ahead.cov]), covs)
    close(
        ahead.interval(0.9)[1],
        means[steps:] + 1.6448536269514722 * np.sqrt(np.einsum("tii->ti", covs[steps:])),
    )
    hidden = y.clone()
    hidden[-1] = torch.nan
    means, joint = dense_condition(hidden, *model)
    one_step = F.predict(y, ar, ma, cov, mean=mean)
    close(one_step.mean[-1], means[-1]), close(one_step.cov[-1], joint[-1, :, -1])


@pytest.mark.parametrize("gradient", [False, True])
def test_forecast_from_each_length(gradient):
    ar, ma, cov, _ = random_model(2, 2, 1)
    y = torch.randn(20, 2, dtype=torch.float64, requires_grad=gradient)
    found = F.forecast(y, ar, ma, cov, 3, lengths=[20, 7])
    close(found.mean[1], F.forecast(y[:7], ar, ma, cov, 3).mean)
    close(found.cov[0], F.forecast(y, ar, ma, cov, 3).cov)


def test_smoothing_and_forecasting_are_differentiable():
    ar, ma, cov, _ = (x.requires_grad_() for x in random_model(2, 1, 1))
    y = torch.randn(6, 2, dtype=torch.float64)
    assert gradcheck(lambda *model: F.forecast(y, *model, 2).interval()[0], (ar, ma, cov))
    y[2, 0] = y[5] = torch.nan
    assert gradcheck(lambda *model: F.smooth(y, *model).interval()[0], (ar, ma, cov))


def textbook_pacf(g, root):
    """The definition: the covariance of the standardised forward and backward errors."""
    m, out = g.shape[-1], []
    root = np.linalg.cholesky if root == "cholesky" else scipy.linalg.sqrtm
    for lag in range(1, len(g)):
        span = range(lag + 1)
        big = np.block([[g[j - i] if j >= i else g[i - j].T for j in span] for i in span])
        ends, middle = np.r_[0:m, lag * m : (lag + 1) * m], np.arange(m, lag * m)
        across = big[np.ix_(ends, middle)]
        rest = big[np.ix_(ends, ends)] - across @ np.linalg.solve(
            big[np.ix_(middle, middle)], across.T
        )
        out.append(
            np.linalg.solve(root(rest[:m, :m]), rest[:m, m:]) @ np.linalg.inv(root(rest[m:, m:])).T
        )
    return np.array(out)


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_pacf_maps(root):
    ar, ma, cov, _ = random_model(3, 3, 0)
    pacf = F.ar_to_pacf(ar, cov, root)
    close(pacf, textbook_pacf(autocovariances(ar, ma, cov, 3), root))
    close(F.pacf_to_ar(pacf, cov, root), ar)
    inputs = (ar[:2, :2, :2] * 0).requires_grad_(), cov[:2, :2].clone().requires_grad_()
    assert gradcheck(lambda *x: F.pacf_to_ar(*x, root), inputs)
    assert gradcheck(lambda *x: F.ar_to_pacf(*x, root), inputs)
    with pytest.raises(ValueError, match="singular values below 1"):
        F.pacf_to_ar(2 * pacf / pacf.abs().max(), cov, root)
    with pytest.raises(ValueError, match="ar is not stable"):
        F.ar_to_pacf(5 * ar, cov, root)


@pytest.mark.parametrize("general", [False, True])
def test_vq_maps(general):
    ar, ma, cov, _ = random_model(3, 3, 0)
    cov = cov if general else torch.eye(3, dtype=torch.float64)
    v, q = F.ar_to_vq(ar, cov if general else None)
    g = autocovariances(ar, ma, cov, 1)
    close(cov + v.sum(0), g[0])
    close(
        scipy.linalg.sqrtm(v[0].numpy()) @ q[0].numpy() @ np.linalg.cholesky(g[0]).T, g[1]
    )  # (3.7)
    close(q @ q.mT, np.tile(np.eye(3), (3, 1, 1)))
    close(F.vq_to_ar(v, q, cov), ar)
    close(F.vq_to_ar(*F.ar_to_vq(ar * 0)), ar * 0)
