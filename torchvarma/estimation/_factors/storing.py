"""Puts an estimate into its stated normalisation, and writes it into a model."""

import torch

from torchvarma import functional as F
from torchvarma._bijections.limits import limits_for
from torchvarma._runtime import moved_to
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.doubling import eye_like
from torchvarma._systems.idiosyncratic import as_lags
from torchvarma._terms.base import copy_into
from torchvarma._terms.lags import SIGNS
from torchvarma.estimation._factors.problem import FactorCoefficients, FactorProblem
from torchvarma.estimation._search.storing import write_lags
from torchvarma.models import FactorVARMA
from torchvarma.parametrizations._units import raw_factor


def normalised(at: FactorCoefficients) -> FactorCoefficients:
    """The same model, in the one basis of the factors that `fit_factors` states."""
    ops = TorchAlgebra(at.cov)
    stationary = F.autocovariance(at.ar, at.ma, at.cov, 0)[:, 0]
    at = at.in_basis(ops.solve_lower(ops.cholesky(stationary), eye_like(stationary)))
    rotation = torch.linalg.eigh((at.loadings.mT @ at.loadings).cpu())[1].flip(-1).to(at.cov.device)
    loadings = at.loadings @ rotation
    signs = loadings.gather(1, loadings.abs().argmax(1, keepdim=True)).sign()
    return at.in_basis((rotation * torch.where(signs == 0, 1, signs)).mT)


@torch.no_grad()
def write_factors(model: FactorVARMA, problem: FactorProblem, at: FactorCoefficients) -> None:
    """Set the model's units and weights, so that its raw weights are of order one, or zero."""
    dynamics = model.dynamics.parametrizations
    spread = at.cov.diagonal(dim1=1, dim2=2).sqrt()
    copy_into(dynamics.cov[0].scale, spread)
    copy_into(dynamics.cov.original, raw_factor(at.cov / spread[:, :, None] / spread[:, None, :]))
    for name, lags in (("ar", at.ar), ("ma", at.ma)):
        if lags.shape[1]:
            write_lags(dynamics[name], SIGNS[name], lags, torch.ones_like(spread), None)

    chains = model.parametrizations
    scale = problem.scale
    # A series with little noise fixes its loadings and its mean closely, so they take small steps.
    noise = scale * at.noise_variance[0].sqrt()
    copy_into(chains.loadings[0].scale, noise[:, None].expand(-1, problem.factors))
    copy_into(chains.loadings[0].offset, scale[:, None] * at.loadings)
    chains.loadings.original.zero_()
    copy_into(chains.noise_scale[0].scale, noise)
    chains.noise_scale.original.zero_()
    if problem.has_mean:
        copy_into(chains.mean[0].scale, noise)
        copy_into(chains.mean[0].offset, problem.center + scale * at.mean)
        chains.mean.original.zero_()
    if problem.noise_lags:
        raw = chains.noise_ar.original
        target = moved_to(as_lags(at.noise_ar[0]), raw.device)
        lags = chains.noise_ar[0].stable._enter(target, limits_for(raw.dtype), 1e-4)[0]
        copy_into(raw, lags[..., 0, 0].mT)
