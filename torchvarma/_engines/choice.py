"""The list of engines, and the one way from a system and its data to a likelihood."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import check_state_size
from torchvarma._engines import compiled, square_root
from torchvarma._engines.conditional import Conditional, after_rows_at_rest
from torchvarma._engines.interface import Engine, Likelihood, Situation, Task
from torchvarma._engines.kalman import Kalman
from torchvarma._engines.observations import Observations
from torchvarma._engines.presample import Presample
from torchvarma._engines.regression import Regression
from torchvarma._engines.system import Form, RecordedSystem, System
from torchvarma._engines.whittle import Whittle
from torchvarma._kernels.dispatch import kernels_apply
from torchvarma._runtime import peek
from torchvarma._systems.noise import is_well_conditioned, positive_product

ENGINES = (Presample(), Kalman(), Regression(), square_root.SquareRoot(), Conditional(), Whittle())


def choose(situation: Situation) -> Engine:
    """The cheapest engine that applies. Of equals, it is the one that is listed first."""
    usable = [engine for engine in ENGINES if engine.applies(situation)]
    if len(usable) == 1:
        return usable[0]
    return min(usable, key=lambda engine: engine.cost(situation))


_remembered_choice = lru_cache(maxsize=1024)(choose)


def situation_of(
    form: Form, data: Observations, task: Task, system: System | None = None
) -> Situation:
    """Without the `system`, its covariance is taken to be well conditioned."""
    extent = data.extent
    missing = None if data.has_gaps else 0
    if extent is not None and extent.most_missing:
        missing = extent.most_missing
    has_factor = system is not None and system.factor is not None
    return Situation(
        method=task.method,
        dim=form.dim,
        p=form.p,
        q=form.q,
        rows=data.y.shape[-2],
        shortest=None if extent is None else extent.shortest - sum(form.difference_lags),
        missing=missing,
        has_differences=bool(form.difference_lags),
        from_rest=task.from_rest,
        is_cpu=data.y.is_cpu,
        has_factor=has_factor,
        can_read_factor=has_factor and square_root.can_read(system, data, task.wait),  # type: ignore[arg-type]
        needs_health=task.explains and extent is None,
    )


def _with_factor_if_needed(system: System, has_gaps: bool, wait: bool) -> System:
    """Drop the factor if cov can stand in for it. If not, make cov positive definite as rounded."""
    factor = system.factor
    if factor is None:
        return system
    if is_well_conditioned(factor, wait=wait):
        return replace(system, factor=None)
    # cov itself now serves the filter for gaps, and the search for a failure's cause.
    is_used = has_gaps or torch.compiler.is_compiling() or peek(factor, wait=wait) is not None
    return replace(system, cov=positive_product(factor)) if is_used else system


def _is_finite(value: Tensor) -> bool:
    if value.dim() == 0:
        return math.isfinite(value.item())
    return bool(np.isfinite(value.numpy(force=True)).all())


def log_likelihood(
    model: System | RecordedSystem, data: Observations, task: Task, form: Form | None = None
) -> Likelihood:
    """The log-likelihood of each sequence under each model, by the engine that `choose` picks.

    It checks no values. The quickest routes just return NaN for a model outside their domain. If
    the task asks for an explanation, the work is then done again by a route that gives one.
    `form` is the model's, if the caller has it at hand.
    """
    system = None
    if isinstance(model, System):
        model = system = _with_factor_if_needed(model, data.has_gaps, task.wait)
        if task.from_rest and not data.has_gaps:
            conditional = task._replace(method="conditional", from_rest=False)
            return log_likelihood(*after_rows_at_rest(system, data), conditional)
    form = form or model.form
    check_state_size(form.dim * max(form.p, form.q + data.has_gaps))
    situation = situation_of(form, data, task, system)
    # With an extent the sizes are plain numbers, and no tracer is watching.
    engine = (choose if data.extent is None else _remembered_choice)(situation)

    value = None
    if engine.has_kernel and not situation.has_factor and kernels_apply(data.y, *model.tensors):
        value = compiled.log_likelihood(model, form, data, task, engine)
    elif system is not None:
        result = engine.evaluate(system, data, task)
        if result.health is not None:
            return result
        value = result.value
    if value is not None and (not task.explains or _is_finite(value)):
        return Likelihood(value)
    if isinstance(model, RecordedSystem):
        return log_likelihood(model.in_torch(), data, task)
    return choose(situation._replace(needs_health=True)).evaluate(model, data, task)
