"""The covariance of the innovations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchvarma._checks import check_choice
from torchvarma._engines import System
from torchvarma._runtime import widen
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.noise import CovFactor
from torchvarma._terms.base import Declared, Entry, Labels, Maps, Named, Options, Term, links_of
from torchvarma.functional._arguments import require_covariance
from torchvarma.parametrizations._base import ShapeGuard
from torchvarma.parametrizations._units import Covariance


@dataclass(frozen=True)
class InnovationCovariance(Term):
    diagonal: bool = False

    @classmethod
    def from_options(cls, options: Options) -> Self:
        form = options.get("covariance", "full")
        check_choice("covariance", form, ("full", "diagonal"))
        return cls(form == "diagonal")

    def options(self) -> dict[str, Any]:
        return {"covariance": "diagonal" if self.diagonal else "full"}

    def declared(self) -> tuple[Declared, ...]:
        return (Declared("cov", "cov", 1),)

    def add_to(self, system: System, named: Named) -> None:
        cov = named["cov"]
        if isinstance(cov, CovFactor):
            system.factor = cov.factor
            cov = cov.factor @ cov.factor.mT
        system.cov = cov

    def links(
        self, declared: Declared, zeros: Tensor, unit: Tensor, maps: Maps
    ) -> list[ShapeGuard]:
        return [Covariance(unit, self.diagonal)]

    def read(self, module: nn.Module, name: str) -> CovFactor:
        """cov's Cholesky factor, in the widest dtype.

        Forming cov squares the factor's condition number, and rounding it to float32 can leave a
        matrix that is not positive definite. So a module works from the factor.
        """
        chain = links_of(module, "cov")
        if len(chain) == 1 and isinstance(chain[0], Covariance):
            return CovFactor(chain[0].factor(chain.original))
        if "cov_factor" in module._buffers:
            return CovFactor(widen(module.get_buffer("cov_factor")))
        cov = widen(getattr(module, name))  # the user has changed its parametrization
        require_covariance(cov, wait=not cov.requires_grad)
        return CovFactor(torch.linalg.cholesky_ex((cov + cov.mT) / 2)[0])

    def reset(self, module: nn.Module, name: str, raw: Tensor) -> None:
        setattr(module, name, torch.zeros_like(raw) + eye_like(raw))

    def frozen_buffers(self, module: nn.Module) -> dict[str, Tensor]:
        """A plain cov may have been rounded to a singular matrix."""
        return {"cov_factor": self.read(module, "cov").factor}

    def entries(self, declared: Declared, row: int, labels: Labels) -> Iterator[Entry]:
        names = labels["y"]
        for column in range(row if self.diagonal else 0, row + 1):
            yield Entry(names[row], f"cov {names[column]}", "cov", (row, column))
