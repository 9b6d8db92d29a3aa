"""The latent process beside Pyro and dynamax, the cost of its gaps, and a real fit."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import peers
import torch
from common import COMPARISON, compare, data_file, duration, race, random_model, require, timed
from torch import Tensor

import torchvarma as tv
from torchvarma.distributions import LatentProcess


def _case(rows: int, series: int, factors: int = 6) -> tuple[Tensor, list[Tensor]]:
    """Data, and the (ar, cov, loadings, noise_scale) that made it."""
    torch.manual_seed(0)
    ar, _, cov = random_model(factors, 1, 0)
    parts = [ar, cov, torch.randn(series, factors).double(), 0.5 + torch.rand(series).double()]
    return LatentProcess(ar, None, *parts[1:], rows).sample(), parts


def _ours(y: Tensor, ar: Tensor, *others: Tensor, **options: Any) -> Tensor:
    return LatentProcess(ar, None, *others, len(y), **options).log_prob(y)


def _with_gradient(density: Callable[..., Tensor], y: Tensor, parts: list[Tensor]) -> Any:
    leaves = [part.to(y.device).clone().requires_grad_() for part in parts]

    def call() -> tuple[Tensor, tuple[Tensor, ...]]:
        value = density(y, *leaves)
        return value.detach(), torch.autograd.grad(value, leaves)

    return call


def _beside_peers(device: str) -> None:
    print(COMPARISON)
    y, parts = _case(356, 92)
    (ours, (value, gradients)), *laps = race(
        _with_gradient(_ours, y.to(device), parts),
        _with_gradient(peers.pyro_latent, y.to(device), parts),
        peers.dynamax_latent(y.numpy(), *(part.numpy() for part in parts)),
    )
    for name, target, (theirs, (other, slopes)) in zip(
        ("Pyro", "dynamax"), (3, 30), laps, strict=True
    ):
        by_loadings = torch.tensor(slopes[2].tolist(), dtype=torch.float64)
        error = float((gradients[2].cpu() - by_loadings).abs().max() / by_loadings.abs().max())
        require(abs(float(other) / float(value) - 1) < 1e-7 and error < 1e-5, f"{name}, {error}")
        work = "356 rows, 92 series, 6 factors"
        compare(work, name, theirs, ours, target, f"gradient to {error:.0e}")


def step(rows: int, series: int, gaps: str, lags: int, device: str = "cpu") -> Any:
    y, parts = _case(rows, series)
    if gaps == "a tenth missing":
        y[torch.rand(y.shape) < 0.1] = torch.nan
    elif gaps == "ragged edges":
        y[torch.arange(rows)[:, None] < torch.randint(rows // 2, (series,))] = torch.nan
        y[-2:, ::2] = torch.nan
    elif gaps == "gaps in 5 series":
        y[::3, :5] = torch.nan
    noise_ar = torch.full((lags, series), 0.5, dtype=y.dtype, device=device)
    return _with_gradient(partial(_ours, noise_ar=noise_ar), y.to(device), parts)


def _gaps_under_noise_lags(device: str) -> None:
    print("\n| one noise lag, 356 rows | 92 series | 920 series |\n|---|---|---|")
    for gaps in ("complete", "ragged edges", "gaps in 5 series", "a tenth missing"):
        times = [timed(step(356, series, gaps, 1, device), 0.3)[0] for series in (92, 920)]
        print(f"| {gaps} | {' | '.join(map(duration, times))} |", flush=True)


def latent(device: str) -> None:
    _beside_peers(device)
    _gaps_under_noise_lags(device)


def factor_fit(device: str) -> None:
    """Banbura and Modugno's euro-area panel."""
    warnings.simplefilter("ignore", tv.OutlierWarning)
    y = tv.data.read_series(data_file("bm14_monthly.csv")).to_numpy().copy()
    fit = partial(tv.fit_factors, torch.tensor(y, device=device), 6, 3, mean=False, progress=False)
    before = timed(fit)[0]
    theirs, other = peers.statsmodels_factors(y, 6, 3)
    after, result = timed(fit, warm=False)
    value = float(result.log_likelihood)
    require(value > other, f"our log-likelihood is {value}, and the peer's {other}")
    print(COMPARISON)
    check = f"log L {value:.2f} against {other:.2f}"
    compare("6 factors, 3 lags", "statsmodels' EM", theirs, min(before, after), 10, check)
