"""The likelihood and its gradient straight from the CPU kernel, with no autograd in between.

A search, or a sampler, asks for them thousands of times, and on a small model autograd costs many
times what the kernel does.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from torchvarma._kernels.backends import pack, unpack
from torchvarma._kernels.dispatch import kernels_apply
from torchvarma.estimation._problem import Coefficients, Problem, Structure

if TYPE_CHECKING:
    from torchvarma._kernels.cpu.likelihood import Likelihood, Series

_MOST_KERNEL_TERMS = 24
"""The kernel copies its terms into lanes at each call, which past this costs more than it saves."""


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


class _TermsOutside(NamedTuple):
    """The kernel on y less its trend and seasons, which are one matrix product for all models.

    With x = y - terms @ coefs, the gradient in the coefs is -terms' times that in x.
    """

    series: "Series"
    terms: np.ndarray
    """(T, terms)."""
    kernel_of: Callable[["Series"], "Likelihood"]
    first_row: int
    """Of the terms' coefficients in a block."""

    def __call__(self, blocks: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(self.first_row, self.first_row + self.terms.shape[1])
        source = self.series.source
        x = self.series.y[source] - np.tensordot(blocks[:, rows], self.terms, (1, 1)).swapaxes(1, 2)
        own = self.series._replace(
            y=np.ascontiguousarray(x),
            source=np.arange(len(x)),
            regressors=self.series.regressors[source],
        )
        found = self.kernel_of(own)(np.delete(blocks, rows, 1), gradient, gradient)
        if not gradient:
            return found.value, blocks
        by_terms = -np.tensordot(found.data_gradient, self.terms, (1, 0)).swapaxes(1, 2)
        before, after = np.split(found.gradient, [self.first_row], 1)
        return found.value, np.concatenate([before, by_terms, after], 1)


class DirectLikelihood:
    """Of each model of a problem. Coefficients are NumPy arrays, with factors multiplied out."""

    def __init__(
        self,
        s: Structure,
        series: "Series",
        sequences: int,
        tolerant: bool,
        terms: np.ndarray | None,
    ) -> None:
        """The `source` and `lengths` of the series list each model's sequences in turn.

        `terms` are those that are not among the series' regressors.
        """
        from torchvarma._kernels.cpu.likelihood import Likelihood

        self._structure = s
        self._series = series
        self._sequences = sequences
        self._tolerant = tolerant
        self._terms = terms
        p, q = s.degrees
        kernel_of = partial(Likelihood, p=p, q=q, exact=s.method == "exact", tolerant=tolerant)
        self._kernel = (
            kernel_of(series)
            if terms is None
            else _TermsOutside(series, terms, kernel_of, first_row=(p + q + 1) * s.dim + 1)
        )

    @staticmethod
    def applies(problem: Problem) -> bool:
        is_complete = not problem.extent.most_missing and problem.structure.method != "whittle"
        return is_complete and problem.structure.rank is None and kernels_apply(problem.y)

    @classmethod
    def build(cls, problem: Problem, *, tolerant: bool) -> "DirectLikelihood":
        from torchvarma._kernels.cpu.likelihood import Series

        s = problem.structure
        models, sequences, steps, _ = problem.y.shape
        terms = problem.terms[..., int(s.mean) :]
        outside = None
        if terms.dim() == 2 and terms.shape[1] > _MOST_KERNEL_TERMS:
            outside = terms.contiguous().numpy()
            terms = terms[:, :0]
        terms = terms.expand(models, sequences, steps, -1)
        series = Series(
            y=problem.y.flatten(0, 1).contiguous().numpy(),
            source=np.arange(models * sequences),
            lengths=problem.lengths.numpy().ravel(),
            regressors=torch.cat([terms, problem.exog], -1).flatten(0, 1).contiguous().numpy(),
            inputs=s.exog_dim,
        )
        return cls(s, series, sequences, tolerant, outside)

    def take(self, index: np.ndarray) -> "DirectLikelihood":
        """For these models. Their data is not copied."""
        series = self._series._replace(
            source=self._series.source.reshape(-1, self._sequences)[index].ravel(),
            lengths=self._series.lengths.reshape(-1, self._sequences)[index].ravel(),
        )
        return DirectLikelihood(
            self._structure, series, self._sequences, self._tolerant, self._terms
        )

    def of_blocks(self, blocks: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """Without `gradient`, the second result has no meaning."""
        if self._sequences == 1:
            return self._kernel(blocks, gradient)[:2]
        value, slopes = self._kernel(blocks.repeat(self._sequences, 0), gradient)[:2]
        if gradient:
            slopes = slopes.reshape(-1, self._sequences, *blocks.shape[1:]).sum(1)
        return value.reshape(-1, self._sequences).sum(1), slopes

    def __call__(self, at: Coefficients) -> tuple[np.ndarray, Coefficients]:
        value, slopes = self.of_blocks(as_blocks(self._structure, at), True)
        return value, from_blocks(self._structure, slopes)
