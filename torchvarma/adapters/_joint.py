"""What the adapters for forecasting frameworks share: a loss for a network's mean and scale."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchvarma._runtime import require
from torchvarma.nn import VARMALoss

_LEAST_SCALE = 1e-3


def positive_scale(raw: Tensor) -> Tensor:
    return nn.functional.softplus(raw) + _LEAST_SCALE


class JointErrors(nn.Module):
    """A `VARMALoss` with momentum, since a framework's optimiser has one rate, the network's.

    Attributes:
        errors: That loss.
        horizon: The steps of the windows that it has scored, or 0.
    """

    horizon: Tensor

    def __init__(
        self, dim: int = 1, p: int = 1, *, factors: int | None = None, momentum: float = 0.05
    ) -> None:
        nn.Module.__init__(self)
        if momentum is None:
            raise ValueError(
                "momentum is None, but a framework would not train the loss. Try 0.05."
            )
        self.errors = VARMALoss(dim, p, factors=factors, momentum=momentum)
        self.dim = self.errors.model.dim
        self.p = self.errors.model.p
        self.factors = None if factors is None else int(factors)
        self.momentum = float(momentum)
        self.register_buffer("horizon", torch.zeros((), dtype=torch.long))

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("dim", "p", "factors", "momentum")}

    def _check_series(self, mean: Tensor) -> None:
        if mean.shape[-1] != self.dim:
            raise ValueError(
                f"{type(self).__name__} has dim={self.dim}, and the model forecasts "
                f"{mean.shape[-1]} series at once. Pass dim={mean.shape[-1]}."
            )

    def _score(self, mean: Tensor, scale: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        """All are (batch, horizon, dim). A cell of no weight is missing."""
        self._check_series(mean)
        if mean.shape[-2] == 1 and self.p:
            raise ValueError(
                "The model forecasts one step at a time, so its errors have no steps to correlate. "
                "Use a model that gives the whole horizon at once."
            )
        self.horizon.fill_(mean.shape[-2])
        if weight is None:
            return self.errors(mean, target, scale=scale)
        by_step = weight.amax(-1, keepdim=True)
        require(
            (weight == 0) | (weight == by_step),
            "The series have different weights at one step, but a joint density has one term for "
            "them all. Give them the same weight, or 0 for a missing cell.",
        )
        target = target.masked_fill(weight == 0, torch.nan)
        is_mask = bool(((by_step == 0) | (by_step == 1)).all())
        return self.errors(mean, target, scale=scale, weight=None if is_mask else by_step)

    def _law(self, mean: Tensor, scale: Tensor) -> Distribution:
        self._check_series(mean)
        trained = int(self.horizon)
        if trained not in (0, mean.shape[-2]):
            raise ValueError(
                f"The errors were learned over {trained} steps at once, and the model now gives "
                f"{mean.shape[-2]}, as a recurrent one does. Their law would be wrong there. Use a "
                "model that gives the whole horizon at once."
            )
        return self.errors.distribution(mean, scale=scale)
