"""What the laws of Gaussian sequences share."""

import copy
from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor
from torch.distributions import Normal, constraints

from torchvarma._checks import as_tensor, broadcast_batch
from torchvarma._padding import Lengths
from torchvarma._pyro import PyroCompatible
from torchvarma._runtime import require

Start = Literal["stationary", "rest"]


class GaussianSequence(PyroCompatible):
    """An event is `(steps, m)`. Subclasses give the moments, `log_prob` and `rsample`."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.independent(constraints.real, 2)
    has_rsample = True
    steps: int | None
    cov: Tensor

    def _checked_steps(self) -> int:
        if self.steps is None:
            raise ValueError("This process has no length; build it with steps to draw from it.")
        return self.steps

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same process on a larger batch."""
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(broadcast_batch(old=self.batch_shape, new=batch_shape))
        return expanded

    @property
    def mode(self) -> Tensor:
        """The mean."""
        return self.mean

    def icdf(self, value: Tensor) -> Tensor:
        """Each cell's own quantile, `(..., steps, m)`, at the probabilities `value`.

        These are marginal: for a quantile of a total, sum the rows of draws from `sample`.
        """
        value = as_tensor("value", value, self.cov.device)
        require((value >= 0) & (value <= 1), "icdf takes probabilities, from 0 to 1.", wait=False)
        return Normal(self.mean, self.stddev, validate_args=False).icdf(value)

    def entropy(self) -> Tensor:
        """Of a whole event."""
        return self.event_shape.numel() / 2 - self.log_prob(self.mean)

    def log_prob(
        self, value: Tensor, *, lengths: Lengths = None, missing: bool | None = None
    ) -> Tensor:
        raise NotImplementedError

    def rsample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        raise NotImplementedError

    def sample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """A draw, exact from its first row."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)
