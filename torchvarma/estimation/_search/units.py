"""Turns coefficients of the standardised series into named ones in the data's units."""

import torch
from torch import Tensor

from torchvarma._systems.polynomials import steady_response
from torchvarma._terms import Named, assemble
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.parametrizations._units import unit_ratios


def linear_scales(problem: Problem) -> Tensor:
    """What one standardised unit of each linear coefficient is worth, (models, m, linear)."""
    scales = [problem.term_scale.expand(len(problem), -1), problem.level_scale, problem.exog_scale]
    columns = torch.cat([scale for scale in scales if scale is not None], 1)
    return problem.scale[:, :, None] / columns[:, None, :]


def _rescaled(problem: Problem, at: Coefficients) -> Named:
    """The values for `assemble`, but for the centres of y and of the driving inputs."""
    spec = problem.structure.spec
    cov = at.cov * problem.scale[:, :, None] * problem.scale[:, None, :]
    named = spec.with_absent(spec.named(at.ar, at.ma, cov, at.linear * linear_scales(problem)))
    named["center"] = torch.zeros_like(named["mean"])
    ratios = unit_ratios(problem.scale)
    for _, (name, role, _) in spec.free:
        if role in ("ar", "ma"):
            named[name] = named[name] * ratios
        elif role == "level" and problem.level_center is not None:
            named["center"] = -(named[name] @ problem.level_center.unsqueeze(-1)).squeeze(-1)
    return named


def as_assembled(problem: Problem, at: Coefficients) -> Named:
    """The values for `assemble`, with "center" for what the standardisation took from y."""
    named = _rescaled(problem, at)
    if problem.structure.exog_dim:  # the inputs were centred
        system = assemble(problem.structure.spec, named)
        response = steady_response(system.ar, system.drive_weights, problem.exog_center)
        named["mean"] = named["mean"] - response
    return named | {"center": named["center"] + problem.center}


def _reported(problem: Problem, named: Named) -> Named:
    reported = problem.structure.lags.reported(named)
    return {name: value for name, value in reported.items() if name != "center"}


def in_units(problem: Problem, at: Coefficients) -> Named:
    """The coefficients as users see them, and any that a term derives from those."""
    return _reported(problem, as_assembled(problem, at))


def change_in_units(problem: Problem, at: Coefficients, change: Coefficients) -> Named:
    """The derivative of `in_units` at `at`, along `change`."""
    structure = problem.structure
    if structure.lags.estimates_unit_roots or (structure.has_factors and structure.exog_dim):
        step = torch.finfo(at.cov.dtype).eps ** (1 / 3)
        ahead, behind = (
            in_units(
                problem, Coefficients(*(x + size * dx for x, dx in zip(at, change, strict=True)))
            )
            for size in (step, -step)
        )
        return {name: (ahead[name] - behind[name]) / (2 * step) for name in ahead}
    moved = _reported(problem, _rescaled(problem, change))  # both are linear here
    if structure.exog_dim:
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
