"""The likelihood given the first p rows, with all earlier innovations zero."""

from dataclasses import replace

from torch.nn.functional import pad

from torchvarma._engines.interface import Engine, Likelihood, Situation, Task, noise_of
from torchvarma._engines.observations import Observations, stationary_part
from torchvarma._engines.system import System
from torchvarma._runtime import widen
from torchvarma._systems import likelihood


class Conditional(Engine):
    name = "conditional"
    has_kernel = True

    def applies(self, situation: Situation) -> bool:
        return situation.method == "conditional" and situation.missing == 0

    def evaluate(self, system: System, data: Observations, task: Task) -> Likelihood:
        x, count = stationary_part(system, data, "conditional")
        value, health = likelihood.conditional(
            x, widen(system.ar), widen(system.ma), noise_of(system), count, system.squarings
        )
        return Likelihood(value, health)


def after_rows_at_rest(system: System, data: Observations) -> tuple[System, Observations]:
    """The likelihood from rest is the one conditional on p earlier rows that lie at the mean."""
    x, count = stationary_part(system, data, "exact")
    order = system.ar.shape[-3]
    centred = System(system.ar, system.ma, system.cov, x.new_zeros(x.shape[-1]))
    padded = Observations(pad(x, (0, 0, order, 0)), count + order)
    return replace(centred, factor=system.factor), padded
