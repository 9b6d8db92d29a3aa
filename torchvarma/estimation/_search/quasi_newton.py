"""Estimates of the inverse Hessian that learn from each step, for many searches at once."""

from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

_MEMORY = 20


class Preconditioner(Protocol):
    def solve(self, gradient: Tensor) -> Tensor:
        """The estimated inverse Hessian times each search's gradient."""

    def take(self, index: Tensor) -> Self: ...


class Curvature(Preconditioner, Protocol):
    def updated(self, step: Tensor, change: Tensor, usable: Tensor) -> Self:
        """After a step and its change of gradient, whose product is positive where `usable`."""


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def _pair(step: Tensor, change: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The change and 1 / (step . change), both zero where the pair is not to be learned from."""
    change = torch.where(usable[:, None], change, 0)
    return change, torch.where(usable, 1 / dot(step, change), 0)[:, None]


class BFGS(NamedTuple):
    inverse: Tensor
    """(searches, k, k)."""

    def solve(self, gradient: Tensor) -> Tensor:
        return (gradient.unsqueeze(1) @ self.inverse).squeeze(1)

    def take(self, index: Tensor) -> "BFGS":
        return BFGS(self.inverse[index])

    def updated(self, step: Tensor, change: Tensor, usable: Tensor) -> "BFGS":
        change, rho = _pair(step, change, usable)
        moved = self.solve(change)
        other = rho * (step * (1 + rho * dot(change, moved)[:, None]) / 2 - moved)
        return BFGS(
            self.inverse.baddbmm(torch.stack([step, other], 2), torch.stack([other, step], 1))
        )


class LimitedBFGS(NamedTuple):
    """Nocedal's (1980) two loops around a preconditioner, for vectors too long for a matrix."""

    preconditioner: Preconditioner
    history: tuple[tuple[Tensor, Tensor, Tensor], ...] = ()
    """(step, change, rho), newest first."""

    def solve(self, gradient: Tensor) -> Tensor:
        weights = []
        for step, change, rho in self.history:
            weights.append(rho * dot(step, gradient)[:, None])
            gradient = gradient - weights[-1] * change
        solved = self.preconditioner.solve(gradient)
        for (step, change, rho), weight in zip(
            reversed(self.history), reversed(weights), strict=True
        ):
            solved = solved + (weight - rho * dot(change, solved)[:, None]) * step
        return solved

    def take(self, index: Tensor) -> "LimitedBFGS":
        history = tuple((a[index], b[index], c[index]) for a, b, c in self.history)
        return LimitedBFGS(self.preconditioner.take(index), history)

    def updated(self, step: Tensor, change: Tensor, usable: Tensor) -> "LimitedBFGS":
        newest = (step, *_pair(step, change, usable))
        return self._replace(history=(newest, *self.history[: _MEMORY - 1]))
