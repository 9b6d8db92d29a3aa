"""Draws of a latent process, which gradients pass through."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import check_memory
from torchvarma._engines.latent.system import LatentSystem
from torchvarma._systems import lti
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.idiosyncratic import convolve_columns, impulse_responses
from torchvarma._systems.kalman import state_form
from torchvarma._systems.noise import smooth_root


def factor_roots(system: LatentSystem, first_cov: Tensor) -> tuple[Tensor, Tensor]:
    """What takes standard normals to the factors' first state, and to each later shock of it."""
    variances = system.cov.diagonal(dim1=-2, dim2=-1).tile(system.state_size // system.factors)
    shock = state_form(system.ar, system.ma)[1] @ TorchAlgebra(first_cov).cholesky(system.cov)
    return smooth_root(first_cov, variances), shock


def draw_parts(
    system: LatentSystem, steps: int, shape: Sequence[int], generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """The factors (*shape, steps, k), and the series less their mean. The batch ends `shape`."""
    dim, factors = system.loadings.shape[-2:]
    check_memory(f"A sample of shape {(*shape, steps, dim)}", 10 * math.prod(shape) * steps * dim)
    like = system.cov

    def normal(*event: int) -> Tensor:
        size = (*shape, *event)
        return torch.randn(size, dtype=like.dtype, device=like.device, generator=generator)

    prior = system.factor_prior()
    first, shock = factor_roots(system, prior.first_cov)
    observe = eye_like(first)[:factors]
    dynamics = lti.System(prior.transition, shock, observe, like.new_zeros(factors, factors))
    state = torch.einsum("...rs,...s->...r", first, normal(system.state_size))
    drawn = lti.respond(dynamics, normal(steps, factors), state)[0]

    shocks = system.noise_scale * normal(steps, dim)
    presample = system.noise_presample()
    if presample is not None:
        root = smooth_root(presample, like.new_ones(()))
        past = torch.einsum("...iab,...ib->...ai", root, normal(dim, system.noise_lags))
        past = pad(past, (0, 0, 0, steps))[..., :steps, :]
        shocks = shocks + system.noise_scale[..., :1, :] * past
    noise = convolve_columns(impulse_responses(system.noise_ar, steps), shocks)
    return drawn, torch.einsum("...ik,...tk->...ti", system.loadings, drawn) + noise
