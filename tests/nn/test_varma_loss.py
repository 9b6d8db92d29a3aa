"""Correlated errors, processes from rest and joint paths, against the dense Gaussian law."""

import numpy as np
import pytest
import torch
from oracles import array, close, dense_covariance, random_model, simulated
from scipy.stats import multivariate_normal

import torchvarma as tv
from torchvarma.distributions import VARMAProcess
from torchvarma.nn import VARMALoss


def dense_law(ar, ma, cov, steps, start):
    """From rest, Phi u = Theta e as two block Toeplitz matrices."""
    if start == "stationary":
        return dense_covariance(ar, ma, cov, steps)

    def toeplitz(lags):
        shifted = [np.kron(np.eye(steps, k=-lag), x) for lag, x in enumerate(array(lags), 1)]
        return np.eye(steps * len(cov)) + sum(shifted)

    response = np.linalg.solve(toeplitz(-ar), toeplitz(ma))
    return response @ np.kron(np.eye(steps), array(cov)) @ response.T


def conditional(law, values):
    """The mean and covariance of all cells, given those of the flat `values` that are not NaN."""
    seen = np.flatnonzero(~np.isnan(values))
    gain = np.linalg.solve(law[np.ix_(seen, seen)], law[seen]).T
    return gain @ values[seen], law - gain @ law[seen]


def assert_drawn_from(paths, mean, cov):
    flat = array(paths).reshape(len(paths), -1)
    white = np.linalg.solve(np.linalg.cholesky(cov), (flat - array(mean).ravel()).T)
    assert np.abs(white.mean(1)).max() < 5 / len(flat) ** 0.5
    assert np.abs(np.cov(white) - np.eye(len(cov))).max() < 7 / len(flat) ** 0.5


def loss_with(p, q, **options):
    ar, ma, cov, _ = random_model(2, p, q)
    loss = VARMALoss(2, p, q, dtype=torch.float64, **options)
    loss.model.ar, loss.model.ma, loss.model.cov = ar, ma, cov
    return loss, ar, ma, cov


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("start", ["rest", "stationary"])
@pytest.mark.parametrize(("p", "q"), [(0, 0), (1, 0), (3, 1), (0, 2)])
def test_the_loss_is_the_dense_density_for_each_cell(p, q, start, gaps):
    loss, *parts = loss_with(p, q, start=start)
    prediction, target = torch.randn(2, 3, 7, 2, dtype=torch.float64)
    if gaps:
        target[[0, 0, 1], [0, 4, 1], [1, 0, 1]] = torch.nan
    lengths = [7, 2, 5]
    prediction[1, 2:] = target[2, 5:] = torch.nan
    law = dense_law(*parts, 7, start)
    total = cells = 0
    for errors, length in zip(array(target - prediction), lengths, strict=True):
        flat = errors[:length].ravel()
        seen = np.flatnonzero(~np.isnan(flat))
        total -= multivariate_normal(cov=law[np.ix_(seen, seen)]).logpdf(flat[seen])
        cells += len(seen)
    value = loss(prediction.requires_grad_(), target, lengths=lengths)
    close(value, total / cells, 1e-8)
    gradient = torch.autograd.grad(value, prediction)[0]
    assert gradient.isfinite().all()
    assert not gradient[1, 2:].any()
    assert torch.autograd.gradcheck(
        lambda x: loss(x, target[:1]), prediction[:1].detach().requires_grad_()
    )


def test_a_new_loss_is_half_the_mean_squared_error_and_learns_the_correlation():
    ar, _, cov, _ = random_model(2, 1, 0)
    target = VARMAProcess(ar, None, cov, 12, start="rest").sample((3000,)).float()
    loss = VARMALoss(2)
    zeros = torch.zeros_like(target)
    close(loss(zeros, target), (target.square().mean() + np.log(2 * np.pi)) / 2, 1e-5)
    optimizer = torch.optim.LBFGS(loss.parameters(), line_search_fn="strong_wolfe", max_iter=40)

    def closure():
        optimizer.zero_grad()
        (value := loss(zeros, target)).backward()
        return value

    optimizer.step(closure)
    close(loss.model.ar, ar, 0.03)
    close(loss.model.cov, cov, 0.03)


