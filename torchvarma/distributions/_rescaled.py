"""A Gaussian sequence with a scale for each cell."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvarma._checks import as_shape, broadcast_batch, check_shape
from torchvarma._padding import Lengths, check_lengths, fill_padding
from torchvarma.distributions._base import GaussianSequence
from torchvarma.functional._arguments import check_series


class RescaledProcess(GaussianSequence):
    """The law of offset + scale u, where u is a process of mean zero.

    `offset` and `scale` are `(..., steps, m)`. A scale that varies in time leaves no process of
    u's own kind, so this one has no coefficients, and does not forecast.
    """

    def __init__(self, process: GaussianSequence, offset: Tensor, scale: Tensor) -> None:
        self.process = process
        self.offset = offset
        self.scale = scale
        self.steps = process.steps
        self.cov = process.cov
        batch = broadcast_batch(process.batch_shape, offset.shape[:-2], scale.shape[:-2])
        super().__init__(torch.Size(batch), process.event_shape, validate_args=False)

    def __repr__(self) -> str:
        return f"RescaledProcess({self.process}, batch_shape={tuple(self.batch_shape)})"

    @property
    def mean(self) -> Tensor:
        return self.offset.expand(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        return (self.process.variance * self.scale.square()).expand(self._extended_shape())

    def log_prob(
        self, value: Tensor, *, lengths: Lengths = None, missing: bool | None = None
    ) -> Tensor:
        value = check_series(value, "value", self.offset.device)
        check_shape("value", value, steps=self.steps, m=self.event_shape[1])
        seen = fill_padding(~value.isnan(), check_lengths(lengths, value, wait=False), False)
        # NaN goes before any arithmetic, or it would reach the gradients.
        scaled = (torch.where(seen, value, 0) - self.offset) / self.scale
        scaled = torch.where(seen, scaled, torch.nan)
        density = self.process.log_prob(scaled, lengths=lengths, missing=missing)
        return density - (seen * self.scale.log()).sum((-2, -1))

    def rsample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        shape = as_shape("sample_shape", sample_shape)
        drawn = self.process.expand(self.batch_shape).rsample(shape, generator=generator)
        return self.offset + self.scale * drawn
