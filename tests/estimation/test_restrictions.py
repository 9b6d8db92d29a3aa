"""McElroy and Findley's estimators, and restricted maximum likelihood."""

import warnings

import numpy as np
import pytest
import torch
from oracles import (
    autocovariances,
    close,
    loop_filter,
    macro_growth,
    radius,
    random_model,
    simulated,
)
from scipy.optimize import minimize
from statsmodels.tsa.api import VAR

import torchvarma as tv
from torchvarma import analysis
from torchvarma import functional as F
from torchvarma.estimation import Penalty, least_squares, pseudo_true, yule_walker

B, C = torch.tensor([[[True, False], [True, True]]]), torch.tensor([[[False, True], [True, True]]])
EYE = torch.eye(2, dtype=torch.float64)
FOURTH = torch.tensor([[[-0.25, 0.5], [-1, 1.25]]], dtype=torch.float64)


def as_linear(mask):
    free = torch.cat(list(mask), 1).T.flatten()
    return tv.LinearRestriction(torch.eye(len(free))[:, free])


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize(
    ("process", "mask", "entry", "variance"),
    [
        ([[1 / 2, 1 / 3], [1 / 3, 1 / 2]], B, 0.6739, 1.1739),
        ([[1 / 2, 1 / 3], [1 / 3, 1 / 2]], C, 0.5942, 1.3913),
        ([[2 / 3, 0], [1, 1 / 3]], B, 2 / 3, 1),
        ([[2 / 3, 0], [1, 1 / 3]], C, 0.2388, 1.5544),
        ([[0.95, 0], [1, 1 / 2]], C, 0.4435, 2.4368),
        (FOURTH[0], B, 0.4244, 2.0662),
        (FOURTH[0], C, 0.4040, 1.0759),
    ],
)
def test_pseudo_true_values(process, mask, entry, variance, general):
    ar = torch.as_tensor(process, dtype=torch.float64)[None]
    acov = F.autocovariance(ar, None, EYE, 1)
    found = pseudo_true(acov, 1, as_linear(mask) if general else mask)
    close(found.ar[0], torch.stack([entry * mask[0, 0], ar[0, 1]]), 5e-5)
    close(found.cov, np.diag([variance, 1]), 5e-5)
    close(analysis.forecast_error_variance(found.ar, acov), found.cov)
    assert found.stable == (radius(found.ar) < 1) == (entry != 0.4244)


def test_a_general_restriction_minimises_the_determinant():
    acov, rng = (
        torch.tensor(autocovariances(*random_model(2, 2, 1)[:3], 2)),
        np.random.default_rng(0),
    )
    basis, offset = rng.normal(size=(8, 3)), rng.normal(size=8) / 10

    def lags(psi):
        return torch.tensor(np.stack(np.hsplit((basis @ psi + offset).reshape(4, 2).T, 2)))

    best = minimize(
        lambda psi: analysis.total_innovation_variance(lags(psi), acov).item(),
        np.zeros(3),
        tol=1e-10,
    )
    close(pseudo_true(acov, 2, tv.LinearRestriction(basis, offset)).ar, lags(best.x), 1e-6)


def test_random_processes_converge_and_mostly_stay_stable():
    drawn = torch.randn(3000, 1, 2, 2, dtype=torch.float64)
    stable = drawn[F.spectral_radius(drawn) < 1]
    found = pseudo_true(F.autocovariance(stable, None, EYE, 1), 1, B)
    close(found.ar[:, 0, 1], stable[:, 0, 1], 1e-6)  # the free equation stays the true one
    assert 0.87 < found.stable.double().mean() < 0.94


def test_sample_estimators():
    y = macro_growth()
    ours, peer = least_squares(y, 2), VAR(y).fit(2)
    (
        close(ours.ar, peer.coefs),
        close(ours.cov, peer.sigma_u_mle),
        close(ours.intercept, peer.intercept),
    )
    close(yule_walker(y, 2).ar, F.levinson_durbin(F.sample_autocovariance(y, 2)).ar)
    mask = torch.rand(2, 3, 3) < 0.6
    close(yule_walker(y, 2, mask).ar, yule_walker(y, 2, as_linear(mask)).ar)
    close(
        least_squares(y, 2, mask).ar,
        tv.fit(y, 2, restrict_ar=mask, method="conditional").model.ar,
        1e-4,
    )
    with pytest.raises(ValueError, match="'flat' of y is constant"):
        yule_walker(y.assign(flat=0.1), 1)


