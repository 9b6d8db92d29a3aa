"""What a term of a model is, and what it is told when it is asked for its part."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Protocol, Self

import torch
from torch import Tensor, nn

from torchvarma._checks import check_count
from torchvarma._engines import System
from torchvarma._systems.algebra import Value
from torchvarma.data._calendar import Clock
from torchvarma.parametrizations._base import ShapeGuard
from torchvarma.parametrizations._units import Affine

if TYPE_CHECKING:
    from torchvarma._terms.spec import Spec

Role = Literal["ar", "ma", "cov", "constant", "mean", "level", "drive"]
"""What a coefficient is to the `System`. The last three are the kinds of its `Columns`."""

Named = dict[str, Value]
"""Coefficients, and a module's buffers, by the names that a `VARMA` gives them."""

Options = Mapping[str, Any]
"""Arguments of `VARMA`, by name. One that is left out has its default."""


class Declared(NamedTuple):
    """One coefficient of a term."""

    name: str
    role: Role
    size: int
    """Its lags, or its columns. With none, the model lacks it, and it reads as zeros."""

    def shape(self, dim: int) -> tuple[int, ...]:
        if self.role in ("ar", "ma"):
            return (self.size, dim, dim)
        if self.role == "cov":
            return (dim, dim)
        return (dim,) if self.role == "constant" else (dim, self.size)


class Maps(NamedTuple):
    """A module's choice of the maps that keep its lags stable."""

    parametrization: str
    max_radius: float
    root: str
    chart: str
    masks: Mapping[str, Tensor | None]


class Rows(NamedTuple):
    """The rows for which a term is asked for its columns."""

    time: Tensor
    """(..., T): the t of a trend."""
    season: Tensor
    """(..., T): the count that places each row in its cycle."""
    inputs: Mapping[str, Tensor]
    """Each (..., T, columns), by the name of its argument."""
    buffers: Mapping[str, Tensor]

    @classmethod
    def of(
        cls,
        steps: int,
        like: Tensor,
        clock: Clock | None = None,
        inputs: Mapping[str, Tensor] | None = None,
        buffers: Mapping[str, Tensor] | None = None,
    ) -> "Rows":
        """Without a clock, the rows are counted from 0."""
        if clock is None:
            time = season = torch.arange(steps, device=like.device)
        else:
            time, season = (torch.as_tensor(each, device=like.device) for each in clock)
        return cls(time, season, inputs or {}, buffers or {})


class Entry(NamedTuple):
    """One row of a summary."""

    equation: str
    label: str
    name: str
    place: tuple[int, ...]


Labels = Mapping[str, Sequence[str]]
"""The names of the columns of "y", and of each input."""

Block = tuple[Tensor, Sequence[int]]
"""A series (models, sequences, T, k), and the lags at which it enters a regression."""


class Start(NamedTuple):
    """Where a search begins, as the search lays coefficients out. It need not be stable yet."""

    ar: Tensor
    ma: Tensor
    linear: Tensor


