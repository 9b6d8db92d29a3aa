"""`initialize`: a start from the data, for any training loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchvarma._checks import check_count, check_shape
from torchvarma._padding import Lengths
from torchvarma._progress import Progress
from torchvarma._runtime import moved_to, no_autocast
from torchvarma._terms import INPUTS, stored_options
from torchvarma._terms.base import links_of
from torchvarma._warnings import StabilityWarning, warn
from torchvarma.data._table import Data, is_labelled
from torchvarma.estimation._factors.problem import FactorProblem
from torchvarma.estimation._factors.search import default_starts, find_factor_maximum
from torchvarma.estimation._factors.storing import normalised, write_factors
from torchvarma.estimation._problem import Problem
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._search.factors import PARTS, radius
from torchvarma.estimation._search.feasibility import make_feasible
from torchvarma.estimation._search.local import Budget, local_search
from torchvarma.estimation._search.multistart import find_maximum
from torchvarma.estimation._search.objective import log_likelihood
from torchvarma.estimation._search.starts import default_start
from torchvarma.estimation._search.storing import write_into
from torchvarma.models import VARMA, FactorVARMA

ModelT = TypeVar("ModelT", bound=VARMA | FactorVARMA)

_REFITS = 4
_SLIGHT_LOSS = 0.1
_TYPICAL_STEP = 0.01
_PROBES = 4
_ROUNDS = 3
_LEAST_UNIT = 2.0**-14


def _set_raw_unit(chain: torch.nn.Module, value: Callable[[], Tensor], rows: Tensor) -> None:
    """Shrink the unit of these raw lags until a step costs no more than it would on white noise.

    There, a step of h in each of k lags lowers the log-likelihood of n rows by about n k h^2 / 2.
    Persistent or collinear series are many times more sensitive, and an optimiser's steps, which do
    not shrink with the gradient, would then keep it well below the maximum.
    """
    raw = chain.get_parameter("original")
    unit = chain.get_buffer("0.raw_unit")
    allowed = (rows * raw.shape[-3:].numel() * _TYPICAL_STEP**2 / 2).reshape(unit.shape)
    generator = torch.Generator().manual_seed(0)
    signs = torch.randint(2, (_PROBES, *raw.shape[-3:]), generator=generator, device="cpu") * 2 - 1
    steps = (torch.cat([signs, -signs]) * _TYPICAL_STEP).to(raw)
    top = value()
    for _ in range(_ROUNDS):
        held = raw.clone()
        cost = torch.zeros_like(top)
        for step in steps:
            raw.copy_(held + step)
            cost += (top - value()) / len(steps)
        share = (allowed / cost.reshape(unit.shape).clamp(min=1e-30)).nan_to_num(1).clamp(max=1)
        factor = (share.log2() / 2).round().exp2().to(raw).clamp(min=_LEAST_UNIT / unit)
        raw.copy_(held / factor)
        unit.mul_(factor)
        if (factor == 1).all():
            break


def _sample_for(
    model: VARMA | FactorVARMA, y: Data, lengths: Lengths, inputs: dict[str, Data]
) -> Sample:
    """Labelled columns go in the model's order. Tensors stay on their own device."""
    pooled = not model.batch_shape
    if not is_labelled(y):
        sample = Sample.read(y, inputs, lengths, pooled=pooled)
        check_shape("y", sample.y.values, T=None, m=model.dim)
        return sample
    data = model._observe(y, lengths, **inputs)
    return Sample.read(data.table, data.inputs, pooled=pooled)


def _check_sample(model: VARMA | FactorVARMA, sample: Sample) -> None:
    for name, kind in INPUTS.items():
        given = sample.inputs[name].values.shape[-1] if name in sample.inputs else 0
        if given != model._input_width(name):
            raise ValueError(
                f"The model has {kind.stem}_dim={model._input_width(name)}, but {name} has {given} "
                f"columns. Pass {name} as for log_prob."
            )
    if sample.batch != tuple(model.batch_shape):
        raise ValueError(
            f"y has the leading axes {sample.batch}, and a model with batch_shape="
            f"{tuple(model.batch_shape)} needs those. Give each model one series."
        )
    for name, (owner, links) in _usual_links(model).items():
        if len(links_of(owner, name)) != links:
            raise ValueError(
                f"The parametrization of {name} has been changed, so no start can be written into "
                "it. Call initialize first."
            )


def _usual_links(model: VARMA | FactorVARMA) -> dict[str, tuple[torch.nn.Module, int]]:
    """For each weight, the module that holds it, and how many parametrizations it was given."""
    if isinstance(model, VARMA):
        return {each.name: (model, 1 + (each.role in PARTS)) for _, each in model._spec.free}
    own = {name: (model, 1) for name in model._own_weights()}
    return own | _usual_links(model.dynamics)