def test_bad_input_is_named():
    loss = VARMALoss(2)
    with pytest.raises(ValueError, match="prediction's shape"):
        loss(torch.zeros(4, 5, 2), torch.zeros(5, 2))
    with pytest.raises(ValueError, match="prediction holds NaN"):
        loss(torch.full((5, 2), torch.nan), torch.zeros(5, 2))
    with pytest.raises(ValueError, match="start must be"):
        VARMALoss(2, start="zero")
    assert loss(torch.zeros(5, 2), torch.full((5, 2), torch.nan)) == 0


@pytest.mark.parametrize("start", ["rest", "stationary"])
def test_the_distribution_has_the_dense_law_in_any_units(start):
    loss, *parts = loss_with(2, 1, start=start)
    prediction = torch.randn(5, 2, dtype=torch.float64)
    scale = torch.tensor([3.0, 0.01], dtype=torch.float64)
    units = array(scale.tile(5))
    law = dense_law(*parts, 5, start) * np.outer(units, units)
    process = loss.distribution(prediction, scale=scale)
    close(process.mean, prediction)
    close(process.variance.flatten(), law.diagonal(), 1e-7)
    close(process.entropy(), multivariate_normal(cov=law).entropy(), 1e-7)
    assert_drawn_from(process.sample((20_000,)), prediction, law)


@pytest.mark.parametrize("start", ["rest", "stationary"])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_process_forecasts_from_a_past(start, gaps):
    ar, ma, cov, mean = random_model(2, 2, 2)
    offset, past = torch.randn(8, 2).double(), torch.randn(4, 2).double()
    past[3, 0] = torch.nan if gaps else 1
    found = VARMAProcess(ar, ma, cov, 8, mean, offset=offset, start=start).forecast(past, 3)
    values = np.concatenate([array(past - offset[:4] - mean).ravel(), np.full(6, np.nan)])
    centred, law = conditional(dense_law(ar, ma, cov, 7, start), values)
    close(found.mean, centred[8:].reshape(3, 2) + array(offset[4:7] + mean), 1e-8)
    close(found.std.square().flatten(), law.diagonal()[8:], 1e-8)
    assert_drawn_from(found.sample(20_000), found.mean, law[8:, 8:])


def test_a_head_forecasts_each_sequence_from_its_own_end():
    head = tv.nn.VARMAHead(3, 2, 1, 1, start="rest").double()
    head.linear.weight.data.normal_()
    features, past, offset = (torch.randn(2, *shape).double() for shape in [(3,), (5, 2), (7, 2)])
    found = head(features, offset=offset).forecast(past, 2, lengths=[5, 3])
    alone = head(features[1], offset=offset[1]).forecast(past[1, :3], 2)
    close(found.mean[1], alone.mean)
    assert found.sample(4).shape == (4, 2, 2, 2)
    with pytest.raises(ValueError, match="offset for 7 rows"):
        head(features, offset=offset).forecast(past, 3)


def test_paths_come_in_the_original_units():
    _, growth = simulated(2, 1, 1, 60)
    levels = (0.02 * growth.cumsum(0)).exp()
    result = tv.fit(levels, 1, transform="logdiff")
    model = result.model
    values = np.concatenate([array(levels.log().diff(dim=0) - model.mean).ravel(), [np.nan] * 8])
    centred, law = conditional(dense_covariance(model.ar, model.ma, model.cov, 63), values)
    paths = result.forecast(4).sample(20_000).log()
    changes = paths.diff(dim=1, prepend=levels[-1].log().expand(20_000, 1, 2))
    assert_drawn_from(changes, centred[-8:].reshape(4, 2) + array(model.mean), law[-8:, -8:])
    assert result.backtest(3, start=57).forecast.sample(5).shape == (5, 3, 3, 2)
    with pytest.raises(ValueError, match="no joint paths"):
        result.smooth().sample(1)


@pytest.mark.filterwarnings("ignore::torchvarma.ConvergenceWarning")
def test_a_posteriors_paths_have_its_mixtures_moments():
    y = simulated(1, 1, 0, 15)[1]
    found = tv.sample_posterior(y, 1, sampler="metropolis", draws=50, warmup=100, seed=0).forecast(
        3
    )
    paths = found.sample(40_000, generator=torch.Generator().manual_seed(0))
    close(paths.mean(0) / found.std, found.mean / found.std, 0.03)
    close(paths.std(0) / found.std, np.ones((3, 1)), 0.03)
