"""The parametrizations of stable coefficients."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchvarma._bijections.forward import StableMap
from torchvarma._bijections.inverse import ar_to_raw, cayley_coordinates
from torchvarma._bijections.limits import Limits
from torchvarma._bijections.shrink import squash, unsquash
from torchvarma._checks import check_choice
from torchvarma._compat.modules import WithFlags
from torchvarma._kernels import programs
from torchvarma.parametrizations._base import StableParametrization, is_zero_on_cpu


class PACF(StableParametrization):
    """Stable coefficients from free partial autocorrelations (Ansley and Kohn 1986).

    Raw matrix A gives the partial autocorrelation P = (I + A A')^(-1/2) A, whose singular values
    are below 1, under unit innovation covariance. The weight is `(..., p, m, m)`, or `(m, m)`.

    Args:
        root: `"symmetric"` treats all series alike; `"cholesky"` is several times cheaper.
        max_radius: The weight's radius stays below this.

    Examples:
        >>> layer = torch.nn.Linear(3, 3)
        >>> torch.nn.init.constant_(layer.weight, 0.1).shape
        torch.Size([3, 3])
        >>> _ = torch.nn.utils.parametrize.register_parametrization(layer, "weight", PACF())
        >>> round(F.spectral_radius(layer.weight).item(), 4)
        0.3
    """

    def __init__(
        self, root: Literal["symmetric", "cholesky"] = "symmetric", max_radius: float = 1.0
    ) -> None:
        super().__init__(max_radius)
        check_choice("root", root, ("symmetric", "cholesky"))
        self.root = root

    def _constrain(self, raw: Tensor, limits: Limits) -> Tensor:
        return programs.run(self._program(limits), raw)

    def _program(self, limits: Limits) -> StableMap:
        return StableMap(self.root, limits, self.max_radius)

    def _release(self, ar: Tensor, limits: Limits) -> Tensor:
        return ar if is_zero_on_cpu(ar) else ar_to_raw(ar, self.root)

    def extra_repr(self) -> str:
        return f"root={self.root!r}, max_radius={self.max_radius}"


class VQ(StableParametrization, WithFlags):
    """Stable coefficients from variance increments V and rotations Q (Roy et al. 2019).

    The weight is `(..., p, m, m)`, or `(m, m)`. The stationary variance grows as a sum over lags,
    where PACF's grows as a product, so this map suits long lags and large raw weights.

    Args:
        chart: `"free"` takes V^(1/2) Q as one free matrix; near zero it is the identity map.
            `"cayley"` is the paper's chart: the raw matrix holds l below its diagonal, d on it
            and s' above it, and the buffer `delta` holds the reflections, which are set on
            assignment and not trained. It reaches a singular V, such as a zero weight's, to
            within 1e-7 of the weight's size.
        max_radius: The weight's radius stays below this.
    """

    delta: Tensor | None

    def __init__(self, chart: Literal["free", "cayley"] = "free", max_radius: float = 1.0) -> None:
        super().__init__(max_radius)
        check_choice("chart", chart, ("free", "cayley"))
        self.chart = chart
        self.register_buffer("delta", None)

    def _constrain(self, raw: Tensor, limits: Limits) -> Tensor:
        program = StableMap(self.chart, limits, self.max_radius)
        if self.chart == "free":
            return programs.run(program, raw)
        delta = (
            raw.new_zeros(raw.shape[-3]) if self.delta is None else self.delta.round().to(raw.dtype)
        )
        return programs.run(program, raw, delta[..., None, None])

    def _program(self, limits: Limits) -> StableMap | None:
        """The Cayley chart is no program of the raw weight alone, since it has reflections."""
        return StableMap("free", limits, self.max_radius) if self.chart == "free" else None

    def _release(self, ar: Tensor, limits: Limits) -> Tensor:
        gains = ar if is_zero_on_cpu(ar) else ar_to_raw(ar, self.chart)
        if self.chart == "free":
            return gains
        raw, delta = cayley_coordinates(gains.nan_to_num(0, 0, 0))
        self.delta = delta.to(torch.float32 if self.delta is None else self.delta.dtype)
        return torch.where(gains.isfinite(), raw, torch.nan)

    def right_inverse(self, weight: Tensor) -> Tensor:
        """Raw weights for `weight`, which is shrunk, with a warning, if out of reach."""
        before = self.delta
        try:
            raw = super().right_inverse(weight)
        except BaseException:  # such as the warning, raised as an error: the old weight stays
            self.delta = before
            raise
        if self.chart == "cayley":
            unset = weight.new_zeros(weight.shape[:-2] or (1,))
            self.delta = unset if self.delta is None else self.delta.to(weight.dtype)
        return raw

    def _tolerance(self, limits: Limits) -> float:
        return max(super()._tolerance(limits), 1e-6 if self.chart == "cayley" else 0)

    def extra_repr(self) -> str:
        return f"chart={self.chart!r}, max_radius={self.max_radius}"


class Masked(StableParametrization, WithFlags):
    """Stable coefficients that are zero wherever `mask` is False."""

    mask: Tensor
    _pattern: np.ndarray | None = None
    """The mask as it was given. `to_empty` wipes buffers, and `reset_buffers` needs it back."""

    def __init__(self, mask: Tensor, max_radius: float = 1.0, *, like: Tensor) -> None:
        super().__init__(max_radius)
        if not mask.is_meta:
            self._pattern = mask.numpy(force=True).copy()
        self.register_buffer("mask", mask.to(like.device, like.dtype).contiguous())

    @property
    def free(self) -> Tensor:
        """The mask as booleans."""
        return self.mask > 0.5

    def reset_buffers(self) -> None:
        if self._pattern is not None:
            self.mask.copy_(torch.from_numpy(self._pattern))

    def _constrain(self, raw: Tensor, limits: Limits) -> Tensor:
        return squash(raw, self.mask, limits, self.max_radius)

    def _release(self, ar: Tensor, limits: Limits) -> Tensor:
        return ar if is_zero_on_cpu(ar) else unsquash(ar, limits)

    def right_inverse(self, weight: Tensor) -> Tensor:
        self._check_assignment(weight)
        return super().right_inverse(torch.where(self.free, weight, 0))

    def extra_repr(self) -> str:
        return f"max_radius={self.max_radius}"


def by_name(
    method: str, max_radius: float, *, root: str = "cholesky", chart: str = "free"
) -> StableParametrization:
    if method == "pacf":
        return PACF(root, max_radius)  # type: ignore[arg-type]
    return VQ(chart, max_radius)  # type: ignore[arg-type]
