"""Whittle's likelihood, which treats the sample as periodic."""

from torchvarma._engines.interface import Engine, Likelihood, Situation, Task, noise_of
from torchvarma._engines.observations import Observations, stationary_part
from torchvarma._engines.system import System
from torchvarma._runtime import widen
from torchvarma._systems.spectrum import whittle


class Whittle(Engine):
    name = "whittle"

    def applies(self, situation: Situation) -> bool:
        return situation.method == "whittle" and situation.missing == 0

    def evaluate(self, system: System, data: Observations, task: Task) -> Likelihood:
        x, count = stationary_part(system, data, "whittle")
        value, health = whittle(
            x, widen(system.ar), widen(system.ma), noise_of(system), count, system.squarings
        )
        return Likelihood(value, health)
