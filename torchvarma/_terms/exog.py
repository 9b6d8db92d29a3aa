"""Exogenous inputs x, which enter the recursion as exog_coef x[t].

Before the first row they are taken to equal the buffer `exog_level`. So the series starts from its
steady response to that level, and the columns are the inputs' departures from it.
"""

from dataclasses import dataclass

from torch import Tensor

from torchvarma._engines import System
from torchvarma._systems.algebra import widened
from torchvarma._systems.polynomials import steady_response
from torchvarma._terms.base import InputTerm, Named, Rows


@dataclass(frozen=True)
class Exog(InputTerm):
    argument = "exog"
    noun = "input"
    stem = "exog"
    role = "drive"
    letter = "x"

    def buffers(self, dim: int) -> dict[str, int]:
        return {"exog_level": self.size}

    def add_to(self, system: System, named: Named) -> None:
        system.drive_weights = named["exog_coef"]
        if "exog_level" in named:  # a fit has centred its inputs, and has none
            parts = (system.ar, named["exog_coef"], named["exog_level"])
            system.mean = system.mean + steady_response(*map(widened, parts))

    def columns(self, rows: Rows) -> Tensor:
        return rows.inputs["exog"] - rows.buffers["exog_level"].unsqueeze(-2)
