"""Degerine's canonical PACF, and the Stein certificate."""

import numpy as np
import pytest
import torch
from oracles import close, companion, random_model, simulated

from torchvarma import functional as F

LAGS = 4


def process(name):
    ar, ma, cov, _ = random_model(3, 2, 1)
    acov, lag = (
        F.autocovariance(ar, ma, cov, LAGS),
        torch.arange(LAGS + 1.0).double()[:, None, None],
    )
    if name == "redundant series":
        mixing = torch.randn(4, 3, dtype=torch.float64)
        return mixing @ acov @ mixing.T, [4, 3, 3, 3, 3]
    if name == "lagged copy":  # (x[t], x[t-1])
        g = F.autocovariance(*random_model(1, 1, 1)[:3], LAGS + 1).flatten()
        return torch.stack(
            [
                torch.stack([g[h], g[h + 1], g[abs(h - 1)], g[h]]).reshape(2, 2)
                for h in range(LAGS + 1)
            ]
        ), [2, 2, 1, 1, 1]
    if name == "waves":
        return torch.cos(lag) * torch.eye(2)[0].diag() + 2 * torch.cos(2 * lag) * torch.eye(2)[
            1
        ].diag(), [2, 2, 2]
    if name == "repeated":
        return 0.5**lag * torch.eye(3), [3] * 5
    return acov, [3] * 5


NAMES = ["full", "redundant series", "lagged copy", "waves", "repeated"]


@pytest.mark.parametrize("name", NAMES)
def test_orders_and_round_trip(name):
    acov, orders = process(name)
    beta = F.canonical_pacf(acov)
    assert [len(each) for each in beta] == orders
    close(F.canonical_pacf_to_autocovariance(beta, LAGS), acov)


def test_any_sequence_in_the_domain_is_reached():
    turn = torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64))[0]
    beta = [
        turn @ torch.tensor([3.0, 2, 1]).double().diag() @ turn.T,
        turn * torch.tensor([1.0, 0.5, 0.2]).double(),
    ]
    beta += [torch.rand(2, 2).double() / 3, torch.rand(2, 2).double() / 3]
    for found, expected in zip(
        F.canonical_pacf(F.canonical_pacf_to_autocovariance(beta)), beta, strict=True
    ):
        close(found, expected, 1e-8)
    with pytest.raises(ValueError, match="rank 2"):
        F.canonical_pacf_to_autocovariance([*beta[:2], torch.zeros(3, 3)])
    with pytest.raises(ValueError, match="over 1"):
        F.canonical_pacf(torch.tensor([1.0, 2.0]).reshape(2, 1, 1))


def test_singular_values_are_those_of_the_standard_pacf():
    ar, _, cov, _ = random_model(3, 2, 0)
    acov, standard = F.autocovariance(ar, None, cov, 6), F.ar_to_pacf(ar, cov)
    close(torch.stack(F.canonical_correlations(acov)[:2]), torch.linalg.svdvals(standard).flip(-1))
    close(F.partial_autocorrelation(acov)[:2], standard)
    close(F.canonical_pacf_to_autocovariance(F.canonical_pacf(acov[:3]), 6), acov)


def test_conventions():
    """Falling eigenvalues, most trailing zeros first within a tie, and positive leading entries."""
    variance = torch.tensor([[2.0, 1, 1], [1, 2, 1], [1, 1, 2]], dtype=torch.float64)
    rows = (
        np.array([[1, 1, 1], [1, -1, 0], [1, 1, -2]]) / np.sqrt([[3], [2], [6]]) / [[2], [1], [1]]
    )
    close(F.normalized_innovations(torch.eye(3).double(), variance[None])[0], rows.T)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("name", NAMES[:3])
def test_theorem_3(name, order):
    acov = process(name)[0][: order + 1]
    m, span, g = acov.shape[-1], range(order + 1), acov.numpy()
    joint = torch.tensor(
        np.block([[g[s - t] if s >= t else g[t - s].T for t in span] for s in span])
    )
    basis = torch.eye(len(joint), dtype=torch.float64).reshape(-1, order + 1, m)
    forward, backward = (x[:, 0] for x in F.normalized_innovations(basis, acov))
    correlations = F.canonical_correlations(acov)[-1]
    for rows in (forward, backward):
        close(rows.T @ joint @ rows, np.eye(rows.shape[1]), 1e-8)
    close((forward.T @ joint @ backward).abs(), correlations[correlations < 1 - 1e-6].diag(), 1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_levinson_durbin_solves_the_yule_walker_equations(name):
    acov = process(name)[0]
    found = F.levinson_durbin(acov)
    for g, ar, cov in (
        (acov, found.ar, found.cov),
        (acov.mT, found.backward_ar, found.backward_cov),
    ):
        for k in range(LAGS + 1):
            explained = sum(
                ar[j - 1] @ (g[k - j] if k >= j else g[j - k].T) for j in range(1, LAGS + 1)
            )
            close(g[k] - explained, cov[-1] * (k == 0), 1e-8)


def test_sample_versions():
    _, y = simulated(2, 1, 0, 5000)
    acov = F.sample_autocovariance(y, 3)
    centred = (y - y.mean(0)).numpy()
    close(acov[2], centred[2:].T @ centred[:-2] / 5000)
    correlations = F.canonical_correlations(acov)
    assert correlations[0].max() > 0.7 and correlations[1].max() < 0.05


def test_stein_certificate():
    ar, _, cov, _ = random_model(2, 3, 0)
    u, step = F.stability_certificate(ar, cov), companion(ar.numpy())
    assert torch.linalg.eigvalsh(u).min() > 0
    close(u[:4, :4], u[2:, 2:])
    close(u.numpy() - step @ u.numpy() @ step.T, np.pad(cov, (0, 4)))
    close(F.stein_transform(ar, u), np.pad(cov, (0, 4)))
    with pytest.raises(ValueError, match="not stable"):
        F.stability_certificate(3 * ar)
