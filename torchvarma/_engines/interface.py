"""What an engine is asked, what it goes by when it is chosen, and what it returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._engines.observations import Observations
from torchvarma._engines.system import System
from torchvarma._runtime import widen
from torchvarma._systems.likelihood import Health
from torchvarma._systems.noise import Noise


class Task(NamedTuple):
    """Which likelihood is wanted."""

    method: str = "exact"
    from_rest: bool = False
    """Whether the series was at its mean before the sample, and had had no innovations."""
    tolerant: bool = False
    """Whether an MA root may lie just outside the circle, as in `_systems.likelihood.exact`."""
    explains: bool = False
    """Whether a value that is not finite must come with the `Health` that says why."""
    wait: bool = True
    """Whether values may be read from a device."""


class Situation(NamedTuple):
    """The facts by which an engine is chosen. The host knows them all."""

    method: str
    dim: int
    p: int
    q: int
    rows: int
    shortest: int | None
    """The fewest rows of differences in a sequence. None stands for unknown."""
    missing: int | None
    """The most missing cells in a sequence. None stands for an unknown number, or for any."""
    has_differences: bool
    from_rest: bool
    is_cpu: bool
    has_factor: bool
    """Whether cov is, or may be, too ill conditioned to stand in for its factor."""
    can_read_factor: bool
    needs_health: bool
    """Whether the engine must report `Health`, since it cannot be run again after a failure."""


class Likelihood(NamedTuple):
    value: Tensor
    """One for each sequence and model, in the widest dtype."""
    health: Health | None = None
    """Where this fails, `value` has no meaning. Without it, `value` itself is not finite there."""

    def where_defined(self) -> Tensor:
        """The values, with NaN for a model outside the likelihood's domain."""
        if self.health is None:
            return self.value
        return torch.where(self.health.holds(), self.value, torch.nan)


class Engine:
    """One way to a likelihood. Engines that apply to a situation agree, up to rounding."""

    name: str
    has_kernel = False
    """Whether `compiled` evaluates the same formula, on the CPU."""

    def applies(self, situation: Situation) -> bool:
        raise NotImplementedError

    def cost(self, situation: Situation) -> float:
        """The work for one sequence, in steps of the Kalman kernel's innermost loop.

        Such a step takes about half a nanosecond, with the gradient. Work that all the engines of
        a situation share is left out. The constants were fitted to the sizes at which two engines
        took equal times in `fit`, on two CPU cores.
        """
        return 0.0

    def evaluate(self, system: System, data: Observations, task: Task) -> Likelihood:
        raise NotImplementedError


def noise_of(system: System) -> Noise:
    if system.factor is not None:
        return Noise.from_factor(system.factor)
    return Noise.from_covariance(widen(system.cov))
