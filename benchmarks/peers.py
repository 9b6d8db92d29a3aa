"""The peers, each set up to do the same work as we do, with its best settings."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

Array = np.ndarray


def dynamax_value_and_grad(y: Array, ar: Array, ma: Array, cov: Array) -> Callable[[], Any]:
    """dynamax's Kalman filter on the smallest state, from the stationary law, jitted in float64."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    (p, m, _), q = ar.shape, len(ma)
    n = m * max(p, q + 1)

    def log_likelihood(ar: Any, ma: Any, cov: Any, y: Any) -> Any:
        transition = jnp.eye(n, k=m).at[: p * m, :m].set(ar.reshape(-1, m))
        loading = jnp.eye(n, m).at[m : (q + 1) * m].set(ma.reshape(-1, m))
        noise = loading @ cov @ loading.T
        prior, power = noise, transition
        for _ in range(10):  # enough doublings at radius 0.9, and quicker than a Kronecker solve
            prior, power = prior + power @ prior @ power.T, power @ power
        params = make_lgssm_params(
            jnp.zeros(n), prior, transition, noise, jnp.eye(m, n), jnp.zeros((m, m))
        )
        return lgssm_filter(params, y).marginal_loglik

    compiled = jax.jit(jax.value_and_grad(log_likelihood, argnums=(0, 1, 2)))
    arguments = [jnp.asarray(part) for part in (ar, ma, cov, y)]
    return lambda: jax.block_until_ready(compiled(*arguments))


def statsmodels_value_and_grad(y: Array, ar: Array, ma: Array, cov: Array) -> Callable[[], Any]:
    from statsmodels.tsa.statespace.varmax import VARMAX

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = VARMAX(y, order=(len(ar), len(ma)), trend="n")
    factor = np.linalg.cholesky(cov)[np.tril_indices(len(cov))]
    params = np.concatenate([np.hstack(list(ar)).ravel(), np.hstack(list(ma)).ravel(), factor])
    return lambda: (model.loglike(params), model.score(params))


def statsmodels_score(y: Array, ar: Array, ma: Array, cov: Array, mean: Array) -> float:
    """By a Kalman filter, which also takes an MA root on or beyond the unit circle."""
    from statsmodels.tsa.statespace.varmax import VARMAX

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = VARMAX(y - mean, order=(len(ar), len(ma)), trend="n")
    rows = [np.hstack(list(lags)).ravel() for lags in (ar, ma) if len(lags)]
    return model.loglike(
        np.concatenate([*rows, np.linalg.cholesky(cov)[np.tril_indices(len(cov))]])
    )


def statsmodels_fit(y: Array, p: int, q: int) -> float:
    """The log-likelihood of VARMAX run to convergence; its default 50 iterations stop short."""
    from statsmodels.tsa.statespace.varmax import VARMAX

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return VARMAX(y, order=(p, q)).fit(maxiter=5000, disp=False, cov_type="none").llf


def statsmodels_var(y: Array, p: int) -> tuple[Array, Array, Array, Array]:
    from statsmodels.tsa.api import VAR

    fit = VAR(y).fit(p)
    return fit.coefs, fit.coefs[:0], fit.sigma_u_mle, fit.mean()


def statsmodels_search(y: Array, p: int, q: int, seconds: float) -> tuple[float, bool]:
    """VARMAX's log-likelihood when it converges or the time is up, and which it was."""
    from statsmodels.tsa.statespace.varmax import VARMAX

    deadline = time.perf_counter() + seconds

    def stop_if_late(params: Array) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    try:
        found = VARMAX(y, order=(p, q)).fit(
            maxiter=5000, maxfun=10**6, disp=False, cov_type="none", callback=stop_if_late
        )
    except np.linalg.LinAlgError:
        return -np.inf, False
    return found.llf, found.mle_retvals["converged"]


def drvarma_search(y: Array, p: int, q: int) -> tuple[tuple[Array, Array, Array, Array], bool]:
    """(ar, ma, cov, mean) from drvarma's C engine, whose MA sign is minus; and if it converged."""
    from drvarma._engine import estimate_w

    fit = estimate_w(y, p, q, include_mean=True)
    return (np.asarray(fit["phi"]), -np.asarray(fit["theta"]), fit["sigma"], fit["mu"]), fit[
        "termcode"
    ] in (1, 2)


def drvarma_fit(y: Array, p: int, q: int) -> tuple[Array, Array, Array, Array]:
    return drvarma_search(y, p, q)[0]


def dynamax_latent(
    y: Array, ar: Array, cov: Array, loadings: Array, scale: Array
) -> Callable[[], Any]:
    """The same for a VAR(1) of factors. Given diagonal noise, dynamax uses Woodbury's identity."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    def log_likelihood(ar: Any, cov: Any, loadings: Any, scale: Any, y: Any) -> Any:
        prior, power = cov, ar[0]
        for _ in range(10):
            prior, power = prior + power @ prior @ power.T, power @ power
        params = make_lgssm_params(jnp.zeros(len(cov)), prior, ar[0], cov, loadings, scale**2)
        return lgssm_filter(params, y).marginal_loglik

    compiled = jax.jit(jax.value_and_grad(log_likelihood, argnums=(0, 1, 2, 3)))
    arguments = [jnp.asarray(part) for part in (ar, cov, loadings, scale, y)]
    return lambda: jax.block_until_ready(compiled(*arguments))


def pyro_latent(y: Any, ar: Any, cov: Any, loadings: Any, scale: Any) -> Any:
    """The log-likelihood by Pyro's parallel scan, with diagonal noise and without validation."""
    import pyro.distributions as dist
    import torch

    size = len(cov)
    stein = torch.eye(size**2, dtype=cov.dtype) - torch.kron(ar[0].contiguous(), ar[0].contiguous())
    prior = torch.linalg.solve(stein, cov.flatten()).reshape(size, size)
    first, shocks = (
        dist.MultivariateNormal(cov.new_zeros(size), each, validate_args=False)
        for each in (prior, cov)
    )
    noise = dist.Normal(torch.zeros_like(scale), scale, validate_args=False).to_event(1)
    law = dist.GaussianHMM(first, ar[0].T, shocks, loadings.T, noise, False, len(y))
    return law.log_prob(y)


def statsmodels_factors(y: Array, factors: int, p: int) -> tuple[float, float]:
    """The seconds that its EM takes by default, and the exact log-likelihood of its estimate.

    Its own `llf` also estimates the first state, so the estimate is scored by a fresh model.
    """
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    options = {"factor_multiplicities": factors, "factor_orders": p, "standardize": False}
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        params = DynamicFactorMQ(y, idiosyncratic_ar1=False, **options).fit(disp=False).params
    seconds = time.perf_counter() - start
    return seconds, DynamicFactorMQ(y, idiosyncratic_ar1=False, **options).loglike(params)
