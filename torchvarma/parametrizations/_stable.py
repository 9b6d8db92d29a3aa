"""The parametrizations of stable coefficients."""

from typing import Literal

import torch
from torch import Tensor

from torchvarma._bijections.forward import StableMap
from torchvarma._bijections.inverse import ar_to_raw, cayley_coordinates
from torchvarma._bijections.limits import Limits
from torchvarma._bijections.shrink import squash, unsquash
from torchvarma._checks import check_choice
from torchvarma._kernels import programs
from torchvarma.parametrizations._base import StableParametrization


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
        return programs.run(StableMap(self.root, limits, self.max_radius), raw)

    def _release(self, ar: Tensor, limits: Limits) -> Tensor:
        return ar_to_raw(ar, self.root) if ar.any() else ar

    def extra_repr(self) -> str:
        return f"root={self.root!r}, max_radius={self.max_radius}"


class VQ(StableParametrization):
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
        delta = raw.new_zeros(raw.shape[-3]) if self.delta is None else self.delta.to(raw.dtype)
        return programs.run(program, raw, delta[..., None, None])

    def _release(self, ar: Tensor, limits: Limits) -> Tensor:
        gains = ar_to_raw(ar, self.chart) if ar.any() else ar
        if self.chart == "free":
            return gains
        raw, delta = cayley_coordinates(gains.nan_to_num(0, 0, 0))
        self.delta = delta.bool()
        return torch.where(gains.isfinite(), raw, torch.nan)

    def right_inverse(self, weight: Tensor) -> Tensor:
        """Raw weights for `weight`, which is shrunk, with a warning, if out of reach."""
        before = self.delta
        try:
            raw = super().right_inverse(weight)
        except BaseException:  # such as the warning, raised as an error: the old weight stays
            self.delta = before
            raise
        if self.chart == "cayley" and self.delta is None:
            self.delta = weight.new_zeros(weight.shape[:-2] or (1,), dtype=torch.bool)
        return raw

    def _tolerance(self, limits: Limits) -> float:
        return max(super()._tolerance(limits), 1e-6 if self.chart == "cayley" else 0)

    def extra_repr(self) -> str:
        return f"chart={self.chart!r}, max_radius={self.max_radius}"


class Masked(StableParametrization):
    """Stable coefficients that are zero wherever `mask` is False."""

    mask: Tensor

    def __init__(self, mask: Tensor, max_radius: float = 1.0) -> None:
        super().__init__(max_radius)
        self.register_buffer("mask", mask.bool().clone())

    def _constrain(self, raw: Tensor, limits: Limits) -> Tensor:
        return squash(torch.where(self.mask, raw, 0), limits, self.max_radius)

    def _release(self, ar: Tensor, limits: Limits) -> Tensor:
        return unsquash(ar, limits) if ar.any() else ar

    def right_inverse(self, weight: Tensor) -> Tensor:
        self._check_assignment(weight)
        return super().right_inverse(torch.where(self.mask, weight, 0))


def by_name(
    method: str, max_radius: float, *, root: str = "cholesky", chart: str = "free"
) -> StableParametrization:
    if method == "pacf":
        return PACF(root, max_radius)  # type: ignore[arg-type]
    return VQ(chart, max_radius)  # type: ignore[arg-type]
