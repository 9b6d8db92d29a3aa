"""A loss for any forecaster, which learns how its errors are correlated."""

from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchvarma._checks import as_tensor, check_choice, check_shape
from torchvarma._padding import Lengths, fill_padding
from torchvarma._runtime import call_between_graphs, is_transformed, require
from torchvarma.distributions import Start
from torchvarma.distributions._rescaled import RescaledProcess
from torchvarma.models import VARMA, FactorVARMA
from torchvarma.models._factor_parameters import refuse_beside_factors
from torchvarma.nn import _frameworks
from torchvarma.nn._error_process import ErrorModel, ErrorProcess, error_process
from torchvarma.nn._loss_inputs import (
    Errors,
    broadcastable,
    checked_prediction,
    errors_of,
    require_positive,
    row_weights,
)
from torchvarma.nn._running import RunningMoments, hold_weights_as_buffers


def _has_time_axis(scale: Tensor, prediction: Tensor) -> bool:
    """A scale is (..., dim), unless it is shaped like the prediction, or fits in no other way."""
    if scale.dim() < 2 or scale.dim() > prediction.dim():
        return False

    def fits(shape: torch.Size) -> bool:
        pairs = zip(reversed(scale.shape[:-1]), reversed(shape), strict=False)
        return all(size in (1, other) for size, other in pairs)

    is_by_sequence = scale.dim() < prediction.dim() and fits(prediction.shape[:-2])
    return fits(prediction.shape[:-1]) and not is_by_sequence


def check_momentum(momentum: float, q: int) -> float:
    if isinstance(momentum, bool) or not (isinstance(momentum, Real) and 0 < momentum <= 1):
        raise ValueError(
            f"momentum is the weight of the newest batch, in (0, 1], got {momentum!r}. Try 0.1."
        )
    if q:
        raise ValueError(
            f"momentum needs q=0, got q={q}: moments give a moving average no closed form. Raise "
            "p instead, or leave momentum out and train the loss by an optimiser."
        )
    return float(momentum)


