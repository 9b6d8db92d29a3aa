"""From a network's features to a stable process."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchvarma._checks import check_choice, check_count, check_shape
from torchvarma._runtime import no_autocast, widen
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma.distributions import Start, VARMAProcess
from torchvarma.nn._output_layer import OutputLayer, start_small
from torchvarma.parametrizations._stable import MAP_NAMES, by_name

_FLOOR = 1e-5
"""Each variance grows by this share, so that cov stays positive definite in float32."""


def _start_spread(in_features: int, dim: int) -> float:
    """For features of unit variance, this gives raw lags whose radius is about 0.1."""
    return 0.1 / (in_features * dim) ** 0.5


class VARMAHead(nn.Module):
    """A linear layer whose outputs become a stable, invertible `VARMAProcess` for each sequence.

    It starts near white noise of unit variance, so standardise the series.

    Args:
        in_features: Of the features.
        dim: The number of series.
        p: Autoregressive lags.
        q: Moving-average lags.
        method: The map that keeps both parts inside the region.
        max_radius: Both radii stay below this.
        start: As in `VARMAProcess`.
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> head, y = tv.nn.VARMAHead(16, dim=2, p=1, q=1), torch.randn(8, 50, 2)
        >>> head(torch.randn(8, 16), steps=50).log_prob(y).shape
        torch.Size([8])
        >>> head(torch.randn(8, 16)).forecast(y, 12).mean.shape
        torch.Size([8, 12, 2])
    """

    start: Start = "stationary"

    def __init__(
        self,
        in_features: int,
        dim: int,
        p: int,
        q: int = 0,
        *,
        method: Literal["vq", "pacf", "radial"] = "vq",
        max_radius: float = 1.0,
        start: Start = "stationary",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_choice("method", method, MAP_NAMES)
        check_choice("start", start, ("stationary", "rest"))
        self.start = start
        self.dim = check_count("dim", dim, 1)
        self.p = check_count("p", p)
        self.q = check_count("q", q)
        outputs = (self.p + self.q + 1) * self.dim**2 + self.dim
        inputs = check_count("in_features", in_features, 1)
        spread = _start_spread(inputs, self.dim)
        self.linear = OutputLayer(inputs, outputs, spread, device=device, dtype=dtype)
        self.stable = by_name(method, max_radius)

    def reset_parameters(self) -> None:
        """Small weights, so that every process is near white noise."""
        start_small(self.linear, _start_spread(self.linear.in_features, self.dim))

    def forward(
        self, features: Tensor, steps: int | None = None, *, offset: Tensor | None = None
    ) -> VARMAProcess:
        """The process for `features` `(..., in_features)`.

        Args:
            features: One vector for each sequence.
            steps: Rows in an event; by default those of `offset`, or else any number.
            offset: A mean that varies in time, `(..., steps, dim)`, such as another layer's output.
        """
        check_shape("features", features, in_features=self.linear.in_features)
        raw = self.linear(features)
        m = self.dim
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
        ar, ma, factor = raw[..., m:].unflatten(-1, (-1, m, m)).split([self.p, self.q, 1], -3)
        with no_autocast(raw.device):
            factor = widen(factor.squeeze(-3))
            # exp(asinh) is smooth and positive, and unlike exp cannot overflow.
            factor = factor.tril(-1) + torch.diag_embed(
                factor.diagonal(dim1=-2, dim2=-1).asinh().exp()
            )
            cov = factor @ factor.mT
            cov = cov + _FLOOR * torch.diag_embed(cov.diagonal(dim1=-2, dim2=-1))
            factor = TorchAlgebra(cov).cholesky(cov)
            ar = self.stable(ar)
            ma = -self.stable(-ma)
        if steps is None and offset is not None and offset.dim() > 1:
            steps = offset.shape[-2]
        return VARMAProcess._from_factor(ar, ma, factor, steps, raw[..., :m], offset, self.start)
