"""The ordinary lags: `ar`, which is stable, and `ma`, which is invertible."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchvarma._checks import check_count
from torchvarma._engines import System
from torchvarma._systems.algebra import Value
from torchvarma._terms.base import Declared, Entry, Labels, Maps, Named, Options, StoreLags, Term
from torchvarma.parametrizations._base import ShapeGuard
from torchvarma.parametrizations._layers import Arranged
from torchvarma.parametrizations._stable import by_name, masked_by_name
from torchvarma.parametrizations._units import Similarity

SIGNS = {"ar": 1, "ma": -1}
"""What makes the lags of each role those of a stable polynomial."""


@dataclass(frozen=True)
class LagTerm(Term):
    """A term whose coefficients are the lags of stable, or invertible, polynomials."""

    def links(
        self, declared: Declared, zeros: Tensor, unit: Tensor, maps: Maps
    ) -> list[ShapeGuard]:
        stable = by_name(maps.parametrization, maps.max_radius, root=maps.root, chart=maps.chart)
        mask = maps.masks.get(declared.name)
        if mask is not None:
            stable = masked_by_name(maps.parametrization, maps.max_radius, mask, unit)
        raw_unit = torch.ones_like(zeros[..., :1, :1, :1], memory_format=torch.contiguous_format)
        return [Arranged(stable, "lags", SIGNS[declared.role], raw_unit), Similarity(unit)]

    def entries(self, declared: Declared, row: int, labels: Labels) -> Iterator[Entry]:
        prefix = declared.name.replace("_", " ")
        for lag in range(declared.size):
            for column, series in enumerate(labels["y"]):
                label = f"{prefix}{lag + 1} {series}"
                yield Entry(labels["y"][row], label, declared.name, (lag, row, column))


@dataclass(frozen=True)
class MovingAverage(LagTerm):
    order: int = 0

    @classmethod
    def from_options(cls, options: Options) -> Self:
        return cls(check_count("q", options.get("q", 0)))

    def options(self) -> dict[str, Any]:
        return {"q": self.order}

    def declared(self) -> tuple[Declared, ...]:
        return (Declared("ma", "ma", self.order),)

    def add_to(self, system: System, named: Named) -> None:
        system.ma = named["ma"]


@dataclass(frozen=True)
class Autoregression(LagTerm):
    """The term that owns `ar`. A subclass may give it unit roots, and a layout of its own.

    The further methods say how a search, which moves p matrices, stands to the model's `ar`. Here
    they are one and the same.
    """

    order: int = 0

    estimates_unit_roots: ClassVar[bool] = False
    constant_name: ClassVar[str] = "mean"
    """The name under which a summary reports the constant."""
    boundary_message: ClassVar[str | None] = None
    """What to tell of a fit whose stable part ends on the boundary, if not the usual."""

    @classmethod
    def from_options(cls, options: Options) -> Self:
        return cls(check_count("p", options["p"]))

    def options(self) -> dict[str, Any]:
        return {"p": self.order}

    def declared(self) -> tuple[Declared, ...]:
        return (Declared("ar", "ar", self.order),)

    def add_to(self, system: System, named: Named) -> None:
        system.ar = named["ar"]

    def check_restriction(self, argument: str) -> None:
        """Refuse, with the reason, to have `ar` restricted by this argument."""

    def check_wald_test(self) -> None:
        """Refuse, with the reason, to test the lags by a chi-square statistic."""

    def searched_entries(self, dim: int) -> Tensor | None:
        """A mask (p, m, m) of the entries that a search moves; None for all."""
        return None

    def from_search(self, lags: Value) -> Value:
        """The value of `ar` that `add_to` takes."""
        return lags

    def stable_part(self, lags: Tensor) -> Tensor:
        """The lags, among those searched, of the polynomial that must be stable."""
        return lags

    def with_stable_part(self, lags: Tensor, stable: Tensor) -> Tensor:
        """The inverse of `stable_part`."""
        return stable

    def penalised(self, lags: Tensor) -> Tensor:
        """(..., p, m, m): what a penalty shrinks."""
        return lags

    def unpenalised_count(self, dim: int) -> int:
        """How many of the searched numbers a penalty leaves free."""
        return 0

    def superconsistent_count(self, dim: int) -> int:
        """How many of the searched numbers are estimated at the rate T, and not its root."""
        return 0

    def reported(self, named: Named) -> Named:
        """An estimate as users see it, from the values for `add_to` and the data's "center"."""
        return named | {"mean": named["mean"] + named["center"]}

    def derived(self, module: nn.Module) -> Named:
        """What `reported` has besides the module's coefficients."""
        return {}

    def store(
        self, module: nn.Module, lags: Tensor, named: Named, spread: Tensor, write: StoreLags
    ) -> Tensor:
        """Write the searched lags into a module, and return them as it holds them.

        `named` is as for `reported`, and `spread` (models, m) has the standard deviations of the
        standardised innovations. It is called after the other coefficients have been written.
        """
        return write("ar", lags)

    def title(self) -> str:
        """What follows the number of series in a summary's title."""
        return ""

    def further_entries(self, labels: Labels) -> Iterator[Entry]:
        """The rows of a summary that belong to no one equation."""
        return iter(())
