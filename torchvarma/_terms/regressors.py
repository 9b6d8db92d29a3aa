"""Regressors z: the rest of the model describes y - regressor_coef z.

So they are differenced along with y, by fixed differences and by estimated ones alike.
"""

from dataclasses import dataclass

from torchvarma._engines import System
from torchvarma._terms.base import InputTerm, Named


@dataclass(frozen=True)
class Regressors(InputTerm):
    argument = "regressors"
    noun = "regressor"
    stem = "regressor"
    role = "level"
    letter = "z"

    def add_to(self, system: System, named: Named) -> None:
        system.level_weights = named["regressor_coef"]
