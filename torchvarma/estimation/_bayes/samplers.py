"""Samplers of a `Density`. Its Laplace approximation starts and preconditions both."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._extras import needs_extra
from torchvarma._progress import Progress
from torchvarma._systems.doubling import eye_like
from torchvarma.estimation._bayes.density import Density
from torchvarma.estimation._problem.structure import Array
from torchvarma.estimation._search.optimizer import Tolerance, minimize
from torchvarma.estimation._search.quasi_newton import BFGS
from torchvarma.estimation._search.starts import default_start


class Laplace(NamedTuple):
    """For each model: the mode, its reflections, and a square root of the covariance there."""

    mode: Array
    reflections: Array
    root: Array


class Chains(NamedTuple):
    """Axes (chain, draw, model, ...)."""

    theta: Array
    reflections: Array
    stats: dict[str, Array]


class _Loss(NamedTuple):
    """The density's negative, as the optimiser takes it."""

    density: Density
    models: Array
    reflections: Array

    def take(self, index: Tensor) -> "_Loss":
        kept = index.numpy()
        return _Loss(self.density, self.models[kept], self.reflections[kept])

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.density(self.models, points.numpy(), self.reflections)
        return -torch.from_numpy(value), -torch.from_numpy(gradient)


@torch.no_grad()
def laplace(density: Density, progress: Progress) -> Laplace:
    problem = density.problem
    theta, reflections = density.encode(default_start(problem, margin=0.01))
    start = torch.from_numpy(theta)
    count, size = theta.shape
    curvature = BFGS(eye_like(start) / problem.rows[:, None, None])
    found = minimize(
        _Loss(density, np.arange(count), reflections), start, curvature, 300, progress, Tolerance()
    )
    if not found.value.isfinite().all():
        raise ValueError(
            "The posterior cannot be computed at the start: the series are too nearly collinear."
        )
    # Differences of exact gradients are accurate enough to precondition.
    mode = found.point.numpy()
    models = np.arange(count).repeat(2 * size)
    shifted = mode[:, None, None] + 1e-6 * np.stack([np.eye(size), -np.eye(size)])
    slopes = -density(models, shifted.reshape(-1, size), reflections[models])[1].reshape(
        shifted.shape
    )
    hessian = np.nan_to_num(slopes[:, 0] - slopes[:, 1]) / 2e-6
    values, vectors = np.linalg.eigh(hessian + hessian.swapaxes(1, 2))
    return Laplace(
        mode, reflections, vectors / np.sqrt(np.maximum(np.abs(values) / 2, 0.2))[:, None]
    )