def _problem_for(model: VARMA, sample: Sample) -> Problem:
    config = model._config()
    masks = {f"restrict_{part}": config.get(f"{part}_mask") for part in ("ar", "ma")}
    options: dict[str, Any] = (
        stored_options(model._spec) | masks | {"max_radius": config["max_radius"]}
    )
    return sample.problem(sample.structure(**options))


def _write_start(model: VARMA, problem: Problem, max_iter: int) -> None:
    if not max_iter:
        write_into(model, problem, default_start(problem))
        return
    budget = Budget(max_iter, Progress("", False))
    top = find_maximum(problem, None, budget)
    held = write_into(model, problem, top.at)
    value = log_likelihood(problem, held)
    if not (top.value - value > _SLIGHT_LOSS).any():
        return
    # A narrow dtype cannot hold roots as near the circle as the search's float64 can, so they have
    # been shrunk. The other coefficients are then fitted again, under the radius that it does hold.
    structure = problem.structure
    latest = held
    best = top.at
    for _ in range(_REFITS):
        bound = max(float(radius(structure, part, getattr(latest, part)).max()) for part in PARTS)
        bounded = replace(problem, structure=replace(structure, max_radius=bound))
        refitted = local_search(bounded, make_feasible(bounded, latest), budget)
        latest = write_into(model, problem, refitted.at)
        reached = log_likelihood(problem, latest)
        best = refitted.at.where(reached > value, best)
        value = torch.fmax(reached, value)
        if not (refitted.value - reached > _SLIGHT_LOSS).any():
            break
    write_into(model, problem, best)
    loss = float((top.value - value).max())
    if loss > 1:
        warn(
            f"The best coefficients are outside the working range of this model's map in "
            f"{model._raw('cov').dtype}, so its start is {loss:.3g} lower in log-likelihood. Use "
            'float64, or parametrization="radial", or take differences.',
            StabilityWarning,
        )


def _start_varma(model: VARMA, sample: Sample, max_iter: int) -> int | Tensor:
    """Returns each model's rows."""
    problem = _problem_for(model, sample)
    _write_start(model, problem, max_iter)
    return problem.rows


def _start_factors(model: FactorVARMA, sample: Sample, max_iter: int) -> int | Tensor:
    problem = FactorProblem.of(sample, model)
    maximum = find_factor_maximum(problem, default_starts(problem), max_iter, Progress("", False))
    write_factors(model, problem, normalised(maximum.at))
    return problem.rows


def initialize(
    model: ModelT,
    y: Data,
    *,
    exog: Data = None,
    regressors: Data = None,
    lengths: Lengths = None,
    max_iter: int = 200,
) -> ModelT:
    """Start a model from the data, in place, so that an optimiser can train it. Returns the model.

    A new model is white noise of unit size, which is far from most data. This gives it the data's
    units, and coefficients from regressions and a short run of `fit`'s search. It also sets how far
    a raw step moves the lags, so that learning rates up to 0.01 suit any series.

    Args:
        model: A `VARMA` or a `FactorVARMA`. It keeps its parameters, so an optimiser may hold
            them already.
        y: As for `log_prob`. For a model with no `batch_shape`, leading axes are its sequences.
        exog: As for `log_prob`.
        regressors: As for `log_prob`.
        lengths: As for `log_prob`.
        max_iter: The most steps of the search. With 0, the start is that of the regressions.

    Raises:
        ValueError: For data that `fit` would refuse.

    Warns:
        StabilityWarning: If the model's dtype cannot hold the best coefficients.

    Examples:
        >>> y = 1000 + 50 * torch.randn(200, 2)
        >>> model = tv.initialize(tv.VARMA(2, p=1), y)
        >>> bool((model.mean - 1000).abs().max() < 20)
        True
    """
    max_iter = check_count("max_iter", max_iter)
    like = model._raw("cov")
    with torch.inference_mode(False), torch.no_grad(), no_autocast(like.device):
        sample = _sample_for(model, y, lengths, {"exog": exog, "regressors": regressors})
        _check_sample(model, sample)
        start: Any = _start_varma if isinstance(model, VARMA) else _start_factors
        rows = torch.as_tensor(start(model, sample, max_iter)).to(like.device)
        if is_labelled(y):
            model.metadata |= sample.metadata()
        inputs: dict[str, Data] = {
            name: moved_to(x.values, like.device) for name, x in sample.inputs.items()
        }

        series = sample.y._replace(values=moved_to(sample.y.values, like.device))
        if series.lengths is not None:
            series = series._replace(lengths=series.lengths.to(like.device))

        def value() -> Tensor:
            return model.log_prob(series, **inputs).sum_to_size(model.batch_shape)

        for name, (owner, _) in _usual_links(model).items():
            chain = links_of(owner, name)
            if hasattr(chain[0], "raw_unit"):
                _set_raw_unit(chain, value, rows)
    return model
