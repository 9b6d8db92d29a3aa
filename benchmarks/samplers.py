"""Effective draws a second on one posterior: a VARMA(1, 1) of two series and 300 rows."""

import time
from typing import Any

import numpy as np
import torch
from common import simulated

from torchvarma._progress import Progress
from torchvarma.estimation._bayes import mixing
from torchvarma.estimation._bayes import samplers as _samplers
from torchvarma.estimation._bayes.density import Density
from torchvarma.estimation._problem.reading import Sample


def _pyro(density: Density, start: _samplers.Laplace) -> np.ndarray:
    """Pyro's NUTS on the same compiled, preconditioned density that nutpie gets."""
    import pyro

    function = _samplers.whitened_density(density, start, 0)

    class Potential(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, z: torch.Tensor) -> torch.Tensor:
            value, ctx.gradient = function(z.detach().numpy())
            return z.new_tensor(-value)

        @staticmethod
        def backward(ctx: Any, grad: torch.Tensor) -> torch.Tensor:
            return -grad * torch.from_numpy(ctx.gradient)

    chains = []
    for seed in range(2):
        pyro.set_rng_seed(seed)
        kernel = pyro.infer.NUTS(potential_fn=lambda point: Potential.apply(point["z"]))
        first = {"z": torch.randn(start.mode.shape[1], dtype=torch.float64)}
        chain = pyro.infer.MCMC(kernel, 1000, 400, initial_params=first, disable_progbar=True)
        chain.run()
        chains.append(start.mode[0] + chain.get_samples()["z"].numpy() @ start.root[0].T)
    return np.stack(chains)


def samplers(device: str) -> None:
    import nutpie  # noqa: F401  (both imports stay out of the times)
    import pyro  # noqa: F401

    sample, quiet = (
        Sample.read(simulated((2, 1, 1, 300))[0]),
        Progress("", False),
    )
    density, rng = (
        Density(sample.problem(sample.structure(1, 1)), "symmetric", 1.0),
        np.random.default_rng(0),
    )
    start = _samplers.laplace(density, quiet)
    runs = {
        "nutpie NUTS, 2 chains": lambda: (
            _samplers.nuts(density, start, 2, 400, 1000, 1, rng, quiet).theta
        ),
        "Pyro NUTS, 2 chains": lambda: _pyro(density, start),
        "Metropolis, 2 chains": lambda: (
            _samplers.metropolis(density, start, 2, 2000, 1000, 26, rng, quiet).theta
        ),
    }
    print("| sampler | seconds | least effective size | a second |\n|---|---|---|---|")
    for name, run in runs.items():
        begin = time.perf_counter()
        draws = run()
        seconds, size = time.perf_counter() - begin, mixing.effective_size(draws).min()
        print(f"| {name} | {seconds:.1f} | {size:.0f} | {size / seconds:.0f} |", flush=True)
