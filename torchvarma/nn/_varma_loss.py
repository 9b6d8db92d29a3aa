"""A loss for any forecaster, which learns how its errors are correlated."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchvarma._checks import check_choice, check_shape
from torchvarma._padding import check_lengths, fill_padding
from torchvarma._runtime import autocast_dtype, known, no_autocast, require
from torchvarma.distributions import Start, VARMAProcess
from torchvarma.functional._arguments import check_series
from torchvarma.models import VARMA


def _without_time_axis(scale: Tensor, prediction: Tensor) -> Tensor:
    """A scale shaped like the prediction has a time axis, which must not pass for a batch axis."""
    if scale.dim() != prediction.dim():
        return scale
    leading = zip(scale.shape[:-2], prediction.shape[:-2], strict=True)
    if any(size not in (1, batch) for size, batch in leading):
        return scale
    if scale.shape[-2] == 1:
        return scale.squeeze(-2)
    if scale.shape[-2] == prediction.shape[-2]:
        raise ValueError(
            f"scale has shape {tuple(scale.shape)}, with a value for each step, and the joint law "
            f"takes one for each series. Pass shape {(*scale.shape[:-2], scale.shape[-1])}."
        )
    return scale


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
        start: `"rest"` suits a forecast, whose errors build up over the horizon. `"stationary"`
            suits a regression or a simulation, whose errors are as large in the first row as later.
        reduction: `"mean"` over the observed cells, their `"sum"`, or with `"none"` each
            sequence's sum.
        covariance: As in `VARMA`.
        max_radius: As in `VARMA`.
        device: Of the parameters.
        dtype: Of the parameters.

    Attributes:
        model: The errors' `VARMA`, with no mean.

    Examples:
        >>> network, loss = torch.nn.Linear(3, 3), tv.nn.VARMALoss(3)
        >>> optimizer = torch.optim.Adam([*network.parameters(), *loss.parameters()])
        >>> prediction = network(torch.randn(8, 24, 3))
        >>> loss(prediction, torch.randn(8, 24, 3)).backward()
        >>> loss.distribution(prediction).sample((100,)).shape
        torch.Size([100, 8, 24, 3])
    """

    def __init__(
        self,
        dim: int,
        p: int = 1,
        q: int = 0,
        *,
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
        self.model = VARMA(
            dim,
            p,
            q,
            mean=False,
            covariance=covariance,
            max_radius=max_radius,
            device=device,
            dtype=dtype,
        )

    def reset_parameters(self) -> None:
        """Independent errors of unit variance."""
        self.model.reset_parameters()

    def _process(
        self, steps: int | None, offset: Tensor | None, scale: Tensor | None = None
    ) -> VARMAProcess:
        model = self.model
        factor = model._cov_factor()
        with no_autocast(factor.device):
            ar = model.ar
            ma = model.ma
        if scale is not None:
            ratio = (scale.unsqueeze(-1) / scale.unsqueeze(-2)).unsqueeze(-3)
            ar = ar * ratio
            ma = ma * ratio
            factor = scale.unsqueeze(-1) * factor
        return VARMAProcess._from_factor(ar, ma, factor, steps, model.mean, offset, self.start)

    def _checked(self, prediction: Tensor) -> Tensor:
        prediction = check_series(prediction, "prediction")
        check_shape("prediction", prediction, horizon=None, dim=self.model.dim)
        return prediction.to(torch.promote_types(prediction.dtype, torch.float32))

    def distribution(self, prediction: Tensor, *, scale: Tensor | None = None) -> VARMAProcess:
        """The joint law of the target, around `prediction` `(..., horizon, dim)`.

        If the loss was trained on scaled series, pass the prediction in the original units, and as
        `scale` what each series was divided by: `(..., dim)`, or `(..., 1, dim)`.
        """
        prediction = self._checked(prediction)
        if scale is not None:
            check_shape("scale", scale, dim=self.model.dim)
            scale = _without_time_axis(scale, prediction)
            is_positive = scale > 0 if scale.is_cpu else ~(scale <= 0)  # NaN may be an overflow
            require(is_positive, "scale must be positive.", wait=False)
        return self._process(prediction.shape[-2], prediction, scale)

    def forward(
        self,
        prediction: Tensor,
        target: Tensor,
        *,
        lengths: Any = None,
        missing: bool | None = None,
    ) -> Tensor:
        """The loss, for tensors of one shape, `(..., horizon, dim)`.

        Args:
            prediction: Any forecaster's output.
            target: NaN is missing, and is integrated out exactly.
            lengths: `(...)`: how many rows count. Later rows of both tensors may hold anything.
            missing: Whether `target` holds NaN. None looks, which on a GPU is a wait for the host.
                A compiled graph cannot look, so there pass True for targets with gaps.
        """
        losses, seen = self._by_sequence(prediction, target, lengths, missing)
        if self.reduction == "none":
            return losses
        return losses.sum() if self.reduction == "sum" else losses.sum() / seen.sum().clamp(min=1)

    def _by_sequence(
        self, prediction: Tensor, target: Tensor, lengths: Any, missing: bool | None
    ) -> tuple[Tensor, Tensor]:
        """Each sequence's loss, and which cells count."""
        may_overflow = isinstance(prediction, Tensor) and torch.float16 in (
            prediction.dtype,
            autocast_dtype(prediction.device),
        )
        prediction = self._checked(prediction)
        target = check_series(target, "target", prediction.device)
        if target.shape != prediction.shape:
            raise ValueError(
                f"target must have the prediction's shape, {tuple(prediction.shape)}, got "
                f"{tuple(target.shape)}."
            )
        count = check_lengths(lengths, target, wait=False)
        absent = fill_padding(target.isnan(), count, False)
        seen = fill_padding(~absent, count, False)
        overflowed = seen & ~prediction.isfinite()
        if prediction.is_cpu and not may_overflow:
            require(
                ~overflowed,
                "prediction holds NaN or inf where there is a target. If training has diverged, "
                "lower the learning rate; if the network's input has gaps, fill them.",
            )
        if missing is None:
            missing = known(~absent, wait=True) is False
        errors = torch.where(seen, target - prediction.masked_fill(overflowed, 0), torch.nan)
        losses = -self._process(None, None).log_prob(errors, lengths=lengths, missing=missing)
        # This term is zero unless a prediction has overflowed. Then neither the loss nor its
        # gradient is finite, which is how `GradScaler` learns to skip the step.
        return losses + torch.where(overflowed, prediction, 0).square().sum((-2, -1)), seen

    def extra_repr(self) -> str:
        return f"start={self.start!r}, reduction={self.reduction!r}"
