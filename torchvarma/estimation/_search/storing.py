"""Writes an estimate into a model, in the data's units."""

from typing import Any

import torch
from torch import Tensor

from torchvarma._bijections.limits import limits_for
from torchvarma._bijections.shrink import shrink
from torchvarma._portable import reset_buffers
from torchvarma._runtime import moved_to
from torchvarma._systems.cointegration import pack, unpack
from torchvarma.estimation._problem import Coefficients, Problem, Structure
from torchvarma.estimation._problem.restrictions import Subspace
from torchvarma.estimation._search.factors import PARTS, SIGNS, split
from torchvarma.estimation._search.units import in_units, linear_scales, split_linear
from torchvarma.models import VAR, VARMA
from torchvarma.parametrizations._units import raw_factor

_SLACK = 1e-4
"""Near the end of its range a map inverts to about 1e-6. That costs less than shrinking would."""


def _ordinary_spaces(s: Structure) -> list[Subspace | None]:
    """The user's own restrictions on `ar` and `ma`."""
    spaces = [s.ar_space if s.rank is None else None, s.ma_space]
    return [
        None if space is None else space._replace(mask=space.mask[:order])
        for space, order in zip(spaces, s.orders, strict=True)
    ]


def blank_model(structure: Structure, device: torch.device, **options: Any) -> VARMA:
    """For `write_into`, which sets every weight."""
    s = structure
    if device.type not in ("cpu", "meta"):  # initialising on a device would wait for it many times
        model = blank_model(s, torch.device("meta"), **options).to_empty(device=device)
        reset_buffers(model)
        return model
    for part, space in zip(PARTS, _ordinary_spaces(s), strict=True):
        options[f"{part}_mask"] = None if space is None else space.mask
    options |= {
        "device": device,
        "mean": s.mean,
        "trend": s.trend,
        "seasonal": s.seasonal,
        "exog_dim": s.exog_dim,
        "covariance": "diagonal" if s.diagonal else "full",
        "max_radius": s.max_radius,
        "d": s.d,
        "seasonal_order": s.season,
        "regressor_dim": s.regressor_dim,
        "cointegration_rank": s.rank,
    }
    return VARMA(s.dim, *s.orders, **options) if s.q else VAR(s.dim, s.orders[0], **options)


def _pin_fixed(lags: Tensor, space: Subspace) -> Tensor:
    """Give the entries that a restriction fixes their exact values."""
    if space.basis is None or space.offset is None:
        return lags
    fixed, values = (
        torch.from_numpy(x).reshape(space.mask.shape) for x in (~space.basis.any(1), space.offset)
    )
    return torch.where(fixed.to(lags.device), values.to(lags), lags)


def _put(target: Tensor, value: Tensor) -> None:
    target.copy_(value.reshape(target.shape).to(target.dtype))


def _write_lags(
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
    _put(raw, sign * found)
    _put(chain[1].scale, unit)
    if space is None:
        return sign * stable(found).reshape(lags.shape).to(lags)
    return lags if factor is None else shrink(lags, factor.flatten().to(scale))


def _write_cointegrated(model: VARMA, problem: Problem, at: Coefficients) -> Tensor:
    """Returns the packed lags that are now held."""
    chain = model.parametrizations.ar
    lags, tilt = unpack(at.ar, chain[0].rank)
    held = _write_lags(chain, 1, lags, problem.scale, None)
    _put(chain[0].tilt.offset, tilt)
    # A raw step then moves the relations, of levels whose size is 1, by about one innovation.
    innovation = at.cov.diagonal(dim1=1, dim2=2).mean(1).sqrt()
    _put(chain[0].tilt.scale, innovation[:, None, None].expand_as(tilt))
    _put(model.center, problem.center)
    return pack(held, tilt)


@torch.no_grad()
def write_into(model: VARMA, problem: Problem, at: Coefficients) -> Coefficients:
    """Set the model's units and weights. Returns what it now holds, standardised.

    That differs from `at` by rounding, and more where lags were beyond the map's working range.
    """
    s = problem.structure
    chains = model.parametrizations
    scale = problem.scale
    held: dict[str, Tensor] = {}
    for part, space in zip(PARTS, _ordinary_spaces(s), strict=True):
        if part == "ar" and s.rank is not None:
            held[part] = _write_cointegrated(model, problem, at)
            continue
        ordinary, seasonal = split(s, part, getattr(at, part))
        if ordinary.shape[1]:
            ordinary = _write_lags(chains[part], SIGNS[part], ordinary, scale, space)
        if seasonal.shape[1]:
            seasonal = _write_lags(chains[f"seasonal_{part}"], SIGNS[part], seasonal, scale, None)
        held[part] = torch.cat([ordinary, seasonal], 1)
    spread = at.cov.diagonal(dim1=1, dim2=2).sqrt()
    _put(chains.cov[0].scale, scale * spread)
    _put(chains.cov.original, raw_factor(at.cov / spread[:, :, None] / spread[:, None, :]))
    named = in_units(problem, at)
    for name, unit in split_linear(s, linear_scales(problem)).items():
        if name in chains:
            if name == "mean" and s.rank is not None:  # it is of changes, not of levels
                unit = scale * spread
            _put(chains[name][0].scale, unit)
            _put(chains[name][0].offset, named[name])
            chains[name].original.zero_()
    _put(model.exog_level, problem.exog_center)
    return at._replace(**held)
