"""The constant mean, and the weights of columns that move it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from torchvarma._engines import System
from torchvarma._systems.algebra import Value, algebra_of
from torchvarma._terms.base import Declared, Entry, Labels, Named, Options, Term


def add_mean_weights(system: System, weights: Value) -> None:
    """Append weights (..., m, columns), in the order in which the terms give their columns."""
    earlier = system.mean_weights
    system.mean_weights = (
        weights if earlier is None else algebra_of(weights).join([earlier, weights])
    )


@dataclass(frozen=True)
class Mean(Term):
    """After differences it is their mean, which is a drift."""

    is_free: bool = True

    @classmethod
    def from_options(cls, options: Options) -> Self:
        mean = options.get("mean", True)
        if isinstance(mean, Tensor) or getattr(mean, "ndim", 0) > 0 or mean not in (True, False):
            raise ValueError(f"mean must be True or False, got {mean!r}.")
        return cls(bool(mean))

    def options(self) -> dict[str, Any]:
        return {"mean": self.is_free}

    def declared(self) -> tuple[Declared, ...]:
        return (Declared("mean", "constant", int(self.is_free)),)

    def add_to(self, system: System, named: Named) -> None:
        system.mean = named["mean"]

    def entries(self, declared: Declared, row: int, labels: Labels) -> Iterator[Entry]:
        (name,) = labels["constant"]
        yield Entry(labels["y"][row], name, name, (row,))


@dataclass(frozen=True)
class PreparedColumns(Term):
    """Stands for all the terms that move the mean, once a fit has prepared their columns."""

    size: int = 0

    def declared(self) -> tuple[Declared, ...]:
        return (Declared("prepared_coef", "mean", self.size),)

    def add_to(self, system: System, named: Named) -> None:
        add_mean_weights(system, named["prepared_coef"])
