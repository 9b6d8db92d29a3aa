"""Correlated errors for neuralforecast's models."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchvarma._extras import needs_extra
from torchvarma._runtime import moved_to, widen
from torchvarma.adapters._joint import JointErrors, positive_scale

with needs_extra("neuralforecast", "torchvarma.adapters.neuralforecast"):
    from neuralforecast import register_loss

__all__ = ["JointLoss", "joint_distribution"]

Parameters = tuple[Tensor, Tensor, Tensor]
"""The mean, and the mean less and plus the scale; each (batch, horizon, dim).

They become columns of a forecast, and so must be in the data's units: neuralforecast undoes a
`local_scaler_type` on every column alike.
"""


class JointLoss(JointErrors):
    """Pass it as a model's `loss`, and take joint paths from `joint_distribution`.

    The network gives a mean and a scale for each cell, and a `VARMALoss` follows the scaled errors.
    The quantiles of `predict` are exact. The model must give its whole horizon at once, so a
    recurrent one needs `recurrent=False`. To load a saved model, import this module first.

    Args:
        dim: 1 for a univariate model, however many series it is trained on; else its `n_series`.
        p: As in `VARMALoss`.
        factors: As in `VARMALoss`.
        momentum: As in `VARMALoss`.
    """

    is_distribution_output = True
    outputsize_multiplier = 2
    return_params = True
    param_names = ("-loc", "-loc-minus-scale", "-loc-plus-scale")
    output_names: Sequence[str] = ("", "-median", *param_names)
    _levels: Sequence[float] = (0.5,)

    def update_quantile(self, q: Sequence[float] | None = None) -> None:
        self._levels = JointLoss._levels if q is None else list(q)
        names = ["-median"] if q is None else [f"_ql{level}" for level in q]
        self.output_names = ["", *names, *self.param_names]

    def domain_map(self, output: Tensor) -> Sequence[Tensor]:
        return output.tensor_split(2, dim=2)

    def scale_decouple(self, output: Sequence[Tensor], loc: Tensor, scale: Tensor) -> Parameters:
        """In float64, where a large mean leaves the scale its digits."""
        mean = widen(output[0]) * scale + loc
        spread = positive_scale(widen(output[1])) * scale
        return mean, mean - spread, mean + spread

    def forward(self, y: Tensor, distr_args: Parameters, mask: Tensor | None = None) -> Tensor:
        mean, _, above = distr_args
        return self._score(mean, above - mean, y, mask)

    def get_distribution(self, distr_args: Parameters) -> Distribution:
        mean, _, above = distr_args
        return self._law(mean, above - mean)

    def sample(
        self, distr_args: Parameters, num_samples: int | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Joint paths, the mean and the quantiles, each along a last axis."""
        law = self.get_distribution(distr_args)
        mean = law.mean.unsqueeze(-1)
        knots = torch.special.ndtri(mean.new_tensor(self._levels))
        paths = law.sample((num_samples or 1,)).movedim(0, -1)
        return paths, mean, mean + law.stddev.unsqueeze(-1) * knots


register_loss(JointLoss)


def joint_distribution(model: Any, forecasts: Any, *, id_col: str = "unique_id") -> Distribution:
    """The joint law of each forecast window, with the event `(horizon, dim)`.

    Its batch is the windows, in the frame's order. For a multivariate model the series are in the
    frame's order too. `NeuralForecast.simulate` does not use this law, but a copula of its own.

    Args:
        model: A trained model whose loss is a `JointLoss`, from `NeuralForecast.models`.
        forecasts: What `predict` returned, or `cross_validation` without refits, in its own order.
        id_col: The frame's column of ids.
    """
    loss = model.loss
    if not isinstance(loss, JointLoss):
        raise TypeError(f"{model} has the loss {type(loss).__name__}; train it with a JointLoss.")
    if not loss.horizon:
        raise ValueError(
            f"{model} is not trained. NeuralForecast trains a copy: take it from `models`."
        )
    frame = nw.from_native(forecasts, eager_only=True)
    columns = [f"{model!r}{name}" for name in loss.param_names]
    if lacking := [name for name in (id_col, *columns) if name not in frame.columns]:
        raise ValueError(f"forecasts lacks the column {lacking[0]!r}; pass the frame whole.")
    keys = np.stack(
        [frame[x].to_numpy().astype(str) for x in (id_col, "cutoff") if x in frame.columns]
    )
    firsts = np.flatnonzero(np.r_[True, (keys[:, 1:] != keys[:, :-1]).any(0)])
    series = 1 + np.count_nonzero(keys[0, 1:] != keys[0, :-1])
    if (np.diff(firsts, append=len(frame)) != model.h).any() or loss.dim not in (1, series):
        raise ValueError(
            f"forecasts must have {model.h} rows for each window, and each series' windows "
            "together. Pass the frame unsorted, and forecast no further than the model's h."
        )
    values = torch.tensor(frame.select(columns).to_numpy(), dtype=torch.float64).mT
    mean, below, above = values.reshape(3, loss.dim, -1, model.h).movedim(1, -1)
    scale = (above - below) / 2
    if ((above + below - 2 * mean).abs() > 1e-3 * scale + 1e-6 * mean.abs()).any():
        raise ValueError(
            "The forecasts were transformed after the model made them, as by a Box-Cox scaler, so "
            "their law is not Gaussian. Use a linear local_scaler_type, or none."
        )
    device = loss.horizon.device
    return loss._law(moved_to(mean, device), moved_to(scale, device))
