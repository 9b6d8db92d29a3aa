"""A seeded slice of benchmarks/sweep.py, and requests too large to serve."""

import pytest
import torch
from sweep import KINDS, outcome

import torchvarma as tv
from torchvarma import functional as F

ALWAYS_FITS = (
    "over-differenced noise",
    "units from 1e-8 to 1e8",
    "one series",
    "integer, read-only",
    "means of 1e9",
)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_is_finite_and_stable_or_refused(kind, seed):
    found = outcome(kind, seed)
    assert (
        (found == "ValueError")
        if kind == "a column all missing"
        else (found != "ValueError" or kind not in ALWAYS_FITS)
    )


Y, AR = torch.randn(50, 2, generator=torch.Generator().manual_seed(0)), torch.eye(2)[None] / 2


@pytest.mark.parametrize(
    "request_",
    [
        lambda: tv.VAR(2, 100_000),
        lambda: tv.fit(torch.randn(400_000, 1), 100_000),
        lambda: tv.fit(Y, 1).forecast(10**9),
        lambda: tv.fit(Y, 1, transform="diff").forecast(10**9),
        lambda: tv.fit(Y, 1).irf(10**9),
        lambda: tv.fit(Y, 1).irf_bands(3, draws=10**9),
        lambda: tv.fit(Y, 1).backtest(10**9),
        lambda: tv.VAR(2, 1).sample(10**10),
        lambda: tv.sample_posterior(Y, 1, draws=10**9),
        lambda: tv.nn.VARMAFilter(2, 2, 100_000, 0),
        lambda: F.log_likelihood(Y, torch.zeros(100_000, 2, 2), None, torch.eye(2)),
        lambda: F.forecast(Y, torch.zeros(100_000, 2, 2), None, torch.eye(2), 1),
        lambda: F.varma_filter(Y, torch.zeros(100_000, 2, 2), None),
        lambda: F.spectral_radius(torch.zeros(100_000, 2, 2)),
        lambda: F.autocovariance(AR, None, torch.eye(2), 10**9),
    ],
)
def test_too_large_is_refused_at_once(request_):
    with pytest.raises(ValueError, match="limit of 16 GiB"):
        request_()


def test_the_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("TORCHVARMA_MEMORY_LIMIT_GIB", "0.01")
    with pytest.raises(ValueError, match="limit of 0.01 GiB"):
        F.autocovariance(AR, None, torch.eye(2), 10**6)
