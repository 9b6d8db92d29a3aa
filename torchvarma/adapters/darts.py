"""Correlated errors for darts' torch models."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchvarma._extras import needs_extra
from torchvarma.adapters._joint import JointErrors, positive_scale

with needs_extra("darts", "torchvarma.adapters.darts"):
    from darts.utils.likelihood_models.base import LikelihoodType
    from darts.utils.likelihood_models.torch import TorchLikelihood
    from darts.utils.serialization import add_safe_globals

__all__ = ["JointLikelihood"]


class JointLikelihood(JointErrors, TorchLikelihood):
    """Pass it as a model's `likelihood`. The samples of `predict` are then joint paths.

    The network gives a mean and a scale for each cell, and a `VARMALoss` follows the scaled errors.
    The model must give `output_chunk_length` steps at once, which `RNNModel` does not. To load a
    saved model, import this module first.

    Args:
        dim: The components of a series.
        p: As in `VARMALoss`.
        factors: As in `VARMALoss`.
        momentum: As in `VARMALoss`.
    """

    __hash__ = nn.Module.__hash__

    def __init__(
        self, dim: int = 1, p: int = 1, *, factors: int | None = None, momentum: float = 0.05
    ) -> None:
        JointErrors.__init__(self, dim, p, factors=factors, momentum=momentum)
        TorchLikelihood.__init__(self, LikelihoodType.Gaussian, ["mu", "sigma"])

    def __eq__(self, other: object) -> bool:
        """darts compares the options of a checkpoint with a model's."""
        return isinstance(other, JointLikelihood) and self._options() == other._options()

    def __getstate__(self) -> dict[str, Any]:
        """Plain values and tensors, which darts' restricted loader accepts."""
        weights = dict(self.state_dict())
        return {"options": self._options(), "weights": weights, "training": self.training}

    def __setstate__(self, state: dict[str, Any]) -> None:
        JointLikelihood.__init__(self, **state["options"])
        self.load_state_dict(state["weights"], assign=True)
        self.train(state["training"])

    def _params_from_output(self, model_output: Tensor) -> tuple[Tensor, Tensor]:
        return model_output[..., 0], positive_scale(model_output[..., 1])

    def _distr_from_params(self, params: tuple[Tensor, Tensor]) -> Distribution:
        return self._law(*params)

    def compute_loss(
        self, model_output: Tensor, target: Tensor, sample_weight: Tensor | None
    ) -> Tensor:
        """The joint negative log-likelihood, for each cell."""
        return self._score(*self._params_from_output(model_output), target, sample_weight)

    def sample(self, model_output: Tensor) -> Tensor:
        """One joint path for each window."""
        return self._law(*self._params_from_output(model_output)).sample().to(model_output.dtype)

    def predict_likelihood_parameters(self, model_output: Tensor) -> Tensor:
        """Each cell's own mean and standard deviation."""
        law = self._law(*self._params_from_output(model_output))
        return torch.stack([law.mean, law.stddev], -1).flatten(-2).to(model_output.dtype)


add_safe_globals([JointLikelihood])
