"""The exact likelihood of a pure VAR as a regression on its lags, with any gaps integrated out.

`_systems.autoregression` has the formula.
"""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._engines.interface import Engine, Likelihood, Situation, Task
from torchvarma._engines.observations import Observations, stationary_part
from torchvarma._engines.system import System
from torchvarma._kernels.linear import stationary_covariance
from torchvarma._runtime import widen
from torchvarma._systems import autoregression

_OVERHEAD = 64**3
"""What its many small torch operations cost, beside one call of a kernel."""


def _call(function: Callable[..., Tensor], system: System, data: Observations) -> Tensor:
    x, count = stationary_part(system, replace(data, y=data.filled), "exact")
    lags = system.active_lags
    if lags is None:
        lags = range(1, system.ar.shape[-3] + 1)
    x = x.expand(*broadcast_batch(x.shape[:-2], system.form.batch), -1, -1)
    cov = widen(system.cov)
    cov = (cov + cov.mT) / 2
    return function(x, widen(system.ar), cov, count, lags, data.gaps, stationary_covariance)


def gap_corrections(system: System, data: Observations) -> Tensor:
    """What to add to `data.filled` so that its gaps hold their expectations."""
    return _call(autoregression.gap_corrections, system, data)


class Regression(Engine):
    name = "regression form"

    def applies(self, situation: Situation) -> bool:
        if situation.q or situation.shortest is None or situation.missing is None:
            return False
        if situation.has_factor or situation.needs_health or situation.from_rest:
            return False
        has_gaps_in_levels = situation.has_differences and situation.missing > 0
        has_lags = 0 < situation.p < situation.shortest
        return situation.method == "exact" and has_lags and not has_gaps_in_levels

    def cost(self, situation: Situation) -> float:
        """For k missing cells it gathers their couplings, and factors a matrix of order k."""
        cells = situation.missing or 0
        # Off the CPU, the filter that it competes with is made of small operations too.
        overhead = _OVERHEAD if situation.is_cpu or not cells else 0
        return overhead + 10 * cells**2 * (situation.p + 1) + cells**3 / 30

    def evaluate(self, system: System, data: Observations, task: Task) -> Likelihood:
        # The empty `ma` joins the graph, as with the other engines, so that it has a gradient.
        return Likelihood(_call(autoregression.exact, system, data) + system.ma.sum())
