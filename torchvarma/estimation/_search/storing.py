"""Writes an estimate into a model, in the data's units."""

from typing import Any

import torch
from torch import Tensor

from torchvarma._bijections.limits import limits_for
from torchvarma._bijections.shrink import shrink
from torchvarma._resetting import reset_buffers
from torchvarma._runtime import moved_to
from torchvarma._terms import stored_options
from torchvarma._terms.base import copy_into
from torchvarma.estimation._problem import Coefficients, Problem, Structure
from torchvarma.estimation._problem.restrictions import Subspace
from torchvarma.estimation._search.factors import PARTS, SIGNS, split
from torchvarma.estimation._search.units import as_assembled, linear_scales
from torchvarma.models import VAR, VARMA
from torchvarma.parametrizations._units import raw_factor

_SLACK = 1e-4
"""Near the end of its range a map inverts to about 1e-6. That costs less than shrinking would."""


def blank_model(structure: Structure, device: torch.device, **options: Any) -> VARMA:
    """For `write_into`, which sets every weight."""
    s = structure
    if device.type not in ("cpu", "meta"):  # initialising on a device would wait for it many times
        model = blank_model(s, torch.device("meta"), **options).to_empty(device=device)
        reset_buffers(model)
        return model
    for part, space in zip(PARTS, s.ordinary_spaces, strict=True):
        options[f"{part}_mask"] = None if space is None else space.mask
    options |= stored_options(s.spec) | {"device": device, "max_radius": s.max_radius}
    return VARMA(**options) if s.q else VAR(**options)


def _pin_fixed(lags: Tensor, space: Subspace) -> Tensor:
    """Give the entries that a restriction fixes their exact values."""
    if space.basis is None or space.offset is None:
        return lags
    fixed, values = (
        torch.from_numpy(x).reshape(space.mask.shape) for x in (~space.basis.any(1), space.offset)
    )
    return torch.where(fixed.to(lags.device), values.to(lags), lags)


def write_lags(
    chain: Any, sign: int, lags: Tensor, scale: Tensor, space: Subspace | None
) -> Tensor:
    """One factor, of series that were divided by `scale`. Returns what is now held."""
    unit = scale
    wanted = lags
    raw = chain.original
    if space is not None:  # powers of two scale without rounding, so the restriction is exact
        unit = scale.log2().round().exp2()
        in_data_units = lags * (scale[:, None, :, None] / scale[:, None, None, :])
        wanted = _pin_fixed(in_data_units, space) * (
            unit[:, None, None, :] / unit[:, None, :, None]
        )
    stable = chain[0].stable
    target = sign * moved_to(wanted.reshape(raw.shape), raw.device)
    found, factor = stable._enter(target, limits_for(raw.dtype), _SLACK if space is None else 0.0)
    copy_into(raw, sign * found)
    for unit_of_raw in chain[0].buffers(recurse=False):
        unit_of_raw.fill_(1)
    copy_into(chain[1].scale, unit)
    if space is None:
        return sign * stable(found).reshape(lags.shape).to(lags)
    return lags if factor is None else shrink(lags, factor.flatten().to(scale))


@torch.no_grad()
def write_into(model: VARMA, problem: Problem, at: Coefficients) -> Coefficients:
    """Set the model's units and weights. Returns what it now holds, standardised.

    That differs from `at` by rounding, and more where lags were beyond the map's working range.
    """
    structure = problem.structure
    chains = model.parametrizations
    scale = problem.scale
    spread = at.cov.diagonal(dim1=1, dim2=2).sqrt()
    copy_into(chains.cov[0].scale, scale * spread)
    copy_into(chains.cov.original, raw_factor(at.cov / spread[:, :, None] / spread[:, None, :]))
    named = as_assembled(problem, at)
    reported = structure.lags.reported(named)
    for name, unit in structure.spec.named_weights(linear_scales(problem)).items():
        copy_into(chains[name][0].scale, unit)
        copy_into(chains[name][0].offset, reported[name])
        chains[name].original.zero_()
    copy_into(model.exog_level, problem.exog_center)

    spaces = dict(zip(PARTS, structure.ordinary_spaces, strict=True))

    def write(name: str, lags: Tensor) -> Tensor:
        if lags.shape[1] == 0:
            return lags
        return write_lags(chains[name], SIGNS[name[-2:]], lags, scale, spaces.get(name))

    ar, seasonal_ar = split(structure, "ar", at.ar)
    ma, seasonal_ma = split(structure, "ma", at.ma)
    held_ar = [
        structure.lags.store(model, ar, named, spread, write),
        write("seasonal_ar", seasonal_ar),
    ]
    held_ma = [write("ma", ma), write("seasonal_ma", seasonal_ma)]
    return at._replace(ar=torch.cat(held_ar, 1), ma=torch.cat(held_ma, 1))
