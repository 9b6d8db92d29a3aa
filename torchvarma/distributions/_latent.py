"""A few stable factors, seen through many noisy series, as a torch distribution."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvarma._checks import as_shape, check_choice, check_count, check_shape
from torchvarma._padding import Lengths
from torchvarma._runtime import records_gradient
from torchvarma.distributions._base import GaussianSequence, Start
from torchvarma.functional import Forecast, _latent
from torchvarma.functional._arguments import check_series
from torchvarma.functional._factor_estimates import FactorPosterior
from torchvarma.functional._latent_arguments import (
    LatentModel,
    as_latent_model,
    require_valid_model,
)


class LatentProcess(GaussianSequence):
    """`steps` rows of m series that k stable factors drive; an event is `(steps, m)`.

        y[t] = mean[t] + loadings f[t] + u[t],        f a VARMA(ar, ma, cov) process
        u[t, i] = sum_j noise_ar[j, i] u[t-1-j, i] + noise_scale[t, i] w[t, i]

    w is standard normal. Every argument may come from a network, and has gradients. With white
    noise, time and memory are linear in the series and in the rows, with or without gaps.

    Args:
        ar: `(..., p, k, k)`, or None.
        ma: `(..., q, k, k)`, or None.
        cov: `(..., k, k)`.
        loadings: `(..., m, k)`.
        noise_scale: Positive. It broadcasts to `(..., steps, m)`.
        steps: Rows in an event. With None, the methods take any number, and nothing can be drawn.
        mean: It broadcasts likewise, and is zero if None.
        noise_ar: `(..., lags, m)`, stable for each series; or None for white noise.
        start: `"stationary"` draws the past from the process's own law, with the first row's
            `noise_scale`. With `"rest"` the factors and the noise have no past.
        validate_args: Whether invalid coefficients raise a ValueError. If not, their `log_prob`
            is -inf, so that a sampler rejects them; but from rest, lags need not be stable.

    Examples:
        >>> ar, cov, loadings = 0.9 * torch.eye(2)[None], torch.eye(2), torch.randn(300, 2)
        >>> law = tv.distributions.LatentProcess(ar, None, cov, loadings, 0.5, steps=40)
        >>> y = law.sample()
        >>> law.log_prob(y).shape, law.posterior(y).rsample((5,)).shape
        (torch.Size([]), torch.Size([5, 40, 2]))
    """

    def __init__(
        self,
        ar: Tensor | None,
        ma: Tensor | None,
        cov: Tensor,
        loadings: Tensor,
        noise_scale: Tensor | float,
        steps: int | None,
        mean: Tensor | float | None = None,
        *,
        noise_ar: Tensor | None = None,
        start: Start = "stationary",
        validate_args: bool | None = None,
    ) -> None:
        check_choice("start", start, ("stationary", "rest"))
        steps = None if steps is None else check_count("steps", steps, 1)
        model = as_latent_model(
            ar, ma, cov, loadings, noise_scale, noise_ar, mean, steps, start == "rest"
        )
        self._adopt(model, steps, validate_args)
        if self._validate_args and not torch.compiler.is_compiling():
            require_valid_model(model, wait=not records_gradient(*model.named().values()))

    def _adopt(self, model: LatentModel, steps: int | None, validate_args: bool | None) -> None:
        self.ar = model.ar
        self.ma = model.ma
        self.cov = model.cov
        self.loadings = model.loadings
        self.noise_scale = model.noise_scale
        self.noise_ar = model.noise_ar
        self.loc = model.mean
        self.steps = steps
        self.start = "rest" if model.from_rest else "stationary"
        self._squarings = model.squarings
        self._dtype = model.dtype
        event = torch.Size((steps or 1, model.dim()))
        super().__init__(torch.Size(model.batch), event, validate_args)

    @classmethod
    def _of(cls, model: LatentModel, steps: int | None) -> "LatentProcess":
        """For a module's weights, which are valid by construction, and so are checked on use."""
        process = cls.__new__(cls)
        process._adopt(model, steps, True)
        return process

    def __repr__(self) -> str:
        orders = (
            f"p={self.ar.shape[-3]}, q={self.ma.shape[-3]}, noise_lags={self.noise_ar.shape[-2]}"
        )
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"LatentProcess(factors={self.cov.shape[-1]}, {orders}, {shapes})"

    def _model(self) -> LatentModel:
        parts = (self.ar, self.ma, self.cov, self.loadings, self.noise_scale, self.noise_ar)
        is_at_rest = self.start == "rest"
        batch = tuple(self.batch_shape)
        return LatentModel(*parts, self.loc, is_at_rest, self._squarings, batch, self._dtype)

    def _event(self, name: str, value: Tensor) -> Tensor:
        value = check_series(value, name, self.cov.device)
        check_shape(name, value, steps=self.steps, m=self.event_shape[1])
        return value

    @property
    def mean(self) -> Tensor:
        """`(..., steps, m)`."""
        mean = self.cov.new_zeros(()) if self.loc is None else self.loc
        return mean.to(self._dtype).expand(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        """`(..., steps, m)`."""
        return self._law_of_event().variance

    def _law_of_event(self) -> _latent.FactorForecast:
        """As a forecast from no past at all."""
        return _latent.marginal_law(self._model(), self.event_shape[0])

    def log_prob(
        self, value: Tensor, *, lengths: Lengths = None, missing: bool | None = None
    ) -> Tensor:
        """The exact log-density, computed in float64 where the device has it.

        Args:
            value: `(..., steps, m)`. NaN is missing.
            lengths: `(...)`: how many rows count. Later rows may hold anything.
            missing: Whether `value` holds NaN. None looks or, where that would stall a CUDA
                training step, allows for gaps. With `noise_ar` and over 256 rows times factors it
                does not; there, pass True for data with gaps.
        """
        model = self._model()
        data = _latent.Observed(self._event("value", value), lengths, missing)
        density = _latent.log_density(model, data, strict=self._validate_args)
        return density.to(torch.promote_types(model.dtype, data.y.dtype))

    def _row_log_probs(self, errors: Tensor, has_gaps: bool) -> Tensor:
        """(..., T): that of each row given those before it, for a process of mean zero."""
        data = _latent.Observed(errors, None, has_gaps)
        return _latent.log_density(self._model(), data, by_row=True)

    def posterior(
        self, y: Tensor, *, lengths: Lengths = None, missing: bool | None = None
    ) -> FactorPosterior:
        """The exact law of the factors given an event. The arguments are those of `log_prob`.

        Past a sequence's length, it is the factors' forecast.
        """
        data = _latent.Observed(self._event("y", y), lengths, missing)
        return _latent.posterior(self._model(), data)

    def forecast(self, past: Tensor, steps: int, *, lengths: Lengths = None) -> Forecast:
        """The exact law of the `steps` rows that follow `past`, which is an event's first rows.

        Its `std`, intervals and paths are linear in the series. Its `cov` is formed when read.

        Args:
            past: `(..., T, m)`. NaN is missing. A `mean` or a `noise_scale` that varies by row
                must cover these rows and the steps.
            steps: The horizon.
            lengths: How many rows of `past` count.
        """
        data = _latent.Observed(check_series(past, "past", self.cov.device), lengths)
        return _latent.forecast_after(self._model(), data, check_count("steps", steps, 1))

    def rsample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """A draw that gradients pass through, exact from its first row."""
        shape = (*as_shape("sample_shape", sample_shape), *self.batch_shape)
        return _latent.draw(self._model(), self._checked_steps(), shape, generator)
