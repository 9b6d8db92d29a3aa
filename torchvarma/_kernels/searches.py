"""The search's two CPU kernels: its quasi-Newton pass, and its first guess at the curvature."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchvarma._kernels.threads import spread

Array = np.ndarray


class CompiledSearches:
    """The state of many BFGS searches, in the arrays that their kernel works on."""

    def __init__(
        self,
        start: Array,
        value: Array,
        gradient: Array,
        inverse: Array,
        goal: Array,
        rules: tuple[float, ...],
    ) -> None:
        """`rules` are the fields of the kernel's `Rules`. `inverse` is updated in place."""
        from torchvarma._kernels.cpu import quasi_newton as kernel  # Numba is imported on first use

        self._kernel = kernel
        self._rules = tuple(map(float, rules))
        self._inverses = np.ascontiguousarray(inverse)
        self._facts = np.zeros((len(start), kernel.FACTS))
        self._facts[:, kernel.VALUE] = self._facts[:, kernel.EARLIER] = value
        self._facts[:, kernel.RUNNING] = np.isfinite(value)
        self._facts[:, kernel.LENGTH] = 1
        self._facts[:, kernel.GOAL] = goal
        self._vectors = np.zeros((len(start), kernel.VECTORS, start.shape[1]))
        self._vectors[:, kernel.POINT] = start
        self._vectors[:, kernel.GRADIENT] = gradient
        self.trials: Array = np.empty(start.shape)

    def advance(self, tried: tuple[Array, Array] | None, test: bool, test_stall: bool) -> None:
        unread = (self.trials.ravel(), self.trials)
        given = [np.ascontiguousarray(each) for each in tried or unread]
        state = (self._facts, self._vectors, self._inverses)
        flags = (tried is not None, test, test_stall)
        count, size = self.trials.shape
        spread(
            self._kernel.advance,
            count,
            2 * size**2,
            *state,
            *given,
            self.trials,
            self._rules,
            *flags,
        )

    def running(self) -> Array:
        return self._facts[:, self._kernel.RUNNING].nonzero()[0]

    def results(self) -> tuple[Array, Array, Array, Array]:
        kernel = self._kernel
        facts = self._facts.T
        point = self._vectors[:, kernel.POINT]
        return point, facts[kernel.VALUE], facts[kernel.CONVERGED], facts[kernel.STEPS]

    def take(self, index: Array) -> Self:
        some = copy.copy(self)
        for name in ("_facts", "_vectors", "_inverses", "trials"):
            setattr(some, name, getattr(self, name)[index])
        return some


def weigh_in_kernel(
    blocks: Sequence[tuple[Tensor, Sequence[int]]],
    counts: Tensor,
    first: int,
    lags: Tensor,
    whiten: Tensor,
) -> Tensor:
    """`information_matrix.weigh_derivatives`, of series (models, sequences, T, c) and lags."""
    from torchvarma._kernels.cpu.information_matrix import weigh_derivatives

    columns = []
    width = 0
    for series, delays in blocks:
        columns += [(width + i, lag) for lag in delays for i in range(series.shape[-1])]
        width += series.shape[-1]
    batch = (len(whiten), counts.shape[1])
    joined = torch.cat([series.expand(*batch, -1, -1) for series, _ in blocks], -1)
    parts = (joined, counts.expand(batch), lags, whiten)
    x, lengths, taps, whitener = (each.contiguous().numpy() for each in parts)
    return torch.from_numpy(weigh_derivatives(x, lengths, first, np.array(columns), taps, whitener))
