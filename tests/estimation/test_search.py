"""The maximum on real data, the search's stages, and what a fit says of its end."""

import warnings

import numpy as np
import pytest
import torch
from oracles import close, dense_log_likelihood, radius, simulated

import torchvarma as tv
from torchvarma import functional as F
from torchvarma._engines import run_if_small
from torchvarma._systems.reflection import invertible_twin
from torchvarma.analysis import _forecaster
from torchvarma.estimation import Penalty
from torchvarma.estimation._search import feasibility, pieces


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return tv.fit(*arguments, **options)


def test_the_maximum_does_not_depend_on_the_order_of_the_columns():
    frame = tv.data.load_macro()[["realgdp", "realcons", "realinv"]]
    first, second = (quiet_fit(y, 1, 1, transform="logdiff") for y in (frame, frame.iloc[:, ::-1]))
    assert first.converged
    assert first.log_likelihood > 1996.99
    close(first.log_likelihood, second.log_likelihood)
    torch.testing.assert_close(first.model.ar, second.model.ar.flip(-2, -1), rtol=1e-4, atol=1e-4)


def test_more_starts_never_do_worse():
    y = torch.randn(80, 1, generator=torch.Generator().manual_seed(5))
    values = [quiet_fit(y, 2, 1, starts=n, max_iter=100).log_likelihood for n in (1, None, 2, 30)]
    assert values == sorted(values)
    assert values[-1] > values[0] + 0.1


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("in_kernel", [False, True])
def test_reflection_keeps_the_autocovariances(order, in_kernel):
    ma, cov = torch.randn(order, 3, 3, dtype=torch.float64), torch.eye(3).double() + 0.5
    both = run_if_small(invertible_twin, in_kernel, torch.cat([1.5 * ma, cov[None]]))
    twin, twin_cov = both[:-1], both[-1]
    assert radius(-twin) < 1 < radius(-1.5 * ma)
    close(
        F.autocovariance(None, twin, twin_cov, order), F.autocovariance(None, 1.5 * ma, cov, order)
    )


def test_a_var_with_gaps_has_the_dense_likelihood():
    _, y = simulated(3, 3, 0, 120, seed=1)
    y[[0, 2, 50, 51, 51, 119], [1, 0, 2, 2, 0, 1]] = torch.nan
    result = tv.fit(y, 3)
    parts = (getattr(result.model, name).detach() for name in ("ar", "ma", "cov", "mean"))
    close(result.log_likelihood, dense_log_likelihood(y, *parts))


def test_pieces_give_what_one_batch_gives(monkeypatch):
    y = torch.stack([simulated(2, 1, 0, 90, seed=seed)[1] for seed in range(3)])
    y[1, 7, 0] = torch.nan
    whole = tv.fit(y.cumsum(1), 1, transform="diff")
    expected = whole.backtest(2, start=85)
    monkeypatch.setattr(pieces, "PIECE", 1)
    monkeypatch.setattr(_forecaster, "_PIECE", 1200)
    split = tv.fit(y.cumsum(1), 1, transform="diff")
    close(split.log_likelihood, whole.log_likelihood)
    found = split.backtest(2, start=85)
    assert found.messages == ("",) * 15
    assert found.origins.tolist() == [85, 86, 87, 88, 89]
    torch.testing.assert_close(found.forecast.mean, expected.forecast.mean, rtol=1e-5, atol=1e-5)


def test_a_backtest_keeps_the_messages_that_its_warning_points_to():
    result = quiet_fit(simulated(2, 1, 1, 100)[1], 1, 1, max_iter=1, starts=1)
    with pytest.warns(tv.ConvergenceWarning, match="backtest's .messages"):
        assert "Raise max_iter" in result.backtest(start=98).messages[1]


def test_explosive_least_squares_is_flagged():
    y = 1.02 ** torch.arange(200.0) + 0.1 * torch.randn(200)
    assert not tv.estimation.least_squares(y[:, None], 1).stable
    result = quiet_fit(y, 1, method="conditional")
    assert result.on_boundary
    assert "not be stationary" in result.messages[0]


def test_outliers_are_named_and_blanking_them_helps():
    frame = np.log(tv.data.load_macro()[["realgdp", "realcons"]]).diff().iloc[1:]
    clean = tv.fit(frame, 1).model.cov
    frame.iloc[[150, 151], 1] += [-0.3, 0.25]
    first = frame.index[[150]].astype(str)[0]
    with pytest.warns(tv.OutlierWarning, match=f"'realcons' of y has outliers, at {first}.*NaN"):
        tv.fit(frame, 1)
    frame.iloc[[150, 151], 1] = np.nan
    torch.testing.assert_close(tv.fit(frame, 1).model.cov, clean, rtol=0.05, atol=0)


def test_select_order_names_an_unconverged_winner(monkeypatch):
    settings = tv.estimation._selection.Settings
    monkeypatch.setattr(
        tv.estimation._selection,
        "Settings",
        lambda *a, **k: settings(*a, **k, max_iter=0, starts=1),
    )
    with pytest.warns(tv.ConvergenceWarning) as caught:
        tv.select_order(simulated(2, 1, 0, 300)[1], 1)
    assert "(1, 0) had the least bic but did not converge" in str(caught[0].message)


def test_auto_chooses_the_strength_with_the_highest_evidence():
    """Against quadrature over an AR(1)'s coefficient, with the variance at its estimate."""
    y = F.simulate(torch.tensor([[[0.25]]]).double(), None, torch.eye(1).double(), 400)
    result = tv.fit(y, 1, mean=False, penalty="auto")
    grid, strengths = torch.linspace(-0.9, 0.9, 901).double(), torch.logspace(0, 3, 301).double()
    values = F.log_likelihood(y, grid[:, None, None, None], None, result.model.cov.detach())
    evidence = (values - strengths[:, None] * grid**2 / 2).logsumexp(1) + strengths.log() / 2
    assert abs(result.penalty_strength / strengths[evidence.argmax()] - 1) < 0.08
    fixed = tv.fit(y, 1, mean=False, penalty=Penalty.minnesota(float(result.penalty_strength)))
    close(fixed.model.ar, result.model.ar)


def test_auto_shrinks_each_model_as_its_data_asks():
    y = torch.stack([simulated(3, 1, 1, 300)[1], torch.randn(300, 3, dtype=torch.float64)])
    result = tv.fit(y, 1, 1, penalty="auto")
    assert result.penalty_strength[1] > 10 * result.penalty_strength[0]
    assert result.model.ma[1].abs().max() < 0.1
    assert tv.select_order(y[0, :30], 2, min_p=2, penalty="auto").best.penalty_strength > 0


def test_just_the_models_whose_roots_crowd_the_circle_are_shrunk_for_storing():
    roots = torch.tensor([0.5, 1 - 1e-7, 0.99], dtype=torch.float64)
    double_root = torch.stack([2 * roots, -(roots**2)], 1)[..., None, None]
    factors = feasibility._largest_storable(double_root, 1.0)
    assert factors[0] == factors[2] == 1
    # An AR(2) with the double root r has the variance (1 + r^2) / (1 - r^2)^3.
    root = roots[1] * factors[1]
    assert 2e8 / 64 < (1 + root**2) / (1 - root**2) ** 3 < 2e8
