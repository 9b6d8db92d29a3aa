"""The parametrizations of stable coefficients."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchvarma._bijections.forward import StableMap
from torchvarma._bijections.inverse import ar_to_raw, cayley_coordinates
from torchvarma._bijections.limits import Limits
from torchvarma._bijections.radial import EARLY_KNEE, late_knee, squash, unsquash
from torchvarma._bijections.shrink import shrink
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

    def _keeps_zero(self) -> bool:
        return self.chart == "free"

    def _tolerance(self, limits: Limits) -> float:
        return max(super()._tolerance(limits), 1e-6 if self.chart == "cayley" else 0)

    def extra_repr(self) -> str:
        return f"chart={self.chart!r}, max_radius={self.max_radius}"


class Radial(StableParametrization):
    """Stable coefficients that are the raw weights themselves, until those near the boundary.

    Up to 0.998 of `max_radius` it is the identity, whatever the weight's norm. Past that, lag j is
    multiplied by f^j, for the f that bends the radius back inside. So the weight learns much as a
    free one does. The weight is `(..., p, m, m)`, or `(m, m)`.

    Where it bends, it has no derivative at a tie between two different leading eigenvalues, and
    uses a weighted mean of theirs.

    Args:
        max_radius: The weight's radius stays below this.

    Examples:
        >>> weight = torch.tensor([[0.9, 5.0], [0.0, 0.5]])
        >>> torch.equal(Radial()(weight), weight)
        True
        >>> bool(F.spectral_radius(Radial()(3 * weight)) < 1)
        True
    """

    def __init__(self, max_radius: float = 1.0) -> None:
        super().__init__(max_radius)

    def _constrain(self, raw: Tensor, limits: Limits) -> Tensor:
        return _bent(raw, None, limits, self.max_radius)

    def _release(self, ar: Tensor, limits: Limits) -> Tensor:
        return _unbent(ar, limits, self.max_radius)

    def extra_repr(self) -> str:
        return f"max_radius={self.max_radius}"


def _bent(raw: Tensor, mask: Tensor | None, limits: Limits, max_radius: float) -> Tensor:
    if max_radius != 1:
        raw = shrink(raw, raw.new_full((), 1 / max_radius))
    return squash(raw, mask, late_knee(limits), limits, max_radius)


def _unbent(ar: Tensor, limits: Limits, max_radius: float) -> Tensor:
    if is_zero_on_cpu(ar):
        return ar
    return shrink(unsquash(ar, late_knee(limits), limits), ar.new_full((), max_radius))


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
        return squash(raw, self.mask, EARLY_KNEE, limits, self.max_radius)

    def _release(self, ar: Tensor, limits: Limits) -> Tensor:
        return ar if is_zero_on_cpu(ar) else unsquash(ar, EARLY_KNEE, limits)

    def right_inverse(self, weight: Tensor) -> Tensor:
        self._check_assignment(weight)
        return super().right_inverse(torch.where(self.free, weight, 0))

    def extra_repr(self) -> str:
        return f"max_radius={self.max_radius}"


class MaskedRadial(Masked):
    """`Radial`, with zeros wherever `mask` is False."""

    def _constrain(self, raw: Tensor, limits: Limits) -> Tensor:
        return _bent(raw, self.mask, limits, self.max_radius)

    def _release(self, ar: Tensor, limits: Limits) -> Tensor:
        return _unbent(ar, limits, self.max_radius)


MAP_NAMES = ("vq", "pacf", "radial")


def by_name(
    method: str, max_radius: float, *, root: str = "cholesky", chart: str = "free"
) -> StableParametrization:
    if method == "radial":
        return Radial(max_radius)
    if method == "pacf":
        return PACF(root, max_radius)  # type: ignore[arg-type]
    return VQ(chart, max_radius)  # type: ignore[arg-type]


def masked_by_name(method: str, max_radius: float, mask: Tensor, like: Tensor) -> Masked:
    """VQ and PACF cannot hold zeros, so under their names a mask gets a radial map too."""
    return (MaskedRadial if method == "radial" else Masked)(mask, max_radius, like=like)
