"""Estimates of the inverse Hessian that learn from each step, for many searches at once."""

from typing import NamedTuple, Protocol, Self

from torchvarma._arrays import Values, namespace

DAMPING = 1.0
"""Added to a first estimate's diagonal, for the directions in which the likelihood is flat."""
ROUNDING = 1e4
"""That diagonal is also raised, as a share of itself, by this many times the dtype's precision."""
_MEMORY = 40


class Preconditioner(Protocol):
    def solve(self, gradient: Values) -> Values:
        """The estimated inverse Hessian times each search's gradient."""

    def take(self, index: Values) -> Self: ...


class Curvature(Preconditioner, Protocol):
    def updated(self, step: Values, change: Values, usable: Values) -> Self:
        """After a step and its change of gradient, whose product is positive where `usable`."""


def dot(a: Values, b: Values) -> Values:
    return (a * b).sum(-1)


def _pair(step: Values, change: Values, usable: Values) -> tuple[Values, Values]:
    """The change and 1 / (step . change), both zero where the pair is not to be learned from."""
    where = namespace(step).where
    change = where(usable[:, None], change, 0)
    return change, where(usable, 1 / dot(step, change), 0)[:, None]


class BFGS(NamedTuple):
    inverse: Values
    """(searches, k, k). It is updated in place."""

    def solve(self, gradient: Values) -> Values:
        return (gradient[:, None] @ self.inverse)[:, 0]

    def take(self, index: Values) -> "BFGS":
        return BFGS(self.inverse[index])

    def updated(self, step: Values, change: Values, usable: Values) -> "BFGS":
        change, rho = _pair(step, change, usable)
        moved = self.solve(change)
        other = rho * (step * (1 + rho * dot(change, moved)[:, None]) / 2 - moved)
        pair = namespace(step).concatenate([step[:, None], other[:, None], step[:, None]], 1)
        inverse = self.inverse
        inverse += pair[:, :2].mT @ pair[:, 1:]
        return self


class LimitedBFGS(NamedTuple):
    """Nocedal's (1980) two loops around a preconditioner, for vectors too long for a matrix."""

    preconditioner: Preconditioner
    history: tuple[tuple[Values, Values, Values], ...] = ()
    """(step, change, rho), newest first."""
    scale: Values = 1.0
    """Of the preconditioner, so that it agrees with the newest pair (Shanno and Phua 1978)."""

    def solve(self, gradient: Values) -> Values:
        weights = []
        for step, change, rho in self.history:
            weights.append(rho * dot(step, gradient)[:, None])
            gradient = gradient - weights[-1] * change
        solved = self.scale * self.preconditioner.solve(gradient)
        for (step, change, rho), weight in zip(
            reversed(self.history), reversed(weights), strict=True
        ):
            solved = solved + (weight - rho * dot(change, solved)[:, None]) * step
        return solved

    def take(self, index: Values) -> "LimitedBFGS":
        history = tuple((a[index], b[index], c[index]) for a, b, c in self.history)
        scale = self.scale[index] if history else self.scale
        return LimitedBFGS(self.preconditioner.take(index), history, scale)

    def updated(self, step: Values, change: Values, usable: Values) -> "LimitedBFGS":
        change, rho = _pair(step, change, usable)
        expected = rho * dot(change, self.preconditioner.solve(change))[:, None]
        scale = namespace(step).where(usable[:, None], 1 / expected, self.scale)
        history = ((step, change, rho), *self.history[: _MEMORY - 1])
        return LimitedBFGS(self.preconditioner, history, scale)
