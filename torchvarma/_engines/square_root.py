"""The exact likelihood from cov's factor, for a cov too ill conditioned to be formed.

`_systems.square_root` has the formula.
"""

from torchvarma._engines.interface import Engine, Likelihood, Situation, Task
from torchvarma._engines.observations import Observations, stationary_part
from torchvarma._engines.system import System
from torchvarma._runtime import is_eager, known, peek, widen
from torchvarma._systems import square_root

_LARGEST_DESIGN = 2e7
"""Numbers in the dense matrix, which has a column as long as the data for each missing cell."""


def can_read(system: System, data: Observations, wait: bool) -> bool:
    """Whether the values that set the size of the dense matrix can be read, and allow it."""
    factor = system.factor
    if factor is None or not is_eager(data.y, factor) or peek(factor, wait=wait) is None:
        return False
    is_small = data.y.isnan().sum((-2, -1)) * data.y.numel() <= _LARGEST_DESIGN
    return bool(
        known(is_small.all() & system.mean.isfinite().all() & factor.isfinite().all(), wait=wait)
    )


class SquareRoot(Engine):
    name = "square root"

    def applies(self, situation: Situation) -> bool:
        has_gaps_in_levels = situation.has_differences and situation.missing != 0
        is_stationary = not (has_gaps_in_levels or situation.from_rest)
        return situation.method == "exact" and situation.can_read_factor and is_stationary

    def cost(self, situation: Situation) -> float:
        """It is the slowest. But where it applies the others lose their digits, so it must win."""
        return -1.0

    def evaluate(self, system: System, data: Observations, task: Task) -> Likelihood:
        x, count = stationary_part(system, data, "exact")
        value, health = square_root.exact(
            x, widen(system.ar), widen(system.ma), system.factor, count, system.squarings
        )
        return Likelihood(value, health)
