"""Whole fits. A peer's estimates are scored by the exact likelihood."""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import peers
import torch
from common import COMPARISON, compare, duration, race, require, simulated, timed

import torchvarma as tv
from torchvarma import functional as F

fit = partial(tv.fit, progress=False)


def _score(y: torch.Tensor, estimate: tuple[np.ndarray, ...]) -> float:
    try:
        return F.log_likelihood(y, *estimate[:3], mean=estimate[3]).item()
    except ValueError:  # the peer's estimate is not stable, or not invertible
        return -np.inf


def _gap(ours: torch.Tensor, theirs: float) -> str:
    require(ours > theirs - 0.01, f"our log-likelihood is {ours}, and the peer's {theirs}")
    return f"log L {round(ours.item() - theirs, 3) + 0.0:+.3f}"


def _single(work: str, y: torch.Tensor, p: int, q: int, device: str, target: float | None) -> float:
    peer, name = (
        (partial(peers.drvarma_fit, q=q), "drvarma")
        if q
        else (peers.statsmodels_var, "statsmodels `VAR`, least squares")
    )
    (theirs, estimate), (ours, result) = race(
        partial(peer, y.numpy(), p), partial(fit, y.to(device), p, q), rounds=2
    )
    compare(work, name, theirs, ours, target, _gap(result.log_likelihood, _score(y, estimate)))
    return ours


def _consumption_and_income(device: str) -> None:
    path = Path(os.environ.get("TORCHVARMA_DATA", "")) / "pce_dspi_tsay.csv"
    if not path.is_file():
        print("| PCE/DSPI: not run; it needs pce_dspi_tsay.csv in TORCHVARMA_DATA | | | | | | |")
        return
    y = 100 * torch.tensor(tv.data.read_series(path).to_numpy()).log().diff(dim=0).contiguous()
    ours = _single("PCE/DSPI, VARMA(3, 1)", y, 3, 1, device, 2)
    theirs, value = timed(partial(peers.statsmodels_fit, y.numpy(), 3, 1), warm=False)
    compare(
        "PCE/DSPI, VARMA(3, 1)",
        "statsmodels, to convergence",
        theirs,
        ours,
        20,
        _gap(fit(y, 3, 1).log_likelihood, value),
    )


def fitting(device: str) -> None:
    warnings.simplefilter("ignore", tv.StabilityWarning)  # some of a thousand short fits end there
    peers.drvarma_fit(simulated((2, 1, 1, 200))[0].numpy(), 1, 1)
    peers.statsmodels_var(simulated((2, 1, 1, 200))[0].numpy(), 1)
    print(COMPARISON)
    _consumption_and_income(device)
    for size, target in {
        (4, 2, 1, 2000): 50,
        (6, 1, 1, 1000): 15,
        (10, 5, 0, 80000): 1,
        (2, 1, 1, 200): 1,
        (2, 2, 0, 200): 0.33,
    }.items():
        _single(str(size), simulated(size)[0], *size[1:3], device, target)

    y = torch.stack([simulated((2, 1, 1, 200), seed)[0] for seed in range(1000)])
    theirs, estimates = timed(
        lambda: [peers.drvarma_fit(each, 1, 1) for each in y.numpy()], warm=False
    )
    ours, result = timed(partial(fit, y.to(device), 1, 1), 5, warm=False)
    share = (
        result.log_likelihood.cpu().numpy() > np.array(list(map(_score, y, estimates))) - 0.01
    ).mean()
    require(share >= 0.98, f"only {share:.1%} of our fits reach the peer's likelihood")
    compare("1,000 of (2, 1, 1, 200)", "a drvarma loop", theirs, ours, 30, f"{share:.1%} as high")

    seconds, result = timed(partial(fit, simulated((100, 4, 0, 5000))[0].to(device), 4), warm=False)
    require(result.converged, "the VAR(4) of 100 series did not converge")
    print(f"\nA VAR(4) of 100 series and 5,000 rows fits in {duration(seconds)} (target: 60 s).")
