"""Ordinary differences: the rest of the model describes (1 - B)^d y."""

from dataclasses import dataclass
from typing import Any, Self

from torchvarma._checks import check_count
from torchvarma._engines import System
from torchvarma._systems.integration import Difference, Differences
from torchvarma._terms.base import Named, Options, Term


@dataclass(frozen=True)
class Differencing(Term):
    order: int = 0

    @classmethod
    def from_options(cls, options: Options) -> Self:
        return cls(check_count("d", options.get("d", 0)))

    def options(self) -> dict[str, Any]:
        return {"d": self.order}

    def is_present(self) -> bool:
        return self.order > 0

    def add_to(self, system: System, named: Named) -> None:
        system.differences = Differences((Difference(1),) * self.order + system.differences.factors)