def test_a_large_mask_builds_no_kronecker_matrix():
    _, y = simulated(50, 1, 0, 600)
    mask = torch.rand(4, 50, 50) < 0.1
    sizes = set()

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            sizes.add(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    with Watch():
        found = yule_walker(y, 4, mask)
    assert max(sizes) <= 50 * 200**2  # the Kronecker product has 10,000 ** 2 entries
    g = F.sample_autocovariance(y, 4)
    lagged = torch.stack(
        [
            sum(found.ar[j] @ (g[k - j] if k >= j else g[j - k].T) for j in range(4))
            for k in range(4)
        ]
    )
    assert (found.cov.inverse() @ (g[1:] - lagged))[mask].abs().max() < 1e-8
    assert (found.ar[~mask] == 0).all()


def test_forecast_mse():
    truth, (wrong, *_) = random_model(2, 1, 1), random_model(2, 2, 0, seed=1)
    acov, eye = F.autocovariance(*truth[:3], 12), np.eye(2)[None]
    g, power = acov.numpy(), np.linalg.matrix_power(wrong[0].numpy(), 3)
    close(
        analysis.forecast_mse(wrong[:1], acov, 3)[2],
        g[0] - power @ g[3].T - g[3] @ power.T + power @ g[0] @ power.T,
    )
    # A right model's errors in the levels are those of the integrated moving average.
    own = F.autocovariance(wrong, None, truth[2], 8)
    psi = np.stack(
        [loop_filter(np.eye(5, 1) * np.eye(2)[j], wrong, eye) for j in range(2)], -1
    ).cumsum(0)
    for differencing in (1, eye):
        close(
            analysis.forecast_mse(wrong, own, 5, differencing=differencing),
            (psi @ truth[2].numpy() @ psi.swapaxes(1, 2)).cumsum(0),
        )


def test_model_b_on_the_fourth_process_is_always_stable():
    y = F.simulate(FOURTH, None, EYE, 100, sample_shape=(1000,))
    assert least_squares(y, 1, B).stable.sum() < 10
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.StabilityWarning)
        result = tv.fit(y, 1, restrict_ar=B)
    assert result.converged.all()
    assert radius(result.model.ar).max() < 1
    assert (result.model.ar[:, 0, 0, 1] == 0).all()
    close(result.model(y), result.log_likelihood)


def direct_maximum(y, build, start):
    def loss(x):
        ar, ma = map(torch.tensor, build(x[:-2]))
        if max(radius(ar), radius(-ma)) > 1 - 1e-9:
            return 1e9
        return -F.log_likelihood(
            y, ar, ma, torch.tensor([[np.exp(x[-1])]]), mean=torch.tensor(x[-2:-1])
        ).item()

    return -minimize(
        loss,
        [*start, 0, 0],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9, "maxfev": 5000},
    ).fun


def test_subset_lags():
    mask = torch.isin(torch.arange(1, 13), torch.tensor([1, 12])).reshape(12, 1, 1)

    def build(x):
        return np.r_[x[0], [0] * 10, x[1]].reshape(12, 1, 1), np.zeros((0, 1, 1))

    y = F.simulate(torch.tensor(build([0.3, 0.65])[0]), None, EYE[:1, :1], 300)
    result = tv.fit(y, 12, restrict_ar=mask)
    close(result.log_likelihood, direct_maximum(y, build, [0.2, 0.5]), 1e-8)
    assert result.num_parameters == 4 and result.test_whiteness(20).df == 18
    assert ((result.model.ar != 0) == mask).all() and ((result.stderr.ar > 0) == mask).all()


def test_a_restricted_ma_on_the_boundary():
    noise = torch.randn(204, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(3))
    y, mask = noise[4:] - noise[:-4], (torch.arange(4) == 3).reshape(4, 1, 1)
    with pytest.warns(tv.StabilityWarning, match="MA part"):
        result = tv.fit(y, 0, 4, restrict_ma=mask)
    best = direct_maximum(y, lambda x: (np.zeros((0, 1, 1)), x[0] * mask.numpy()), [-0.8])
    assert best - 0.005 < result.log_likelihood and radius(-result.model.ma) < 1


def test_a_general_restriction_holds_exactly(tmp_path):
    _, y = simulated(2, 1, 1, 300)
    y = y * torch.tensor([1.0, 7.0])
    # ar[0, 0] = ar[1, 1], ar[1, 0] = 0.3 and ar[0, 1] is free.
    restriction = tv.LinearRestriction([[1, 0], [0, 0], [0, 1], [1, 0]], [0, 0.3, 0, 0])
    result = tv.fit(y, 1, 1, restrict_ar=restriction, restrict_ma=B)
    result.model.save(tmp_path / "model.pt")
    ar = tv.load(tmp_path / "model.pt").ar[0]
    assert ar[1, 0] == 0.3 and ar[0, 0] == ar[1, 1] and result.model.ma[0, 0, 1] == 0
    assert result.num_parameters == 10 and result.stderr.ar[0, 1, 0] == 0
    assert result.test_granger(0).df == result.test_granger(1).df == 1
    close(result.model(y), result.log_likelihood)


