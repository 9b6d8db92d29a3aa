"""Every layout of the likelihood kernel against the torch formulas."""

import numpy as np
import pytest
import torch

from torchvarma import functional as F
from torchvarma._kernels.cpu.likelihood.layout import make_plan
from torchvarma._kernels.cpu.recursion import autoregress


def random_models(models, m, p, q, ma_radius):
    def lags(order, radius):
        raw = torch.randn(models, order, m, m, dtype=torch.float64)
        if order == 0:
            return raw
        factor = radius * torch.linspace(1, 0.2, models).double() / F.spectral_radius(raw)
        return raw * (factor[:, None] ** torch.arange(1, order + 1))[..., None, None]

    factor = torch.randn(models, m, m, dtype=torch.float64)
    cov = factor @ factor.mT / m + torch.eye(m)
    return lags(p, 0.95), -lags(q, ma_radius), cov, torch.randn(models, m, dtype=torch.float64)


def value_and_gradients(inputs, **options):
    y, ar, ma, cov, mean = leaves = [x.clone().requires_grad_() for x in inputs]
    value = F.log_likelihood(y, ar, ma, cov, mean=mean, **options)
    weights = torch.linspace(1, 2, len(value))
    return value, *torch.autograd.grad(value, leaves, weights, materialize_grads=True)


@pytest.mark.parametrize("method", ["exact", "conditional"])
@pytest.mark.parametrize("ma_radius", [0.6, 0.9999])
@pytest.mark.parametrize(
    ("models", "m", "p", "q", "steps", "lanes", "tiles"),
    [
        (1, 3, 2, 2, 7, (1, 16), 1),
        (2, 2, 3, 1, 333, (1, 16), 1),
        (3, 1, 0, 3, 90, (1, 16), 1),
        (1, 5, 1, 2, 20_001, (1, 16), 7),
        (37, 3, 2, 1, 70, (16, 16), 1),
        (17, 1, 2, 3, 40, (16, 16), 1),
        (16, 2, 3, 0, 9, (16, 16), 1),
        (16, 2, 6, 2, 17, (16, 16), 1),
        (4, 2, 9, 2, 14, (1, 16), 1),
        (2, 13, 4, 2, 30, (1, 1), 1),
        (1, 13, 1, 1, 21_000, (1, 1), 3),
    ],
)
def test_each_layout_gives_the_formulas_value_and_gradients(
    models, m, p, q, steps, lanes, tiles, ma_radius, method
):
    plan = make_plan(models, steps, m, p, q, 0, 0, True)
    assert (plan.model_lanes, plan.series_lanes, plan.tiles) == (*lanes, tiles)
    torch.manual_seed(0)
    inputs = torch.randn(models, steps, m).double(), *random_models(models, m, p, q, ma_radius)
    shortest = p + 1 if method == "conditional" else 1
    lengths = torch.linspace(steps - 1, shortest, models).long()
    wanted = value_and_gradients(inputs, lengths=lengths, method=method, backend="torch")
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        found = value_and_gradients(inputs, lengths=lengths, method=method)
    finally:
        torch.set_num_threads(threads)
    assert "Fused" in found[0].grad_fn.name()
    for ours, theirs in zip(found, wanted, strict=True):
        size = theirs.abs().max().item() if theirs.numel() else 0
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-8 * size + 1e-12)


def test_a_lane_outside_the_domain_spoils_no_other():
    from torchvarma._engines import Observations, System, Task, log_likelihood

    torch.manual_seed(0)
    inputs = [torch.randn(20, 50, 2).double(), *random_models(20, 2, 2, 1, 0.9)]
    wanted = F.log_likelihood(*inputs[:4], mean=inputs[4], backend="torch")
    inputs[0][1, 3] = torch.nan
    inputs[1][3] *= 1e3
    inputs[2][5] *= 1e3
    inputs[3][7] *= -1
    wanted[[1, 3, 5, 7]] = torch.nan
    found = log_likelihood(System(*inputs[1:]), Observations(inputs[0], 50), Task()).value
    torch.testing.assert_close(found, wanted, rtol=1e-12, atol=0, equal_nan=True)


@pytest.mark.parametrize("lags", [[0.9], [0.001], [0.0, 0.5]])
def test_a_decayed_recursion_ends_in_zeros_and_not_in_denormal_numbers(lags):
    x = np.zeros((1, 1, 10_000, 1))
    x[..., 0, :] = 1
    autoregress(x, np.array(lags).reshape(1, -1, 1, 1))
    rows = x.ravel()
    np.testing.assert_allclose(rows[: 40 * len(lags) : len(lags)], lags[-1] ** np.arange(40))
    assert ((rows > 0) & (rows < np.finfo(float).tiny)).sum() <= 10
