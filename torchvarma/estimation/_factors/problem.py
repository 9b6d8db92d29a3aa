"""A factor model's data in standard units, and the coefficients that are sought for it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._engines.latent import LatentData, LatentSystem, condition
from torchvarma._systems.doubling import level_limit
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._problem.screening import standardised_series
from torchvarma.models import FactorVARMA

NOISE_FLOOR = 1e-6
"""The least noise variance, as a share of a series' own. Below it the gradient loses its digits."""


class FactorCoefficients(NamedTuple):
    """Of standardised series. Each leads with an axis of searches."""

    loadings: Tensor
    noise_variance: Tensor
    noise_ar: Tensor
    mean: Tensor
    ar: Tensor
    ma: Tensor
    cov: Tensor

    def take(self, index: Tensor | slice) -> "FactorCoefficients":
        return FactorCoefficients(*(part[index] for part in self))

    def in_basis(self, change: Tensor) -> "FactorCoefficients":
        """The same model, whose factors are now `change` times the old ones."""
        back = torch.linalg.inv_ex(change)[0]
        ar, ma = (change[:, None] @ lags @ back[:, None] for lags in (self.ar, self.ma))
        cov = change @ self.cov @ change.mT
        return self._replace(loadings=self.loadings @ back, ar=ar, ma=ma, cov=(cov + cov.mT) / 2)

    def system(self, from_rest: bool = False) -> LatentSystem:
        """With an axis for the sequences after that of the searches."""
        scale = self.noise_variance.sqrt()[:, None]
        parts = (self.ar, self.ma, self.cov, self.loadings, scale, self.noise_ar)
        ar, ma, cov, loadings, scale, noise_ar = (part[:, None] for part in parts)
        return LatentSystem(
            ar, ma, cov, loadings, scale, noise_ar, from_rest, level_limit(ar.dtype)
        )


class FactorProblem(NamedTuple):
    x: Tensor
    """(sequences, T, m), with zeros where it is not seen."""
    seen: Tensor | None
    center: Tensor
    scale: Tensor
    factors: int
    p: int
    q: int
    noise_lags: int
    has_mean: bool
    from_rest: bool = False

    @classmethod
    def of(cls, sample: Sample, model: FactorVARMA) -> "FactorProblem":
        """For a model of this one's sizes. Raises ValueError for data that cannot be fitted."""
        sample.transform.check_differences(sample.y, sample.names)
        y = sample.transform.apply(sample.y, sample.names).values
        y = y.reshape(-1, *y.shape[-2:])
        has_mean = model._config()["mean"]
        least = model.factors + model.noise_lags + has_mean + 1
        rows = int((~y.isnan()).any(-1).sum())
        needed = max(least, model.factors * (model.p + model.q + 1) + 2)
        if rows < needed:
            raise ValueError(
                f"y has too few rows: {rows}, where {model.factors} factors with p={model.p} and "
                f"q={model.q} need {needed}. Use fewer factors, or lower the orders."
            )
        x, center, scale = standardised_series(y, has_mean, least, sample.labels())
        seen = ~y.isnan()
        sizes = (model.factors, model.p, model.q, model.noise_lags)
        return cls(x, None if seen.all() else seen, center, scale, *sizes, has_mean)

    @property
    def dim(self) -> int:
        return self.x.shape[-1]

    @property
    def weights(self) -> Tensor:
        """1 where a cell is seen, and 0 elsewhere."""
        return torch.ones_like(self.x) if self.seen is None else self.seen.to(self.x.dtype)

    @property
    def counts(self) -> Tensor:
        """(m,): each series' observed cells."""
        return self.weights.sum((0, 1))

    @property
    def rows(self) -> int:
        """Those in which anything is observed."""
        return int(self.weights.amax(-1).sum())

    @property
    def parameter_count(self) -> int:
        """Any invertible mix of the factors gives the same model, which takes k^2 away."""
        k = self.factors
        own = self.dim * (k + 1 + self.noise_lags + self.has_mean)
        return own + (self.p + self.q) * k * k + k * (k + 1) // 2 - k * k

    def centred(self, at: FactorCoefficients) -> LatentData:
        if not self.has_mean:
            return LatentData(self.x, self.seen)
        x = self.x - at.mean[:, None, None]
        return LatentData(x if self.seen is None else x * self.seen, self.seen)

    def log_likelihood(self, at: FactorCoefficients) -> Tensor:
        """For each search. It is not finite where the lags are not stable."""
        system = at.system(self.from_rest)
        value = condition(system, self.centred(at)).log_density().sum(-1)
        if self.from_rest:  # then the likelihood itself asks for no stability
            value = torch.where(system.is_stable()[:, 0], value, torch.nan)
        return value