class Guide(Protocol):
    """Standardised data with no gaps, and the regressions from which a term makes its start."""

    series: Tensor
    """(models, sequences, T, m)."""
    mean_columns: Tensor
    """They begin with the constant, if there is one."""
    level_columns: Tensor
    drive_columns: Tensor
    shortest: int
    is_conditional: bool

    def moments(self, blocks: Sequence[Block], first: int) -> Tensor:
        """X'X over the rows from `first` on."""

    def regress(
        self, x: Tensor, blocks: Sequence[Block], first: int = 0, ridge: float = 0.0
    ) -> Tensor:
        """The least-squares weights (models, m, columns) of x on the blocks."""

    def subtract_mean_columns(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals of x on the mean's columns, and their weights."""

    def ordinary_lags(self, x: Tensor, drive: Tensor, mask: Tensor | None = None) -> Start:
        """Hannan and Rissanen's start for a plain VARMA(p, q) with these inputs."""


StoreLags = Callable[[str, Tensor], Tensor]
"""Writes standardised stable lags into the chain of that name, and returns what it holds."""


@dataclass(frozen=True)
class Term:
    """One feature of a model. It holds sizes alone, so it is hashable; its methods hold the rest.

    The defaults are those of a term whose coefficient weighs known columns.
    """

    follows_time: ClassVar[bool] = False
    """Whether its columns depend on where the rows lie in time."""

    # What the model is.

    @classmethod
    def from_options(cls, options: Options) -> Self:
        """The term that these arguments ask for, with a ValueError for a bad one."""
        raise NotImplementedError

    def options(self) -> dict[str, Any]:
        """The inverse of `from_options`, as plain values for a saved config."""
        raise NotImplementedError

    def declared(self) -> tuple[Declared, ...]:
        return ()

    def is_present(self) -> bool:
        return any(each.size for each in self.declared())

    def check(self, spec: "Spec") -> None:
        """Refuse, with the reason, a model whose other terms this one cannot join."""

    # Its part in the likelihood.

    def add_to(self, system: System, named: Named) -> None:
        """Write its part into the system. The values may be symbols of a tape."""
        raise NotImplementedError

    def columns(self, rows: Rows) -> Tensor:
        """(..., T, size) in the widest dtype, if its coefficient weighs columns."""
        raise NotImplementedError

    def guard(self, system: System) -> None:
        """Make sure, in torch, that what `add_to` has formed is stable as it was rounded."""

    # Its part in a module.

    def links(
        self, declared: Declared, zeros: Tensor, unit: Tensor, maps: Maps
    ) -> list[ShapeGuard]:
        """A coefficient's parametrizations. `zeros` is shaped as it, and `unit` as the mean."""
        return [Affine(zeros)]

    def buffers(self, dim: int) -> dict[str, int]:
        """The vectors that a module keeps for it, and does not train, with their lengths."""
        return {}

    def read(self, module: nn.Module, name: str) -> Value:
        """A module's coefficient, in the form that `add_to` takes."""
        return getattr(module, name)

    def reset(self, module: nn.Module, name: str, raw: Tensor) -> None:
        setattr(module, name, torch.zeros_like(raw))

    def frozen_buffers(self, module: nn.Module) -> dict[str, Tensor]:
        """What `read` will need once the parametrizations have been removed."""
        return {}

    # Its part in a fit.

    def start(self, spec: "Spec", guide: Guide) -> Start | None:
        """The search's start, if a model with this term needs more than plain regressions."""
        return None

    def entries(self, declared: Declared, row: int, labels: Labels) -> Iterator[Entry]:
        """The rows of a summary for one coefficient, in the equation of series `row`."""
        for column, label in enumerate(self.column_labels(labels)):
            yield Entry(labels["y"][row], label, declared.name, (row, column))

    def column_labels(self, labels: Labels) -> Sequence[str]:
        raise NotImplementedError


@dataclass(frozen=True)
class InputTerm(Term):
    """A term whose columns the user passes, as an argument of each method."""

    size: int = 0

    argument: ClassVar[str]
    noun: ClassVar[str]
    """What messages call one such column."""
    stem: ClassVar[str]
    """It begins the names of the option `_dim`, the weight `_coef` and the metadata `_names`."""
    role: ClassVar[Role]
    letter: ClassVar[str]
    """Columns with no names are called by this, and a number."""

    @classmethod
    def from_options(cls, options: Options) -> Self:
        return cls(check_count(f"{cls.stem}_dim", options.get(f"{cls.stem}_dim", 0)))

    def options(self) -> dict[str, Any]:
        return {f"{self.stem}_dim": self.size}

    def declared(self) -> tuple[Declared, ...]:
        return (Declared(f"{self.stem}_coef", self.role, self.size),)

    def columns(self, rows: Rows) -> Tensor:
        return rows.inputs[self.argument]

    def column_labels(self, labels: Labels) -> Sequence[str]:
        return [f"{self.noun} {name}" for name in labels[self.argument]]


def links_of(module: nn.Module, name: str) -> Any:
    """The chain of a module's weight; an empty tuple if it is not parametrized."""
    chains = module._modules.get("parametrizations")
    return () if chains is None else chains._modules.get(name, ())


def copy_into(target: Tensor, value: Tensor) -> None:
    """Fill a module's tensor from a value that may differ in dtype, and in its batch axes."""
    target.copy_(value.reshape(target.shape).to(target.dtype))
