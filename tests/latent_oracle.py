"""The dense joint law of a latent process's factors and series, in NumPy."""

import numpy as np
import scipy.linalg
import torch
from oracles import (
    array,
    dense_covariance,
    loop_filter,
    normal_log_density,
    random_lags,
    random_model,
)


def random_arguments(m=4, k=2, p=2, q=1, lags=0, steps=9, by_row=False, start="stationary", seed=0):
    """Those of `LatentProcess`, by name."""
    rng = np.random.default_rng(seed)
    ar, ma, cov, _ = random_model(k, p, q, seed)
    shape = (steps, m) if by_row else (m,)
    noise_ar = np.array([random_lags(rng, lags, 1, 0.8).ravel() for _ in range(m)]).T
    return {
        "ar": ar,
        "ma": ma,
        "cov": cov,
        "loadings": torch.tensor(rng.normal(size=(m, k))),
        "noise_scale": torch.tensor(rng.uniform(0.3, 1.5, shape)),
        "steps": steps,
        "mean": torch.tensor(rng.normal(size=shape)),
        "noise_ar": torch.tensor(noise_ar) if lags else None,
        "start": start,
    }


def _responses(ar, ma, steps):
    """The matrix that takes the innovations of all rows to the series, from rest."""
    width = ar.shape[-1]
    pulses = np.eye(steps * width).reshape(-1, steps, width)
    return np.array([loop_filter(x, ar, [np.eye(width), *ma]).ravel() for x in pulses]).T


def joint_law(ar, ma, cov, loadings, noise_scale, steps, mean, noise_ar, start):
    """The series' mean; and the covariance of all factors and then all series, row by row."""
    ar, ma, cov, loadings = map(array, (ar, ma, cov, loadings))
    m = len(loadings)
    scale = np.broadcast_to(array(noise_scale), (steps, m))
    if start == "rest":
        responses = _responses(ar, ma, steps)
        factors = responses @ np.kron(np.eye(steps), cov) @ responses.T
    else:
        factors = dense_covariance(ar, ma, cov, steps)
    noise = np.zeros((steps, m, steps, m))
    for i in range(m):
        lags = np.zeros((0, 1, 1)) if noise_ar is None else array(noise_ar)[:, i, None, None]
        responses = _responses(lags, [], steps)
        noise[:, i, :, i] = responses * scale[:, i] ** 2 @ responses.T
        if start == "stationary":
            past = dense_covariance(lags, lags[:0], np.eye(1), steps) - responses @ responses.T
            noise[:, i, :, i] += scale[0, i] ** 2 * past
    stacked = np.vstack([np.eye(len(factors)), np.kron(np.eye(steps), loadings)])
    own = scipy.linalg.block_diag(0 * factors, noise.reshape(steps * m, -1))
    return np.broadcast_to(array(mean), (steps, m)), stacked @ factors @ stacked.T + own


class Given:
    """That law given the observed cells of y, which may have fewer rows."""

    def __init__(self, y, arguments):
        mean, cov = joint_law(**arguments)
        steps, m = mean.shape
        x = np.full_like(mean, np.nan)
        x[: len(y)] = array(y)
        x = (x - mean).ravel()
        split = len(cov) - len(x)
        seen = split + np.flatnonzero(~np.isnan(x))
        x = x[~np.isnan(x)]
        self.log_density = normal_log_density(x, cov[np.ix_(seen, seen)])
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
        cov = cov - gain @ cov[seen]
        self.factors = (gain[:split] @ x).reshape(steps, -1)
        self.factor_cov = cov[:split, :split]
        self.series = (gain[split:] @ x).reshape(steps, m) + mean
        self.series_cov = cov[split:, split:]


def row_blocks(cov, steps):
    """(steps, width, width): the blocks on the diagonal."""
    return np.einsum("titj->tij", cov.reshape(steps, len(cov) // steps, steps, -1))


def with_gaps(y, pattern):
    y = y.clone()
    if pattern in ("ragged", "all kinds"):
        y[..., :3, 0] = y[..., -2:, 1] = y[..., :1, 2] = torch.nan
    if pattern in ("inside", "all kinds"):
        y[..., 4, :] = y[..., 1::2, 3] = y[..., 5, 0] = torch.nan
    if pattern == "an empty series":
        y[..., 2] = y[..., 0, :] = torch.nan
    return y
