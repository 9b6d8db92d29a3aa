"""Parametrizations that carry the data's units in buffers, so that raw weights stay near 1."""

import torch
from torch import Tensor

from torchvarma._runtime import no_autocast, peek, require, widen
from torchvarma._systems.algebra import Algebra, Value, algebra_of
from torchvarma._systems.noise import CovFactor
from torchvarma.functional._arguments import require_covariance, require_finite
from torchvarma.parametrizations._base import ShapeGuard
from torchvarma.parametrizations._chain import Step, as_stored

LARGEST_LOG_SCALE = 40.0


def lower_factor(raw: Value, diagonal: bool = False) -> Value:
    """A Cholesky factor from its entries below the diagonal and its diagonal's logarithm."""
    ops = algebra_of(raw)
    logs = ops.bounded(raw.diagonal(0, -2, -1), LARGEST_LOG_SCALE)
    factor = ops.diagonal_matrix(logs.exp())
    return factor if diagonal else factor + raw.tril(-1)


def raw_factor(cov: Tensor) -> Tensor:
    """The inverse of `lower_factor`, from the covariance."""
    factor = torch.linalg.cholesky_ex(cov)[0]
    return factor.tril(-1) + torch.diag_embed(factor.diagonal(dim1=-2, dim2=-1).log())


def unit_ratios(scale: Value) -> Value:
    """scale[i] / scale[j], (..., 1, m, m): what a lag of standardised series is worth."""
    return scale[..., None, :, None] / scale[..., None, None, :]


def _similar(ops: Algebra, lags: Value, scale: Value, dtype: torch.dtype) -> Value:
    """Lags that come as a tuple of factors are scaled together, and are not rounded."""
    scaled = lags * unit_ratios(scale)
    return scaled if isinstance(scaled, tuple) else as_stored(ops, scaled, dtype)


def _scaled_factor(ops: Algebra, raw: Value, scale: Value, diagonal: bool) -> CovFactor:
    return CovFactor(scale[..., None] * lower_factor(raw, diagonal))


def _affine(ops: Algebra, raw: Value, scale: Value, offset: Value, dtype: torch.dtype) -> Value:
    return as_stored(ops, offset + as_stored(ops, scale * raw, dtype), dtype)


class _InUnits(ShapeGuard):
    scale: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("scale", torch.ones_like(like))

    def reset_buffers(self) -> None:
        self.scale.fill_(1)

    def _held(self, name: str) -> Tensor:
        """A buffer, at a fifth of the cost of a module's attribute."""
        buffer = self._buffers.get(name)
        return getattr(self, name) if buffer is None else buffer


class Similarity(_InUnits):
    """D lags D^-1 with D = diag(scale), which has the same radius."""

    def _ratio(self) -> Tensor:
        return unit_ratios(widen(self.scale))

    def _step(self, raw: Tensor) -> Step:
        return Step(_similar, (self._held("scale"),), (raw.dtype,))

    def forward(self, lags: Tensor) -> Tensor:
        return (lags * self._ratio()).to(lags.dtype)

    def right_inverse(self, lags: Tensor) -> Tensor:
        self._check_assignment(lags)
        return (lags / self._ratio()).to(lags.dtype)


class Covariance(_InUnits):
    """D L L' D, with L from `lower_factor`."""

    def __init__(self, like: Tensor, diagonal: bool) -> None:
        super().__init__(like)
        self.diagonal = diagonal

    def factor(self, raw: Tensor) -> Tensor:
        """D L, in the widest dtype."""
        return self.scale.unsqueeze(-1) * lower_factor(widen(raw), self.diagonal)

    def _step(self, raw: Tensor) -> Step:
        """It gives the factor, which is what a likelihood works from."""
        return Step(_scaled_factor, (self._held("scale"),), (self.diagonal,))

    def forward(self, raw: Tensor) -> Tensor:
        with no_autocast(raw.device):
            factor = self.factor(raw)
            return (factor @ factor.mT).to(raw.dtype)

    def right_inverse(self, cov: Tensor) -> Tensor:
        self._check_assignment(cov)
        if peek(cov, wait=True) is not None:
            require_covariance(cov)
            if self.diagonal and cov.tril(-1).any():
                raise ValueError(
                    'cov must be diagonal, because the model has covariance="diagonal".'
                )
        scale = widen(self.scale)
        return (
            raw_factor(cov / scale.unsqueeze(-1) / scale.unsqueeze(-2)).to(cov.dtype).contiguous()
        )

    def extra_repr(self) -> str:
        return f"diagonal={self.diagonal}"


class Positive(_InUnits):
    """scale exp(raw), entry by entry."""

    def forward(self, raw: Tensor) -> Tensor:
        return self.scale * raw.clamp(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE).exp()

    def right_inverse(self, value: Tensor) -> Tensor:
        self._check_assignment(value)
        require((value > 0) & value.isfinite(), "The assigned scale must be positive and finite.")
        return (value / self.scale).log().to(value.dtype).contiguous()


class Affine(_InUnits):
    """offset + scale raw, entry by entry."""

    offset: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__(like)
        self.register_buffer("offset", torch.zeros_like(like))

    def reset_buffers(self) -> None:
        super().reset_buffers()
        self.offset.zero_()

    def _step(self, raw: Tensor) -> Step:
        return Step(_affine, (self._held("scale"), self._held("offset")), (raw.dtype,))

    def forward(self, raw: Tensor) -> Tensor:
        return self.offset + self.scale * raw

    def right_inverse(self, value: Tensor) -> Tensor:
        self._check_assignment(value)
        require_finite("The assigned value", value)
        return ((value - self.offset) / self.scale).to(value.dtype).contiguous()