def metropolis(
    density: Density,
    start: Laplace,
    chains: int,
    warmup: int,
    draws: int,
    thin: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Chains:
    """Random-walk Metropolis on all chains and models at once (Roy et al. 2019, section 5.1).

    The proposal's size and shape adapt during warm-up alone. In the Cayley chart each step is
    followed by an independent Bernoulli(1/2) proposal for the reflections.
    """
    count, size = start.mode.shape
    models = np.tile(np.arange(count), chains)
    log_density = density.for_models(models)
    root = start.root[models]
    signs = start.reflections[models]
    log_size = np.full(len(models), np.log(2.38 / size**0.5))

    def noise() -> Array:
        return (root @ rng.standard_normal((len(models), size, 1)))[..., 0]

    def move(point: Array, reflections: Array) -> Array:
        proposed = log_density(point, reflections, gradient=False)[0]
        taken = np.log(rng.random(len(models))) < proposed - value
        theta[taken] = point[taken]
        signs[taken] = reflections[taken]
        value[taken] = proposed[taken]
        return taken

    theta = start.mode[models] + noise()
    value = log_density(theta, signs, gradient=False)[0]
    window = []
    kept = []
    for step in range(warmup + draws * thin):
        taken = move(theta + np.exp(log_size)[:, None] * noise(), signs.copy())
        if density.reflection_count:
            move(theta.copy(), rng.random(signs.shape) < 0.5)
        if step < warmup:
            log_size += (taken - 0.25) / (10 + step % max(warmup // 4, 1)) ** 0.6
            if step % 5 == 0:
                window.append(theta.copy())
            if step + 1 in (warmup // 2, 3 * warmup // 4):
                root = _reshaped(root, np.stack(window[len(window) // 4 :], 1))
        elif (step - warmup + 1) % thin == 0:
            kept.append((theta.copy(), signs.copy(), value.copy(), taken))
        progress.step()
    theta, signs, value, taken = (
        np.stack(x).reshape(draws, chains, count, *x[0].shape[1:]).swapaxes(0, 1)
        for x in zip(*kept, strict=True)
    )
    return Chains(theta, signs, {"lp": value, "accepted": taken})


def _reshaped(root: Array, visited: Array) -> Array:
    """Blend the proposal's covariance with that of the points visited, as far as they bear."""
    _, count, size = visited.shape
    centred = visited - visited.mean(1, keepdims=True)
    weight = count / (count + 3 * size**2)
    blend = weight * centred.swapaxes(1, 2) @ centred / count + (1 - weight) * root @ root.swapaxes(
        1, 2
    )
    return np.linalg.cholesky(blend * (1 + 1e-10 * np.eye(size)))


def whitened_density(
    density: Density, start: Laplace, model: int
) -> Callable[[Array], tuple[float, Array]]:
    """One model's log posterior and gradient at mode + root z, as a function of z."""
    log_density = density.for_models(np.array([model]))
    mode = start.mode[model]
    root = start.root[model]

    @np.errstate(all="ignore")
    def evaluate(z: Array) -> tuple[float, Array]:
        values, gradient = log_density((mode + root @ z)[None], start.reflections[model])
        value = float(values[0])
        return value, gradient[0] @ root if value > -np.inf else np.zeros_like(z)

    return evaluate


def _run_nutpie(
    make_function: Callable[[], Any], size: int, options: dict[str, Any], progress: Progress
) -> Any:
    with needs_extra("bayes", 'sampler="nuts"', 'Or use sampler="metropolis".'):
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

    def expander(*seeds: int) -> Any:
        def expand(z: Array) -> dict[str, Array]:
            progress.step()
            return {"z": z.copy()}

        return expand

    def first_point(seed: int) -> Array:
        return np.random.default_rng(seed).standard_normal(size)

    model = from_pyfunc(
        size,
        make_function,
        expander,
        [np.dtype("float64")],
        [(size,)],
        ["z"],
        make_initial_point_fn=first_point,
    )
    # One core: the density holds the interpreter lock, so more would only contend for it.
    sampler = nutpie.sample(
        model,
        cores=1,
        progress_bar=False,
        save_warmup=False,
        blocking=False,
        **options,
    )
    try:
        return sampler.wait()
    except KeyboardInterrupt:  # nutpie would return the draws so far as if they were all
        sampler.cancel()
        raise


def nuts(
    density: Density,
    start: Laplace,
    chains: int,
    warmup: int,
    draws: int,
    thin: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Chains:
    """nutpie's No-U-Turn sampler, on one model after another."""
    points = []
    stats = []
    for model, (mode, _, root) in enumerate(zip(*start, strict=True)):
        options = {
            "draws": draws * thin,
            "tune": warmup,
            "chains": chains,
            "seed": int(rng.integers(2**63)),
            "target_accept": 0.85,
        }
        trace = _run_nutpie(
            partial(whitened_density, density, start, model), len(mode), options, progress
        )
        points.append(mode + np.asarray(trace.posterior["z"])[:, ::thin] @ root.T)
        stats.append(
            [
                np.asarray(trace.sample_stats[key])[:, ::thin]
                for key in ("logp", "diverging", "energy")
            ]
        )
    theta = np.stack(points, 2)
    merge = partial(np.stack, axis=2)
    named = dict(
        zip(("lp", "diverging", "energy"), map(merge, zip(*stats, strict=True)), strict=True)
    )
    return Chains(theta, np.zeros((*theta.shape[:3], 0), bool), named)
