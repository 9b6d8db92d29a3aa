"""Joint paths of a forecast's errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import check_memory
from torchvarma._runtime import no_autocast
from torchvarma._systems import lti
from torchvarma._systems.doubling import companion, eye_like
from torchvarma._systems.kalman import StateModel
from torchvarma._systems.noise import smooth_root


class ErrorLaw(NamedTuple):
    """The errors are the first m entries of a state that moves as in `_systems.kalman`."""

    column: Tensor
    loaded_cov: Tensor
    """R cov, the first m columns of the state's noise."""
    first_cov: Tensor
    """Of the state at the first step."""

    @classmethod
    def of(cls, model: StateModel) -> "ErrorLaw":
        return cls(model.column, model.noise[..., : model.column.shape[-1]], model.cov)

    def expanded(self, batch: Sequence[int]) -> "ErrorLaw":
        return ErrorLaw(*(part.expand(*batch, -1, -1) for part in self))

    def draw(self, shape: Sequence[int], steps: int, generator: torch.Generator | None) -> Tensor:
        """(*shape, steps, m), where the shape ends with the forecast's batch."""
        size, dim = self.column.shape[-2:]
        check_memory(f"Paths of shape {(*shape, steps, dim)}", 6 * math.prod(shape) * steps * dim)
        with no_autocast(self.column.device):
            cov = self.loaded_cov[..., :dim, :]
            variance = cov.diagonal(dim1=-2, dim2=-1)
            factor = smooth_root(cov, variance)
            loading = torch.linalg.solve_triangular(
                factor.mT, self.loaded_cov, upper=True, left=False
            )
            root = smooth_root(self.first_cov, variance.tile(size // dim))
            noise = torch.randn(
                *shape, size + steps * dim, dtype=cov.dtype, device=cov.device, generator=generator
            )
            state = (root @ noise[..., :size, None]).squeeze(-1)
            observe = eye_like(cov, size)[:dim]
            system = lti.System(companion(self.column), loading, observe, cov.new_zeros(dim, dim))
            return lti.respond(system, noise[..., size:].unflatten(-1, (steps, dim)), state)[0]
