"""Rank-normalised R-hat and bulk effective sample size (Vehtari et al. 2021).

ArviZ computes the same, one number at a time; these take a whole batch, and need no extra.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

Array = np.ndarray


def _normal_scores(x: Array) -> Array:
    ranks = rankdata(x.reshape(len(x) * x.shape[1], *x.shape[2:]), axis=0).reshape(x.shape)
    return ndtri((ranks - 3 / 8) / (len(x) * x.shape[1] + 1 / 4))


def _halves(x: Array) -> Array:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _variances(z: Array) -> tuple[Array, Array]:
    """Within chains, and the estimate of the whole."""
    within = z.var(1, ddof=1).mean(0)
    return within, within * (1 - 1 / z.shape[1]) + z.mean(1).var(0, ddof=1)


def r_hat(draws: Array) -> Array:
    """For (chain, draw, ...); inf for chains that never moved."""
    x = _halves(draws)
    pairs = [_variances(_normal_scores(each)) for each in (x, np.abs(x - np.median(x, (0, 1))))]
    with np.errstate(all="ignore"):
        return np.sqrt(
            np.maximum(*(np.where(within > 0, total / within, np.inf) for within, total in pairs))
        )


def effective_size(draws: Array) -> Array:
    """Sums autocorrelations by Geyer's initial monotone sequence."""
    z = _normal_scores(_halves(draws))
    chains, count = z.shape[:2]
    spectrum = np.fft.rfft(z - z.mean(1, keepdims=True), 2 * count, axis=1)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :count].mean(0) / count
    within, total = _variances(z)
    rho = 1 - (within - autocovariance) / np.maximum(total, 1e-300)
    rho[0] = 1
    pairs = np.minimum.accumulate(rho[: count - 1 : 2] + rho[1::2], axis=0)
    time = 2 * np.maximum(pairs, 0).sum(0) - 1
    return chains * count / np.maximum(time, 1 / np.log10(chains * count))
