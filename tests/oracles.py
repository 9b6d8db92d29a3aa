"""Slow, independent references in NumPy and SciPy, and random models to try them on."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch

import torchvarma as tv
from torchvarma import functional as F

ROOT = Path(__file__).parents[1]


def data_file(name):
    if "TORCHVARMA_DATA" not in os.environ:
        pytest.skip("needs the folder of real data in TORCHVARMA_DATA")
    return Path(os.environ["TORCHVARMA_DATA"]) / name


def array(x):
    return x.detach().cpu().numpy() if isinstance(x, torch.Tensor) else np.asarray(x)


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(array(actual), array(expected), rtol=tolerance, atol=tolerance)
    assert array(actual).shape == array(expected).shape


def companion(ar):
    p, m, _ = ar.shape
    return np.vstack([np.hstack(list(ar)), np.eye((p - 1) * m, p * m)])


def radius(ar):
    ar = array(ar.double() if isinstance(ar, torch.Tensor) else ar)
    if ar.ndim > 3:
        return np.array([radius(each) for each in ar])
    return np.abs(np.linalg.eigvals(companion(ar))).max() if len(ar) else 0.0


def random_lags(rng, order, m, target):
    lags = rng.normal(size=(order, m, m))
    return (
        lags * (target / radius(lags)) ** np.arange(1, order + 1)[:, None, None] if order else lags
    )


def random_model(m, p, q, seed=0, ar_radius=0.8, ma_radius=0.6):
    """(ar, ma, cov, mean) as float64 tensors."""
    rng = np.random.default_rng(seed)
    ar, ma = random_lags(rng, p, m, ar_radius), -random_lags(rng, q, m, ma_radius)
    factor = rng.normal(size=(m, m))
    return tuple(
        map(torch.tensor, (ar, ma, factor @ factor.T / m + np.eye(m) / 2, rng.normal(size=m)))
    )


def autocovariances(ar, ma, cov, lags):
    """From the state (y[t], ..., y[t-p+1], e[t], ..., e[t-q+1]) and a Kronecker solve."""
    ar, ma, cov = map(array, (ar, ma, cov))
    m = len(cov)
    ar = ar if len(ar) else np.zeros((1, m, m))
    top, n = len(ar) * m, (len(ar) + len(ma)) * m
    step, loading = np.eye(n, k=-m), np.eye(n, m) + np.eye(n, m, -top)
    step[:m], step[top : top + m] = np.hstack([*ar, *ma]), 0
    state = scipy.linalg.solve_discrete_lyapunov(step, loading @ cov @ loading.T, method="direct")
    return np.array([(np.linalg.matrix_power(step, h) @ state)[:m, :m] for h in range(lags + 1)])


def dense_covariance(ar, ma, cov, steps):
    g = autocovariances(ar, ma, cov, steps)
    return np.block(
        [[g[s - t] if s >= t else g[t - s].T for t in range(steps)] for s in range(steps)]
    )


def normal_log_density(x, cov):
    quadratic = x @ np.linalg.solve(cov, x)
    return -(len(x) * np.log(2 * np.pi) + np.linalg.slogdet(cov)[1] + quadratic) / 2


def dense_log_likelihood(y, ar, ma, cov, mean=0.0):
    x = (array(y) - array(mean)).ravel()
    seen = ~np.isnan(x)
    return normal_log_density(x[seen], dense_covariance(ar, ma, cov, len(y))[np.ix_(seen, seen)])


def dense_condition(y, ar, ma, cov, mean=0.0):
    """The mean (T, m) and joint covariance (T, m, T, m) of all rows given the observed cells."""
    steps, m = y.shape
    x, full = (array(y) - array(mean)).ravel(), dense_covariance(ar, ma, cov, steps)
    seen = ~np.isnan(x)
    gain = np.linalg.solve(full[np.ix_(seen, seen)], full[seen]).T
    joint = (full - gain @ full[seen]).reshape(steps, m, steps, m)
    return (gain @ x[seen]).reshape(steps, m) + array(mean), joint


def loop_filter(x, ar, numerator):
    """y[t] = sum_i ar[i] y[t-1-i] + sum_j numerator[j] x[t-j]."""
    x, ar, numerator = map(array, (x, ar, numerator))
    y = np.zeros((len(x), numerator.shape[1]))
    for t in range(len(x)):
        y[t] += sum(b @ x[t - j] for j, b in enumerate(numerator) if t >= j)
        y[t] += sum(a @ y[t - 1 - i] for i, a in enumerate(ar) if t > i)
    return y


def simulated(m, p, q, steps, seed=0, batch=(), **radii):
    """A random model, and data from it."""
    model, generator = random_model(m, p, q, seed, **radii), torch.Generator().manual_seed(seed)
    return model, F.simulate(
        *model[:3], steps, mean=model[3], sample_shape=batch, generator=generator
    )


def pce_growth(name="pce_dspi_tsay.csv"):
    return (
        100 * np.log(pd.read_csv(data_file(name), index_col=0, parse_dates=True)[:673]).diff()[1:]
    )


def macro_growth():
    return 100 * np.log(tv.data.load_macro()[["realgdp", "realcons", "realinv"]]).diff()[1:]


def west_german_file():
    import statsmodels.tsa.vector_ar as package

    return Path(package.__file__).parent / "tests" / "results" / "e1.dat"


def polynomial_product(outer, inner, period=1, sign=1):
    """The lags of outer(B) inner(B^period), by the definition. MA parts have sign=-1."""
    outer, inner = array(outer), array(inner)
    eye = np.eye(outer.shape[-1])
    taps = np.zeros((len(outer) + period * len(inner) + 1, *eye.shape))
    for i, a in enumerate([eye, *(-sign * outer)]):
        for j, b in enumerate([eye, *(-sign * inner)]):
            taps[i + j * period] += a @ b
    return -sign * taps[1:]


def dense_integrated(y, ar, ma, cov, differences, drift=0.0):
    """For levels whose differences, by these lags, are a VARMA. The first rows have a flat prior.

    Returns the log-likelihood, and the mean (T, m) and joint covariance (T, m, T, m) of all rows
    given the observed cells. The missing cells are integrated out of the differences' density.
    """
    y, differences = array(y), array(differences)
    (steps, m), degree = y.shape, len(differences)
    taps = enumerate([np.eye(m), *-differences])
    matrix = sum(np.kron(np.eye(steps, k=-lag), tap) for lag, tap in taps)[degree * m :]
    full = dense_covariance(ar, ma, cov, steps - degree)
    gaps = np.isnan(y).ravel()
    known = (
        matrix @ np.nan_to_num(y).ravel() - (array(drift) + np.zeros((steps - degree, m))).ravel()
    )
    weighed = np.linalg.solve(full, matrix[:, gaps])
    spread = np.linalg.inv(matrix[:, gaps].T @ weighed)
    best = -spread @ weighed.T @ known
    value = normal_log_density(known + matrix[:, gaps] @ best, full)
    mean, joint = y.ravel().copy(), np.zeros((y.size, y.size))
    mean[gaps], joint[np.ix_(gaps, gaps)] = best, spread
    value += np.linalg.slogdet(2 * np.pi * spread)[1] / 2
    return value, mean.reshape(steps, m), joint.reshape(steps, m, steps, m)


def log_air_passengers():
    from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

    months = pd.date_range("1949-01", periods=144, freq="MS")
    return pd.Series(np.log(air2_data), months, name="passengers")
