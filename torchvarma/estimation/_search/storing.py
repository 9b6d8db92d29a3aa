"""Turns coefficients of the standardised series into a model in the data's units."""

from typing import Any

import torch
from torch import Tensor

from torchvarma._bijections.limits import limits_for
from torchvarma._bijections.shrink import shrink
from torchvarma._portable import reset_buffers
from torchvarma._runtime import moved_to
from torchvarma.estimation._problem import Coefficients, Problem, Structure
from torchvarma.estimation._problem.restrictions import Subspace
from torchvarma.functional._regression import steady_response
from torchvarma.models import VAR, VARMA
from torchvarma.parametrizations._units import raw_factor

_SLACK = 1e-4
"""Near the end of its range a map inverts to about 1e-6. That costs less than shrinking would."""


def linear_scales(problem: Problem) -> Tensor:
    """What one standardised unit of each linear coefficient is worth, (models, m, linear)."""
    regressors = torch.cat([problem.term_scale.expand(len(problem), -1), problem.exog_scale], 1)
    return problem.scale[:, :, None] / regressors[:, None, :]


def split_linear(structure: Structure, linear: Tensor) -> dict[str, Tensor]:
    widths = [structure.mean, structure.trend, max(structure.seasonal - 1, 0), structure.exog_dim]
    mean, *others = linear.split([int(width) for width in widths], -1)
    return {
        "mean": mean.sum(-1),
        **dict(zip(("trend_coef", "seasonal_coef", "exog_coef"), others, strict=True)),
    }


def _rescaled(problem: Problem, at: Coefficients) -> dict[str, Tensor]:
    rows, columns = problem.scale[:, :, None], problem.scale[:, None, :]
    ratio = (rows / columns).unsqueeze(1)
    named = {"ar": at.ar * ratio, "ma": at.ma * ratio, "cov": at.cov * rows * columns}
    return named | split_linear(problem.structure, at.linear * linear_scales(problem))


def in_units(problem: Problem, at: Coefficients) -> dict[str, Tensor]:
    """The model's coefficients by name."""
    named = _rescaled(problem, at)
    named["mean"] = named["mean"] + problem.center
    if problem.structure.exog_dim:  # the inputs were centred
        named["mean"] = named["mean"] - steady_response(
            named["ar"], named["exog_coef"], problem.exog_center
        )
    return named


def change_in_units(problem: Problem, at: Coefficients, change: Coefficients) -> dict[str, Tensor]:
    """The derivative of `in_units` at `at`, along `change`."""
    moved = _rescaled(problem, change)
    if problem.structure.exog_dim:
        # The steady response r solves (I - sum A) r = B level.
        # So (I - sum A) dr = dB level + sum dA r.
        named, level = _rescaled(problem, at), problem.exog_center
        response = steady_response(named["ar"], named["exog_coef"], level)
        pushes = torch.cat([moved["exog_coef"], moved["ar"].sum(-3)], -1)
        moved["mean"] = moved["mean"] - steady_response(
            named["ar"], pushes, torch.cat([level, response], -1)
        )
    return moved


def blank_model(structure: Structure, device: torch.device, **options: Any) -> VARMA:
    """For `write_into`, which sets every weight."""
    s = structure
    if device.type not in ("cpu", "meta"):  # initialising on a device would wait for it many times
        model = blank_model(s, torch.device("meta"), **options).to_empty(device=device)
        reset_buffers(model)
        return model
    options["device"] = device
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

    That differs from `at` by rounding, and more where lags were beyond the map's working range.
    """
    s, chains, scale = problem.structure, model.parametrizations, problem.scale
    named, held = in_units(problem, at), at

    def put(target: Tensor, value: Tensor) -> None:
        target.copy_(value.reshape(target.shape).to(target.dtype))

    for index, (name, (order, sign, space)) in enumerate(zip(("ar", "ma"), s.parts, strict=True)):
        if not order:
            continue
        unit, lags, raw = scale, at[index], chains[name].original
        if space is not None:  # powers of two scale without rounding, so the restriction is exact
            unit = scale.log2().round().exp2()
            lags = _pin_fixed(named[name], space) * (
                unit[:, None, None, :] / unit[:, None, :, None]
            )
        stable, limits = chains[name][0].stable, limits_for(raw.dtype)
        target = sign * moved_to(lags.reshape(raw.shape), raw.device)
        found, factor = stable._enter(target, limits, _SLACK if space is None else 0.0)
        put(raw, sign * found)
        put(chains[name][1].scale, unit)
        if space is None:
            held = held._replace(**{name: sign * stable(found).reshape(lags.shape).to(lags)})
        elif factor is not None:
            held = held._replace(**{name: shrink(at[index], factor.flatten().to(scale))})
    cov = at.cov
    spread = cov.diagonal(dim1=1, dim2=2).sqrt()
    put(chains.cov[0].scale, scale * spread)
    put(chains.cov.original, raw_factor(cov / spread[:, :, None] / spread[:, None, :]))
    for name, unit in split_linear(s, linear_scales(problem)).items():
        if name in chains:
            put(chains[name][0].scale, unit)
            put(chains[name][0].offset, named[name])
            chains[name].original.zero_()
    put(model.exog_level, problem.exog_center)
    return held
