"""Turns coefficients of the standardised series into named ones in the data's units."""

import torch
from torch import Tensor

from torchvarma._seasons import effect_count
from torchvarma._systems.cointegration import Factored
from torchvarma.estimation._problem import Coefficients, Problem, Structure
from torchvarma.estimation._search.factors import PARTS, multiplied, split
from torchvarma.functional._regression import steady_response
from torchvarma.models._polynomials import error_correction

Named = dict[str, Tensor]
"""Coefficients by the names that a model gives them."""

_LINEAR = ("mean", "trend_coef", "seasonal_coef", "regressor_coef", "exog_coef")


def linear_scales(problem: Problem) -> Tensor:
    """What one standardised unit of each linear coefficient is worth, (models, m, linear)."""
    scales = [
        problem.term_scale.expand(len(problem), -1),
        problem.regressor_scale,
        problem.exog_scale,
    ]
    columns = torch.cat([scale for scale in scales if scale is not None], 1)
    return problem.scale[:, :, None] / columns[:, None, :]


def split_linear(s: Structure, linear: Tensor) -> Named:
    widths = [int(s.mean), s.trend, effect_count(s.seasonal), s.regressor_dim, s.exog_dim]
    named = dict(zip(_LINEAR, linear.split(widths, -1), strict=True))
    return named | {"mean": named["mean"].sum(-1)}


def _ratio(problem: Problem) -> Tensor:
    """What a standardised lag coefficient is worth, (models, 1, m, m)."""
    return (problem.scale[:, :, None] / problem.scale[:, None, :]).unsqueeze(1)


def _rescaled(problem: Problem, at: Coefficients) -> Named:
    """The part of `in_units` that is linear."""
    s = problem.structure
    named = split_linear(s, at.linear * linear_scales(problem))
    named["cov"] = at.cov * problem.scale[:, :, None] * problem.scale[:, None, :]
    for part in PARTS:
        named[part], named[f"seasonal_{part}"] = split(s, part, getattr(at, part) * _ratio(problem))
    if problem.regressor_center is not None:
        explained = named["regressor_coef"] @ problem.regressor_center.unsqueeze(-1)
        named["mean"] = named["mean"] - explained.squeeze(-1)
    return named


def in_units(problem: Problem, at: Coefficients) -> Named:
    """A cointegrated model also gets the fields of its `ErrorCorrection`."""
    s = problem.structure
    named = _rescaled(problem, at)
    if s.exog_dim:  # the inputs were centred
        ar = multiplied(s, at).ar * _ratio(problem)
        named["mean"] = named["mean"] - steady_response(ar, named["exog_coef"], problem.exog_center)
    if s.rank is None:
        return named | {"mean": named["mean"] + problem.center}
    stable, projector = Factored.of(at.ar, s.rank)
    factored = Factored(stable * _ratio(problem), projector * _ratio(problem)[:, 0])
    correction = error_correction(factored, s.rank, named["mean"], problem.center)
    return named | {"ar": factored.in_levels} | correction._asdict()


def change_in_units(problem: Problem, at: Coefficients, change: Coefficients) -> Named:
    """The derivative of `in_units` at `at`, along `change`."""
    s = problem.structure
    if s.rank is not None or (s.has_factors and s.exog_dim):
        step = torch.finfo(at.cov.dtype).eps ** (1 / 3)
        ahead, behind = (
            in_units(
                problem, Coefficients(*(x + size * dx for x, dx in zip(at, change, strict=True)))
            )
            for size in (step, -step)
        )
        return {name: (ahead[name] - behind[name]) / (2 * step) for name in ahead}
    moved = _rescaled(problem, change)
    if problem.structure.exog_dim:
        # The steady response r solves (I - sum A) r = B level.
        # So (I - sum A) dr = dB level + sum dA r.
        named = _rescaled(problem, at)
        level = problem.exog_center
        response = steady_response(named["ar"], named["exog_coef"], level)
        pushes = torch.cat([moved["exog_coef"], moved["ar"].sum(-3)], -1)
        moved["mean"] = moved["mean"] - steady_response(
            named["ar"], pushes, torch.cat([level, response], -1)
        )
    return moved
