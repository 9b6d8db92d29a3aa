"""The exact likelihood of complete data, with the state before the sample integrated out.

`_systems.likelihood` has the formula.
"""

from torchvarma._engines.interface import Engine, Likelihood, Situation, Task, noise_of
from torchvarma._engines.observations import Observations, stationary_part
from torchvarma._engines.system import System
from torchvarma._runtime import widen
from torchvarma._systems import likelihood


class Presample(Engine):
    name = "presample"
    has_kernel = True

    def applies(self, situation: Situation) -> bool:
        return situation.method == "exact" and situation.missing == 0

    def cost(self, situation: Situation) -> float:
        """It couples the presample state to the data, by dense matrices of that order."""
        return (situation.dim * max(situation.p, situation.q)) ** 3

    def evaluate(self, system: System, data: Observations, task: Task) -> Likelihood:
        x, count = stationary_part(system, data, "exact")
        value, health = likelihood.exact(
            x,
            widen(system.ar),
            widen(system.ma),
            noise_of(system),
            count,
            system.squarings,
            tolerant=task.tolerant,
        )
        return Likelihood(value, health)
