"""Turns coefficients of the standardised series into a model in the data's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvarma._bijections.limits import limits_for
from torchvarma.estimation._problem.restrictions import Subspace
from torchvarma.estimation._problem.structure import Array, Coefficients, Problem, Structure
from torchvarma.estimation._search.objective import to_device
from torchvarma.functional._regression import steady_response
from torchvarma.models import VAR, VARMA
from torchvarma.parametrizations._units import raw_factor


def linear_scales(problem: Problem, models: Array) -> Tensor:
    """What one standardised unit of each linear coefficient is worth, (models, m, linear)."""
    terms = np.broadcast_to(problem.term_scale, (len(models), problem.structure.terms))
    regressors = np.concatenate([terms, problem.exog_scale[models]], 1)
    return to_device(problem, problem.scale[models, :, None] / regressors[:, None, :])


def split_linear(structure: Structure, linear: Tensor) -> dict[str, Tensor]:
    widths = [structure.mean, structure.trend, max(structure.seasonal - 1, 0), structure.exog_dim]
    mean, *others = linear.split([int(width) for width in widths], -1)
    return {
        "mean": mean.sum(-1),
        **dict(zip(("trend_coef", "seasonal_coef", "exog_coef"), others, strict=True)),
    }


def in_units(problem: Problem, models: Array, parts: Sequence[Tensor]) -> dict[str, Tensor]:
    """The model's coefficients by name, from `Coefficients` as tensors. Differentiable."""
    ar, ma, cov, linear = parts
    scale = to_device(problem, problem.scale[models])
    ratio = (scale[:, :, None] / scale[:, None, :]).unsqueeze(1)
    named = {"ar": ar * ratio, "ma": ma * ratio, "cov": cov * scale[:, :, None] * scale[:, None, :]}
    named |= split_linear(problem.structure, linear * linear_scales(problem, models))
    named["mean"] = named["mean"] + to_device(problem, problem.center[models])
    if problem.structure.exog_dim:  # the inputs were centred
        level = to_device(problem, problem.exog_center[models])
        named["mean"] = named["mean"] - steady_response(named["ar"], named["exog_coef"], level)
    return named


def blank_model(structure: Structure, **options: Any) -> VARMA:
    s = structure
    masks = {
        f"{name}_mask": None if x is None else x.mask
        for name, x in (("ar", s.ar_space), ("ma", s.ma_space))
    }
    options |= masks | {
        "mean": s.mean,
        "trend": s.trend,
        "seasonal": s.seasonal,
        "exog_dim": s.exog_dim,
    }
    options |= {"covariance": "diagonal" if s.diagonal else "full", "max_radius": s.max_radius}
    return VARMA(s.dim, s.p, s.q, **options) if s.q else VAR(s.dim, s.p, **options)


def _pin_fixed(lags: Tensor, space: Subspace) -> Tensor:
    """Give the entries that a restriction fixes their exact values."""
    if space.basis is None or space.offset is None:
        return lags
    fixed, values = (
        torch.from_numpy(x).reshape(space.mask.shape) for x in (~space.basis.any(1), space.offset)
    )
    return torch.where(fixed.to(lags.device), values.to(lags), lags)


@torch.no_grad()
def write_into(model: VARMA, problem: Problem, at: Coefficients) -> Coefficients:
    """Set the model's units and weights. Returns what it now holds, standardised.

    That differs from `at` where lags were beyond the map's working range, and had to be shrunk.
    """
    s, chains, models = problem.structure, model.parametrizations, np.arange(len(at.cov))
    named = in_units(problem, models, [to_device(problem, part) for part in at])
    scale, held = to_device(problem, problem.scale), list(at)

    def put(target: Tensor, value: Tensor) -> None:
        target.copy_(value.reshape(target.shape))

    for index, (name, (order, sign, space)) in enumerate(zip(("ar", "ma"), s.parts, strict=True)):
        if not order:
            continue
        unit, lags, raw = scale, to_device(problem, at[index]), chains[name].original
        if space is not None:  # powers of two scale without rounding, so the restriction is exact
            unit = scale.log2().round().exp2()
            lags = _pin_fixed(named[name], space) * (
                unit[:, None, None, :] / unit[:, None, :, None]
            )
        stable = chains[name][0].stable
        found, factor = stable._enter(
            sign * lags.reshape(raw.shape).to(raw.device), limits_for(raw.dtype)
        )
        put(raw, sign * found)
        put(chains[name][1].scale, unit)
        if factor is not None:
            powers = factor.reshape(-1, 1).numpy(force=True) ** np.arange(1, order + 1)
            held[index] = at[index] * powers[..., None, None]
    cov = to_device(problem, at.cov)
    spread = cov.diagonal(dim1=1, dim2=2).sqrt()
    put(chains.cov[0].scale, scale * spread)
    put(chains.cov.original, raw_factor(cov / spread[:, :, None] / spread[:, None, :]))
    for name, unit in split_linear(s, linear_scales(problem, models)).items():
        if name in chains:
            put(chains[name][0].scale, unit)
            put(chains[name][0].offset, named[name])
            chains[name].original.zero_()
    put(model.exog_level, to_device(problem, problem.exog_center))
    return Coefficients(*held)