class VARMALoss(nn.Module):
    """The exact negative log-likelihood of a forecast's errors, under a VARMA model of them.

        target[h] = prediction[h] + u[h]
        u[h] = sum_i ar[i] u[h-1-i] + e[h] + sum_j ma[j] e[h-1-j]

    Use it in place of `nn.MSELoss`, and give its parameters to the optimiser along with the
    network's. It starts as independent errors of unit variance, where it is half the mean squared
    error plus a constant, so standardise the series. Its model stays stable and invertible.

    Args:
        dim: The number of series.
        p: Autoregressive lags.
        q: Moving-average lags.
        factors: With k, the errors are k latent series of these orders, and an AR(1) of each
            series' own. The cost is then linear in `dim`, where it is otherwise cubic.
        momentum: If given, the loss has no parameters, and needs no standardised series. In
            training mode each call adds its batch to running moments with this weight, as in
            `nn.BatchNorm1d`, and estimates the model from them. The moments are summed over the
            ranks of `torch.distributed`, so every rank must make the call. It needs `q=0`.
        start: `"rest"` suits a forecast, whose errors build up over the horizon. `"stationary"`
            suits a regression or a simulation, whose errors are as large in the first row as later.
        reduction: `"mean"` over the observed cells, their `"sum"`, or with `"none"` each
            sequence's sum.
        covariance: As in `VARMA`.
        max_radius: As in `VARMA`.
        device: Of the parameters.
        dtype: Of the parameters.

    Attributes:
        model: The errors' `VARMA` or `FactorVARMA`, with no mean.

    Examples:
        >>> network, loss = torch.nn.Linear(3, 3), tv.nn.VARMALoss(3)
        >>> optimizer = torch.optim.Adam([*network.parameters(), *loss.parameters()])
        >>> prediction = network(torch.randn(8, 24, 3))
        >>> loss(prediction, torch.randn(8, 24, 3)).backward()
        >>> loss.distribution(prediction).sample((100,)).shape
        torch.Size([100, 8, 24, 3])
    """

    model: ErrorModel

    def __init__(
        self,
        dim: int,
        p: int = 1,
        q: int = 0,
        *,
        factors: int | None = None,
        momentum: float | None = None,
        start: Start = "rest",
        reduction: Literal["mean", "sum", "none"] = "mean",
        covariance: Literal["full", "diagonal"] = "full",
        max_radius: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_choice("start", start, ("rest", "stationary"))
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.start = start
        self.reduction = reduction
        shared: dict[str, Any] = {
            "mean": False,
            "parametrization": "pacf" if momentum is None else "radial",
            "max_radius": max_radius,
            "device": device,
            "dtype": dtype,
        }
        if factors is None:
            self.model = VARMA(dim, p, q, covariance=covariance, **shared)
        else:
            refuse_beside_factors({"covariance": covariance})
            self.model = FactorVARMA(dim, factors, p, q, noise_lags=1, **shared)
        if momentum is not None:
            self.running = RunningMoments(self.model, check_momentum(momentum, q))
            hold_weights_as_buffers(self.model)

    def __getattr__(self, name: str) -> Any:
        if name in _frameworks.NEURALFORECAST_NAMES:
            raise AttributeError(f"VARMALoss has no {name}. {_frameworks.FOR_NEURALFORECAST}")
        return super().__getattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _frameworks.refuse_copy_by_darts()
        super().__setstate__(state)

    def reset_parameters(self) -> None:
        """Independent errors of unit variance, or nearly so with `factors`."""
        self.model.reset_parameters()
        if "running" in self._modules:
            self.running.reset_parameters()

    def _process(
        self, steps: int | None, offset: Tensor | None = None, scale: Tensor | None = None
    ) -> ErrorProcess:
        return error_process(self.model, self.start, steps, offset, scale)

    def distribution(
        self, prediction: Tensor, *, scale: Tensor | float | None = None
    ) -> ErrorProcess | RescaledProcess:
        """The joint law of the target, around `prediction` `(..., horizon, dim)`.

        It is a `VARMAProcess`, or with `factors` a `LatentProcess`. With a scale for each step it
        has their moments, draws and `log_prob`, but no coefficients and no `forecast`.

        Args:
            prediction: If the loss was trained on scaled series, pass it in the original units.
            scale: The errors' scale, or what the series were divided by: `(..., dim)`, or with an
                axis for each of the prediction's.
        """
        dim = self.model.dim
        prediction = checked_prediction(prediction, dim)
        steps = prediction.shape[-2]
        if scale is None:
            return self._process(steps, prediction)
        scale = as_tensor("scale", scale, prediction.device)
        require_positive(scale, may_overflow=not scale.is_cpu)
        if not scale.dim() or _has_time_axis(scale, prediction):
            scale = broadcastable("scale", scale, tuple(prediction.shape), prediction)
            if scale.shape[-2] > 1:
                return RescaledProcess(self._process(steps), prediction, scale)
            scale = scale.squeeze(-2)
        if scale.shape[-1] == 1:
            scale = scale.expand(*scale.shape[:-1], dim)
        check_shape("scale", scale, dim=dim)
        return self._process(steps, prediction, scale)

    def forward(
        self,
        prediction: Tensor,
        target: Tensor,
        *,
        scale: Tensor | float | None = None,
        weight: Tensor | float | None = None,
        lengths: Lengths = None,
        missing: bool | None = None,
    ) -> Tensor:
        """The loss, for tensors of one shape, `(..., horizon, dim)`.

        Args:
            prediction: Any forecaster's output.
            target: NaN is missing, and is integrated out exactly.
            scale: It broadcasts to the target, and may come from the network. The model is then of
                the errors over it, and its logarithm enters the loss.
            weight: It broadcasts to `(..., horizon, 1)`, and multiplies each step's log-density
                given the earlier steps. `"mean"` divides by the cells' total weight. A step of no
                weight still informs later ones; to hide it, make its target NaN.
            lengths: `(...)`: how many rows count. Later rows of any tensor may hold anything.
            missing: Whether `target` holds NaN. None looks, which on a GPU is a wait for the host.
                A compiled graph cannot look, so there pass True for targets with gaps.
        """
        losses, cells = self._by_sequence(prediction, target, lengths, missing, scale, weight)
        if self.reduction == "none":
            return losses
        if self.reduction == "sum":
            return losses.sum()
        if not isinstance(cells, Tensor):
            return losses.sum() / max(cells * losses.numel(), 1)
        total = cells.sum()
        return losses.sum() / torch.where(total > 0, total, 1)

    def _by_sequence(
        self,
        prediction: Tensor,
        target: Tensor,
        lengths: Lengths,
        missing: bool | None,
        scale: Tensor | float | None = None,
        weight: Tensor | float | None = None,
    ) -> tuple[Tensor, Tensor | int]:
        """Each sequence's loss, and the total weight of its cells, which may be one for all."""
        errors = errors_of(prediction, target, self.model.dim, scale, lengths, missing)
        weights = None if weight is None else row_weights(weight, errors)
        if self.training and "running" in self._modules:
            self._follow(errors, weights)

        def over_rows(values: Tensor) -> Tensor:
            values = values.expand(errors.values.shape[:-1])
            return (values if weights is None else weights * values).sum(-1)

        process = self._process(None)
        if weights is not None and weights.shape[-1] > 1:
            losses = -over_rows(self._row_log_probs(process, errors))
        else:
            losses = -process.log_prob(errors.values, lengths=lengths, missing=errors.has_gaps)
            losses = losses if weights is None else weights.squeeze(-1) * losses
        if errors.log_scale is not None:
            losses = losses + over_rows(errors.log_scale)
        if errors.overflow is not None:
            losses = losses + errors.overflow
        if isinstance(errors.cells, Tensor):
            return losses, over_rows(errors.cells)
        if weights is None:
            return losses, errors.cells * errors.values.shape[-2]
        return losses, over_rows(weights.new_full((), errors.cells))

    def _row_log_probs(self, process: ErrorProcess, errors: Errors) -> Tensor:
        values = errors.values
        if errors.overflow is not None:  # else they are known to be finite
            require(
                ~values.isinf() if errors.has_gaps else values.isfinite(),
                "target holds inf, or NaN with missing=False. For gaps, use NaN and missing=True.",
                wait=False,
            )
        dtype = torch.promote_types(values.dtype, self.model._raw("cov").dtype)
        return process._row_log_probs(values, errors.has_gaps).to(dtype)

    def _follow(self, errors: Errors, weights: Tensor | None) -> None:
        if is_transformed():
            raise RuntimeError(
                "With momentum, a call in training mode updates the loss's buffers, which a "
                "torch.func transform forbids. Call it once outside the transform, and use "
                "eval() within."
            )
        values = errors.values
        counts = fill_padding(torch.ones_like(values[..., :1]), errors.rows, 0).squeeze(-1)
        if errors.overflow is not None and isinstance(errors.cells, Tensor):
            counts = counts * errors.overflow.isfinite().all() * (errors.cells.sum(-1, True) > 0)
        weights = counts if weights is None else counts * weights
        arguments = (self.model, self.start, values, weights, errors.has_gaps)
        if isinstance(self.model, FactorVARMA):  # its posterior draw would take minutes to compile
            call_between_graphs(self.running.follow, *arguments)
        else:
            self.running.follow(*arguments)

    def extra_repr(self) -> str:
        return f"start={self.start!r}, reduction={self.reduction!r}"
