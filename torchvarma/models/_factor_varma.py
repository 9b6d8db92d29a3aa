"""The factor model's methods: each reads the parameters once and calls a pure function."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchvarma._checks import FilePath, check_count
from torchvarma._engines.latent.forecasting import Summing
from torchvarma._padding import Lengths, check_lengths, fill_padding, take_rows
from torchvarma.data._table import Data
from torchvarma.distributions import FactorPosterior, LatentProcess
from torchvarma.functional import Forecast, _latent
from torchvarma.models import _files
from torchvarma.models._factor_parameters import FactorParameters
from torchvarma.models._tables import Observed


class FactorVARMA(FactorParameters):
    """A dynamic factor model, whose factors and noise are stable for any values of its parameters.

        y[t] = mean + loadings f[t] + u[t],        f a VARMA(p, q) with `ar`, `ma` and `cov`
        u[t, i] = sum_j noise_ar[j, i] u[t-1-j, i] + noise_scale[i] w[t, i]

    It is used as `VARMA` is, and costs time linear in the number of series. The methods take
    tensors, arrays and data frames, and NaN is missing. Read the coefficients as tensors, and set
    them by assignment. A new model is nearly white noise of unit size; `torchvarma.initialize`
    starts it from data.

    Args:
        dim: The number of series, m.
        factors: The number of factors, k.
        p: The factors' autoregressive lags.
        q: Their moving-average lags.
        noise_lags: The lags of each series' own noise.
        mean: Whether the mean is free; if not it is zero.
        parametrization: The map that keeps `ar` and `noise_ar` stable, and `ma` invertible.
        max_radius: All those radii stay below this.
        device: Of the parameters.
        dtype: Of the parameters.

    Attributes:
        dynamics: The factors' `VARMA`, which holds `ar`, `ma` and `cov`.
        metadata: Plain values that `save` keeps, such as the series' names.

    Examples:
        >>> model = tv.FactorVARMA(500, factors=3)
        >>> model.ar = 0.9 * torch.eye(3)[None]
        >>> y = model.sample(100)
        >>> model.posterior(y).mean.shape, model.forecast(y, 8).sample(10).shape
        (torch.Size([100, 3]), torch.Size([10, 8, 500]))
    """

    def log_prob(self, y: Data, *, lengths: Lengths = None, missing: bool | None = None) -> Tensor:
        """The exact log-likelihood of `y` `(..., T, m)`, as in `LatentProcess.log_prob`."""
        data = self._observe(y, lengths)
        observed = _latent.Observed(data.y, data.lengths, missing)
        return _latent.log_density(self._latent_model(), observed).to(self._result_dtype(data.y))

    forward = log_prob

    def posterior(self, y: Data, *, lengths: Lengths = None) -> FactorPosterior:
        """The smoothed factors: their means, their spread and joint draws, given every cell."""
        data = self._observe(y, lengths)
        posterior = _latent.posterior(self._latent_model(), _latent.Observed(data.y, data.lengths))
        return posterior if data.table is None else replace(posterior, index=data.table.dates)

    def forecast(self, y: Data, steps: int, *, lengths: Lengths = None) -> Forecast:
        """The exact distribution of the `steps` rows after `y`, or after its `lengths`."""
        steps = check_count("steps", steps, 1)
        data = self._observe(y, lengths)
        forecast = self._forecast_of(data, steps)
        if data.table is None:
            return forecast
        return replace(forecast, index=data.table.following(steps), names=data.table.names)

    def _forecast_of(
        self,
        data: Observed,
        steps: int,
        levels: Tensor | None = None,
        differenced: Tensor | None = None,
    ) -> Forecast:
        """With `levels`, which have one more row, the `differenced` series are forecast in levels.

        Each goes on from its last observed level, or is NaN if it has none.
        """
        model = self._latent_model()
        observed = _latent.Observed(data.y, data.lengths)
        if levels is None or differenced is None:
            return _latent.forecast_after(model, observed, steps)
        row = torch.arange(levels.shape[-2], device=levels.device)[:, None]
        last = torch.where(~levels.isnan() & (row <= data.ends), row, 0).amax(-2, keepdim=True)
        summing = Summing(differenced, ((data.ends - last) * differenced).squeeze(-2))
        forecast = _latent.forecast_after(model, observed, steps, summing)
        start = torch.where(differenced, take_rows(levels, last), 0)
        return replace(forecast, mean=forecast.mean + start.to(forecast.mean.dtype))

    def _for_each_row(self, smooths: bool, data: Observed) -> Forecast:
        observed = _latent.Observed(data.y, data.lengths)
        rows = _latent.in_sample(self._latent_model(), observed, smooths)
        if data.table is None:
            return rows
        return replace(rows, index=data.table.dates, names=data.table.names)

    def predict(self, y: Data, *, lengths: Lengths = None) -> Forecast:
        """Exact one-step predictions: each row's distribution given the rows before it."""
        return self._for_each_row(False, self._observe(y, lengths))

    def smooth(self, y: Data, *, lengths: Lengths = None) -> Forecast:
        """Each cell's distribution given every observed one: `.mean` fills the gaps, to `.std`."""
        return self._for_each_row(True, self._observe(y, lengths))

    def residuals(self, y: Data, *, lengths: Lengths = None, standardize: bool = True) -> Tensor:
        """One-step prediction errors, NaN where `y` is missing or padded.

        With `standardize`, each is divided by its own standard deviation. The cells of a row stay
        correlated, through the factors.
        """
        data = self._observe(y, lengths)
        rows = self._for_each_row(False, data)
        errors = fill_padding(data.y, check_lengths(data.lengths, data.y), torch.nan) - rows.mean
        return errors / rows.std if standardize else errors

    def distribution(self, steps: int) -> LatentProcess:
        """The law of `steps` consecutive rows."""
        return LatentProcess._of(self._latent_model(), check_count("steps", steps, 1))

    def sample(
        self,
        steps: int,
        sample_shape: Sequence[int] = (),
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw `(*sample_shape, steps, m)` from the stationary law; no burn-in."""
        return self.distribution(steps).sample(sample_shape, generator=generator)

    def save(self, path: FilePath) -> None:
        """Write the model for `load`, as `VARMA.save` does."""
        _files.save(self, FactorVARMA, path)
