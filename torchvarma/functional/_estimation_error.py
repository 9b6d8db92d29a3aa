"""Widens a forecast for the error in the coefficients that made it.

Take a fit to n rows, with a lag coefficients and b coefficients of the mean in each equation, and
so nu = n - a - b degrees of freedom. The forecast's errors are taken to follow Student's t with nu
degrees of freedom and the scale matrix

    (n / nu) ((1 + a / n) C + G I^-1 G').

C is their covariance at known coefficients, and n / nu corrects the maximum-likelihood variance.
G is the forecast's derivative in the mean's coefficients, and I is the information about those.
Both are exact, so for a regression with white errors this is the classical prediction interval.
The factor 1 + a / n is the lags' share one step ahead (Lutkepohl 2005, section 3.5). It serves at
every step.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import check_level
from torchvarma._engines import System
from torchvarma._engines.observations import NO_COLUMNS
from torchvarma._padding import Lengths, check_lengths, fill_padding
from torchvarma.functional._estimates import Forecast
from torchvarma.functional._likelihood import LikelihoodOptions, log_density


class Evidence(NamedTuple):
    """What each model of a batch was estimated from. Coefficients are counted for one equation."""

    rows: Tensor
    lag_coefficients: Tensor
    mean_coefficients: Tensor

    @property
    def degrees_of_freedom(self) -> Tensor:
        return (self.rows - self.lag_coefficients - self.mean_coefficients).clamp(min=1)


def _variance_of_t(degrees_of_freedom: Tensor) -> Tensor:
    """nu / (nu - 2). Under three degrees of freedom it is held finite."""
    return 1 + (degrees_of_freedom - 1).clamp(max=2) / (degrees_of_freedom - 2).clamp(min=1)


@dataclass(frozen=True, eq=False)
class StudentForecast(Forecast):
    """Its errors are (gain u + loading z) / sqrt(w / nu), for chi-squared w and standard normal z.

    u is drawn from the errors' law at known coefficients.
    """

    degrees_of_freedom: Tensor = field(repr=False)
    """(..., 1, 1)."""
    gain: Tensor = field(repr=False)
    """(..., 1, 1)."""
    loading: Tensor = field(repr=False)
    """(..., steps, m, coefficients)."""

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        from scipy.special import stdtrit

        check_level(level)
        quantile = stdtrit(self.degrees_of_freedom.numpy(force=True), (1 + level) / 2)
        scale = self.std * _variance_of_t(self.degrees_of_freedom).rsqrt()
        half = torch.from_numpy(quantile).to(scale) * scale
        return self.mean - half, self.mean + half

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        from scipy.special import chdtri

        errors = self.gain * (super().sample(n, generator=generator) - self.mean)
        shape = (*errors.shape[:-2], 1)
        normal = errors.new_empty(*shape, self.loading.shape[-1], 1).normal_(generator=generator)
        errors = errors + (self.loading @ normal).squeeze(-1)
        uniform = errors.new_empty(*shape, 1).uniform_(generator=generator)
        freedom = self.degrees_of_freedom.numpy(force=True)
        mixing = torch.from_numpy(chdtri(freedom, uniform.numpy(force=True)) / freedom)
        return self.mean + errors * mixing.to(errors).rsqrt()


def mean_information(
    system: System, paths: Tensor, is_missing: Tensor, lengths: Lengths, backend: str
) -> Tensor:
    """X' S^-1 X, as (..., k, k), where S is the covariance of the observed cells.

    The gradient of the log-density at x is -S^-1 x, so this needs neither S nor its own filter.

    Args:
        system: Its lags, covariance and differences give S. Its mean is not used.
        paths: `(k, ..., T, m)`: how each coefficient moves the mean. These are the columns of X.
        is_missing: `(..., T, m)`.
        lengths: The rows that count.
        backend: For complete data.
    """
    zero = paths.new_zeros(paths.shape[-1])
    centred = System(system.ar, system.ma, system.cov, zero, system.factor, system.differences)
    gaps = bool(fill_padding(is_missing, check_lengths(lengths, is_missing), False).any())
    options = LikelihoodOptions("exact", "auto" if gaps else backend, gaps)
    with torch.inference_mode(False), torch.enable_grad():
        columns = torch.where(is_missing, 0, paths).requires_grad_()
        x = torch.where(is_missing.clone(), torch.nan, columns)
        value = log_density(centred, x, lengths, NO_COLUMNS, options)
        (gradient,) = torch.autograd.grad(value, columns, torch.ones_like(value))
    rows, weighted = (x.detach().flatten(-2).movedim(0, -2) for x in (columns, -gradient))
    return rows @ weighted.mT


def _inverse_root(information: Tensor) -> Tensor:
    """R with R R' the inverse, leaving out any combination that the data says nothing about."""
    wide = information.cpu().double().nan_to_num(0, 0, 0)
    unit = wide.diagonal(dim1=-2, dim2=-1).clamp(min=0).rsqrt().nan_to_num(0, 0, 0).unsqueeze(-1)
    values, vectors = torch.linalg.eigh(unit * wide * unit.mT)
    roots = torch.where(values > 1e-10, values, torch.inf).rsqrt()
    return (unit * vectors * roots.unsqueeze(-2)).to(information.dtype).to(information.device)


def with_estimation_error(
    known: Forecast, responses: Tensor, information: Tensor, evidence: Evidence
) -> StudentForecast:
    """The forecast of the formula above.

    Args:
        known: The normal forecast at known coefficients.
        responses: `(k, ..., steps, m)`: G.
        information: `(..., k, k)`: I.
        evidence: The counts.
    """
    rows, lags, freedom = (x[..., None, None] for x in (*evidence[:2], evidence.degrees_of_freedom))
    gain = ((rows + lags) / freedom).sqrt()
    root = _inverse_root(information) * (rows / freedom).sqrt()
    loading = responses.nan_to_num(0).movedim(0, -1) @ root.unsqueeze(-3)
    scale = gain.square().unsqueeze(-1) * known.cov + loading @ loading.mT
    cov = scale * _variance_of_t(freedom).unsqueeze(-1)
    return StudentForecast(known.mean, cov, freedom, gain, loading, _law=known._law)
