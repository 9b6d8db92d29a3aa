"""A stationary VARMA process as a torch distribution."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchvarma import functional as F
from torchvarma._checks import as_tensor, broadcast_batch, check_count, check_shape
from torchvarma._runtime import no_autocast, records_gradient
from torchvarma._systems.noise import positive_product
from torchvarma.functional._arguments import as_process, check_series, require_finite, result_dtype
from torchvarma.functional._filtering import draw
from torchvarma.functional._likelihood import compute
from torchvarma.functional._moments import checked_model

__all__ = ["VARMAProcess"]


class VARMAProcess(Distribution):
    """`steps` consecutive rows of a stationary Gaussian VARMA process; an event is `(steps, m)`.

    It can be the likelihood of a Pyro model as it is.

    Args:
        ar: `(..., p, m, m)`, or None.
        ma: `(..., q, m, m)`, or None.
        cov: `(..., m, m)`.
        steps: Rows in an event. With None, `log_prob` takes any number, and nothing can be drawn.
        mean: `(..., m)`.
        offset: `(..., steps, m)`, added to the mean: a regression with VARMA errors.
        validate_args: Whether invalid coefficients raise a ValueError. If not, as within Pyro's
            MCMC, their `log_prob` is -inf, so that a sampler rejects them.

    Examples:
        >>> ar, cov = 0.5 * torch.eye(2)[None], torch.eye(2)
        >>> process = tv.distributions.VARMAProcess(ar, None, cov, steps=30)
        >>> process.log_prob(process.sample((4,))).shape
        torch.Size([4])
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.independent(constraints.real, 2)
    has_rsample = True
    _factor: Tensor | None = None
    """cov's Cholesky factor in the widest dtype, if cov was made from that."""

    def __init__(
        self,
        ar: Tensor | None,
        ma: Tensor | None,
        cov: Tensor,
        steps: int | None,
        mean: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        process = as_process(ar, ma, cov, mean)
        self.ar, self.ma, self.cov, self.loc = process.tensors()
        self.steps = None if steps is None else check_count("steps", steps, 1)
        batch, event = process.batch, (self.steps or 1, self.cov.shape[-1])
        self.offset = None if offset is None else as_tensor("offset", offset, self.cov.device)
        if self.offset is not None:
            check_shape("offset", self.offset, steps=event[0], m=event[1])
            batch = broadcast_batch(coefficients=batch, offset=self.offset.shape[:-2])
        super().__init__(torch.Size(batch), torch.Size(event), validate_args)
        if self._validate_args:
            checked_model(process)
            if self.offset is not None:
                require_finite("offset", self.offset, wait=not records_gradient(self.offset))

    @classmethod
    def _from_factor(
        cls,
        ar: Tensor,
        ma: Tensor,
        factor: Tensor,
        steps: int | None,
        mean: Tensor,
        offset: Tensor | None,
    ) -> "VARMAProcess":
        """For a module's weights, which are valid by construction, and so are checked on use."""
        with no_autocast(factor.device):
            cov = (factor @ factor.mT).to(ar.dtype)
        process = cls(ar, ma, cov, steps, mean, offset=offset, validate_args=False)
        process._factor = factor
        process._validate_args = True
        return process

    def _wide_cov(self) -> Tensor:
        return self.cov if self._factor is None else positive_product(self._factor)

    def __repr__(self) -> str:
        orders = f"p={self.ar.shape[-3]}, q={self.ma.shape[-3]}"
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"VARMAProcess({orders}, {shapes})"

    def __call__(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """`rsample`, as Pyro calls it."""
        return self.rsample(sample_shape)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "VARMAProcess":
        """The same process on a larger batch."""
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(broadcast_batch(old=self.batch_shape, new=batch_shape))
        return expanded

    def _batched_loc(self) -> Tensor:
        return self.loc.expand(*self.batch_shape, -1)

    @property
    def mean(self) -> Tensor:
        """`(..., steps, m)`."""
        mean = self._batched_loc().unsqueeze(-2).expand(self._extended_shape())
        return mean if self.offset is None else mean + self.offset

    @property
    def mode(self) -> Tensor:
        """The mean."""
        return self.mean

    @property
    def variance(self) -> Tensor:
        """`(..., steps, m)`."""
        variance = F.autocovariance(self.ar, self.ma, self._wide_cov(), 0).diagonal(
            dim1=-2, dim2=-1
        )
        return variance.to(result_dtype(self.ar, self.ma, self.cov, self.loc)).expand(
            self._extended_shape()
        )

    def log_prob(
        self, value: Tensor, *, lengths: Any = None, missing: bool | None = None
    ) -> Tensor:
        """The exact log-density. The options are those of `functional.log_likelihood`."""
        value = check_series(value, "value", self.cov.device)
        check_shape("value", value, steps=self.steps, m=self.cov.shape[-1])
        # NaN in an offset must not pass for a missing cell.
        y = value if self.offset is None else value - self.offset.nan_to_num(*[torch.inf] * 3)
        parts = (self.ar, self.ma, self.cov, self._batched_loc())
        strict = self._validate_args
        found = compute(
            y, *parts, lengths, "exact", "auto", missing, strict=strict, factor=self._factor
        )
        return found.to(result_dtype(y, *parts))

    def entropy(self) -> Tensor:
        """Of a whole event."""
        return self.event_shape.numel() / 2 - self.log_prob(self.mean)

    def rsample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """A draw that gradients pass through, exact from its first row."""
        if self.steps is None:
            raise ValueError("This process has no length; build it with steps to draw from it.")
        process = as_process(self.ar, self.ma, self._wide_cov(), self._batched_loc())
        y = draw(process, self.steps, sample_shape, generator, self._factor)
        y = y.to(result_dtype(self.ar, self.ma, self.cov, self.loc))
        return y if self.offset is None else y + self.offset

    def sample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """A draw, exact from its first row."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)
