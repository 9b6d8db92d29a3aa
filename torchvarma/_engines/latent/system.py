"""A latent process and its data, as its engines take them; and what those engines give.

    x[t] = loadings f[t] + u[t]

Here x is the data less its mean, f is a VARMA process of k factors, and u is the noise of
`_systems.idiosyncratic`, with L lags. Every tensor is in the widest dtype.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._kernels.linear import stationary_covariance
from torchvarma._systems import idiosyncratic
from torchvarma._systems.doubling import companion
from torchvarma._systems.information import MarkovPrior
from torchvarma._systems.kalman import state_form

_EVENT_AXES = (3, 3, 2, 2, 2, 2)


class LatentSystem(NamedTuple):
    ar: Tensor
    ma: Tensor
    cov: Tensor
    """Symmetric to the last digit."""
    loadings: Tensor
    """(..., m, k)."""
    noise_scale: Tensor
    """(..., T, m), or (..., 1, m)."""
    noise_ar: Tensor
    """(..., L, m)."""
    from_rest: bool
    squarings: int
    """How often a transition must be squared to show that it is stable as it is stored."""

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self[:6]

    @property
    def batch(self) -> tuple[int, ...]:
        pairs = zip(self.tensors, _EVENT_AXES, strict=True)
        return broadcast_batch(*(x.shape[:-axes] for x, axes in pairs))

    @property
    def factors(self) -> int:
        return self.loadings.shape[-1]

    @property
    def noise_lags(self) -> int:
        return self.noise_ar.shape[-2]

    @property
    def state_size(self) -> int:
        """Of the factors' own state, whose first k entries are the factors."""
        return self.factors * max(self.ar.shape[-3], self.ma.shape[-3] + 1)

    def over_rows(self, first: int, stop: int) -> "LatentSystem":
        """With the noise scales of these rows. The last one stands for any rows after it."""
        scale = self.noise_scale
        if scale.shape[-2] == 1:
            return self
        rows = torch.arange(first, stop, device=scale.device).clamp(max=scale.shape[-2] - 1)
        return self._replace(noise_scale=scale[..., rows, :])

    def factor_prior(self) -> MarkovPrior:
        """Of the factors' state. Its first covariance is NaN if there is no stationary law."""
        column, loading = state_form(self.ar, self.ma)
        transition = companion(column)
        noise = loading @ self.cov @ loading.mT
        if self.from_rest:
            return MarkovPrior(transition, noise, noise)
        first_cov, stable = stationary_covariance(transition, noise, self.squarings)
        return MarkovPrior(transition, noise, _nan_unless(stable, first_cov))

    def noise_presample(self) -> Tensor | None:
        """`idiosyncratic.presample_covariance`, or None if no past reaches the sample."""
        if self.from_rest or not self.noise_lags:
            return None
        cov, stable = idiosyncratic.presample_covariance(
            self.noise_ar, self.squarings, stationary_covariance
        )
        return _nan_unless(stable, cov)

    @torch.no_grad()
    def is_stable(self) -> Tensor:
        """For each member of the batch: whether its factors and all its noise are."""
        stationary = self._replace(from_rest=False)
        stable = stationary.factor_prior().first_cov[..., 0, 0].isfinite()
        presample = stationary.noise_presample()
        return stable if presample is None else stable & presample[..., 0, 0].isfinite().all(-1)

    def taps(self, steps: int, age: Tensor | None = None) -> Tensor:
        """`idiosyncratic.whitening_taps`. By default every series begins in the first row."""
        if age is None:
            age = torch.arange(steps, device=self.cov.device)[:, None]
        return idiosyncratic.whitening_taps(
            self.noise_ar, self.noise_scale, self.noise_presample(), age
        )


def _nan_unless(stable: Tensor, cov: Tensor) -> Tensor:
    return torch.where(stable[..., None, None], cov, torch.nan)


class LatentData(NamedTuple):
    x: Tensor
    """(..., T, m), with zeros where it is not seen."""
    seen: Tensor | None
    """None if every cell is. It may lack leading axes of x, whose sequences then share work."""


class Edges(NamedTuple):
    """Whether the gaps before a series' first value, and after its last, must be modelled.

    A likelihood needs neither: such a series just starts late, or ends early.
    """

    leading: bool = False
    trailing: bool = False


class Conditioned(Protocol):
    """A latent process given its data. Engines agree, up to rounding."""

    def log_density(self) -> Tensor:
        """(...). It is not finite for a model outside the domain."""

    def row_log_densities(self) -> Tensor:
        """(..., T): that of each row, given the rows before it."""

    def factor_moments(self) -> tuple[Tensor, Tensor]:
        """The means (..., T, k) and covariances (..., T, k, k), given all rows."""

    def tail(self, rows: int) -> tuple[Tensor, Tensor]:
        """The joint mean (..., r) and covariance of the last rows' factors and the next state."""

    def smoothed_cells(self) -> tuple[Tensor, Tensor]:
        """The mean and variance (..., T, m) of each cell, given all. It needs both `Edges`."""
