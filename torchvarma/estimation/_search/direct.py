"""The likelihood and its gradient straight from the CPU kernel, with no autograd in between.

A search, or a sampler, asks for them thousands of times, and on a small model autograd costs many
times what the kernel does.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch

from torchvarma._kernels.backends import pack, unpack
from torchvarma._kernels.dispatch import kernels_apply
from torchvarma.estimation._problem import Coefficients, Problem, Structure

if TYPE_CHECKING:
    from torchvarma._kernels.cpu.likelihood import Series


def as_blocks(s: Structure, at: Coefficients) -> np.ndarray:
    """As the kernel takes them, which is with a mean."""
    linear = at.linear.mT
    if not s.mean:
        linear = np.concatenate([np.zeros((len(linear), 1, s.dim)), linear], 1)
    return pack(at.ar, at.ma, at.cov, linear)


def from_blocks(s: Structure, blocks: np.ndarray) -> Coefficients:
    extra = int(not s.mean)
    ar, ma, cov, linear = unpack(blocks, s.degrees[0], s.linear + extra)
    return Coefficients(ar, ma, cov, linear[:, extra:].mT)


class DirectLikelihood:
    """Of each model of a problem. Coefficients are NumPy arrays, with factors multiplied out."""

    def __init__(self, s: Structure, series: "Series", sequences: int, tolerant: bool) -> None:
        """The `source` and `lengths` of the series list each model's sequences in turn."""
        from torchvarma._kernels.cpu.likelihood import Likelihood

        self._structure = s
        self._series = series
        self._sequences = sequences
        self._tolerant = tolerant
        self._kernel = Likelihood(series, *s.degrees, exact=s.method == "exact", tolerant=tolerant)

    @staticmethod
    def applies(problem: Problem) -> bool:
        is_complete = not problem.extent.most_missing and problem.structure.method != "whittle"
        return is_complete and problem.structure.rank is None and kernels_apply(problem.y)

    @classmethod
    def build(cls, problem: Problem, *, tolerant: bool) -> "DirectLikelihood":
        from torchvarma._kernels.cpu.likelihood import Series

        s = problem.structure
        models, sequences, steps, _ = problem.y.shape
        terms = problem.terms[..., int(s.mean) :].expand(models, sequences, steps, -1)
        series = Series(
            y=problem.y.flatten(0, 1).contiguous().numpy(),
            source=np.arange(models * sequences),
            lengths=problem.lengths.numpy().ravel(),
            regressors=torch.cat([terms, problem.exog], -1).flatten(0, 1).contiguous().numpy(),
            inputs=s.exog_dim,
        )
        return cls(s, series, sequences, tolerant)

    def take(self, index: np.ndarray) -> "DirectLikelihood":
        """For these models. Their data is not copied."""
        series = self._series._replace(
            source=self._series.source.reshape(-1, self._sequences)[index].ravel(),
            lengths=self._series.lengths.reshape(-1, self._sequences)[index].ravel(),
        )
        return DirectLikelihood(self._structure, series, self._sequences, self._tolerant)

    def of_blocks(self, blocks: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """Without `gradient`, the second result has no meaning."""
        if self._sequences == 1:
            return self._kernel(blocks, gradient)[:2]
        value, slopes, _ = self._kernel(blocks.repeat(self._sequences, 0), gradient)
        if gradient:
            slopes = slopes.reshape(-1, self._sequences, *blocks.shape[1:]).sum(1)
        return value.reshape(-1, self._sequences).sum(1), slopes

    def __call__(self, at: Coefficients) -> tuple[np.ndarray, Coefficients]:
        value, slopes = self.of_blocks(as_blocks(self._structure, at), True)
        return value, from_blocks(self._structure, slopes)