def test_a_stable_point_is_searched_for():
    _, y = simulated(2, 1, 0, 200)
    corner = tv.LinearRestriction(np.eye(4)[:, 1:], [1.5, 0, 0, 0])
    result = tv.fit(y, 1, restrict_ar=corner)
    assert result.model.ar[0, 0, 0] == 1.5 and radius(result.model.ar) < 1
    with pytest.raises(ValueError, match="no stable coefficients that satisfy restrict_ar"):
        tv.fit(y, 1, restrict_ar=tv.LinearRestriction(np.eye(4)[:, 1:2], [1.5, 0, 0, 0]))
    with pytest.raises(ValueError, match="rank 1"):
        tv.fit(y, 1, restrict_ar=tv.LinearRestriction(np.ones((4, 2))))


def test_ridge_is_the_closed_form():
    _, y = simulated(1, 3, 0, 60)
    result = tv.fit(y, 3, mean=False, method="conditional", penalty=Penalty.minnesota(8.0))
    z = (y / y.square().mean().sqrt()).flatten().numpy()
    x, variance = (
        np.stack([z[2:-1], z[1:-2], z[:-3]], 1),
        (result.model.cov / y.square().mean()).item(),
    )
    expected = np.linalg.solve(x.T @ x + variance * 8 * np.diag([1, 4, 9]), x.T @ z[3:])
    close(result.model.ar.flatten(), expected, 1e-4)
    own = np.linalg.lstsq(x, z[3:])[1].item() / (57 - 3)
    close(variance, (((z[3:] - x @ expected) ** 2).sum() + own * 8 / 9) / 57, 1e-6)


@pytest.mark.parametrize("dim", [8, 30])
def test_a_penalty_fits_short_wide_data(dim):
    _, y = simulated(dim, 1, 0, 25)
    with pytest.raises(ValueError, match="add a penalty"):
        tv.fit(y, 3)
    result = tv.fit(y, 3, penalty=Penalty.minnesota())
    sizes = result.model.ar.flatten(1).norm(dim=1)
    assert result.converged and sizes[0] > sizes[2]


@pytest.mark.parametrize("make", [Penalty.ridge, lambda x: Penalty.minnesota(x, own_lag=1)])
def test_a_vanishing_penalty_gives_the_unpenalised_fit_in_levels(make):
    y = tv.data.load_macro()[["realgdp", "realcons"]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.StabilityWarning)
        plain, *fits = (
            tv.fit(y, 2, transform="log", penalty=each)
            for each in (None, make(1e-1), make(1e-3), make(1e-9))
        )
    losses = [float(plain.log_likelihood - each.log_likelihood) for each in fits]
    assert 0.1 > losses[0] > losses[1] > -1e-5 and abs(losses[2]) < 1e-5
    close(plain.log_likelihood, 1471.9, 5e-5)
    close(fits[2].model.cov / plain.model.cov, np.ones((2, 2)), 1e-3)


def test_a_minnesota_prior_on_levels_keeps_the_innovations_near_the_residuals():
    y = np.log(tv.data.load_macro()[["realgdp", "realcons", "realinv", "cpi", "unemp"]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.StabilityWarning)
        result = tv.fit(y, 2, penalty=Penalty.minnesota(own_lag=1))
    spread = result.residuals(standardize=False)[2:].square().mean(0).sqrt()
    assert result.converged
    close(result.model.cov.diagonal().sqrt() / spread, np.ones(5), 0.03)


def test_the_prior_is_scaled_by_each_series_own_residuals():
    _, y = simulated(2, 1, 0, 80)
    y = torch.stack([y[:, 0], y[:, 1] + 3 * torch.arange(80.0).div(9).sin()], 1).numpy()
    own = [np.linalg.lstsq(y[:-1, [i]], y[1:, i])[1].item() for i in range(2)]
    options = {"mean": False, "method": "conditional", "covariance": "diagonal"}
    model = tv.fit(y, 1, penalty=30.0, **options).model
    for i in range(2):
        ridge = model.cov[i, i].item() * 30 * np.diag(own) / own[i]
        close(model.ar[0, i], np.linalg.solve(y[:-1].T @ y[:-1] + ridge, y[:-1].T @ y[1:, i]), 1e-5)


@pytest.mark.parametrize("strength", [0.1, 1.0])
def test_a_weak_penalty_still_gives_short_wide_data_a_maximum(strength):
    result = tv.fit(simulated(4, 1, 0, 12)[1], 3, penalty=strength)
    assert result.converged and torch.linalg.eigvalsh(result.model.cov).min() > 1e-6 * strength
