"""The models' methods: each reads the parameters once and calls a pure function."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchvarma import functional as F
from torchvarma._checks import check_count, check_shape
from torchvarma._padding import check_lengths, fill_padding
from torchvarma._runtime import moved_to, widen
from torchvarma._systems.kalman import standardised_errors
from torchvarma.data._table import Data, Table, is_labelled
from torchvarma.data._time import TimeAxis
from torchvarma.distributions import VARMAProcess
from torchvarma.functional import Forecast
from torchvarma.functional._arguments import as_process, check_series, require_valid
from torchvarma.functional._likelihood import Backend, Method, compute, suits_shortcut
from torchvarma.models import _files, _shortcut
from torchvarma.models._driven import Driven, Observed


class VARMA(Driven):
    """A VARMA(p, q) model that is stable and invertible for any values of its parameters.

        y[t] - mu[t] = sum_i ar[i] (y[t-1-i] - mu[t-1-i]) + exog_coef x[t]
                       + e[t] + sum_j ma[j] e[t-1-j],      e ~ N(0, cov)

    mu[t] is `mean` plus any trend and seasonal terms. If the model was fitted to dated rows and a
    method is given dated rows, t counts from the first row of the fit; otherwise t = 0 is the
    first row given. Inputs before the first row are taken to equal the buffer `exog_level`, which
    is zero until `fit` sets it to their sample mean. A new model is white noise.

    The methods take tensors, arrays and data frames. A frame's columns are matched by name, its
    inputs by date, and a date that it skips counts as a row of NaN.

    `ar`, `ma`, `cov`, `mean`, `exog_coef`, `trend_coef` and `seasonal_coef` are parametrized:
    read them as tensors, and set them by assignment, not in place.

    Args:
        dim: The number of series, m.
        p: Autoregressive lags.
        q: Moving-average lags.
        parametrization: The map that keeps `ar` stable and `ma` invertible.
        max_radius: Both radii stay below this.
        mean: Whether the mean is free; if not it is zero.
        exog_dim: The number of inputs.
        covariance: The form of `cov`.
        batch_shape: Leading axes, for independent models.
        trend: The degree of a polynomial in t.
        seasonal: A period. `seasonal_coef` holds the effects of all seasons but the last, whose
            effect makes them sum to zero.
        root: For `"pacf"`.
        chart: For `"vq"`.
        ar_mask: Boolean `(p, m, m)`; `ar` is exactly zero where it is False.
        ma_mask: The same for `ma`.
        device: Of the parameters.
        dtype: Of the parameters.

    Attributes:
        metadata: Plain values that `save` keeps. `fit` puts the series' names, transform and
            calendar here.

    Examples:
        >>> model = tv.VARMA(2, p=1, q=1)
        >>> model.ar = 0.5 * torch.eye(2)[None]
        >>> y = model.sample(100)
        >>> model.forecast(y, 8).cov.shape
        torch.Size([8, 2, 2])
    """

    @classmethod
    def from_coefficients(
        cls,
        ar: Tensor | None,
        ma: Tensor | None,
        cov: Tensor,
        mean: Tensor | None = None,
        *,
        exog_coef: Any = None,
        **options: Any,
    ) -> "VARMA":
        """The model with these coefficients; `options` are the constructor's.

        Raises:
            ValueError: If `ar` is not stable, `ma` not invertible or `cov` not positive definite.
        """
        process = as_process(ar, ma, cov, mean)
        require_valid(process)
        dim, batch = process.cov.shape[-1], process.batch
        if exog_coef is not None:
            exog_coef = check_series(exog_coef, "exog_coef")
            check_shape("exog_coef", exog_coef, m=dim, inputs=None)
            options["exog_dim"] = exog_coef.shape[-1]
        sizes: dict[str, Any] = {"dim": dim, "p": process.ar.shape[-3]}
        if process.ma.shape[-3]:
            sizes["q"] = process.ma.shape[-3]
        placement: dict[str, Any] = {
            "batch_shape": batch,
            "device": process.cov.device,
            "dtype": process.dtype,
        }
        model = cls(**sizes, mean=mean is not None, **placement | options)
        with torch.no_grad():
            model._adopt(*process.widened(), None if mean is None else process.mean)
        if exog_coef is not None:
            model.exog_coef = exog_coef.expand(model.exog_coef.shape)
        return model

    def log_prob(
        self,
        y: Data,
        *,
        exog: Data = None,
        lengths: Any = None,
        method: Method = "exact",
        backend: Backend = "auto",
        missing: bool | None = None,
    ) -> Tensor:
        """The log-likelihood of `y` `(..., T, m)`, given inputs `exog` `(..., T, exog_dim)`.

        The options are those of `functional.log_likelihood`.
        """
        if exog is None and lengths is None and suits_shortcut(method, backend, missing):
            value = _shortcut.log_prob(self, y, method)
            if value is not None:
                return value
        ar = self.ar
        data = self._observe(y, exog, lengths, ar)
        y, lengths = data.y, data.lengths
        moved = self._moving_mean(ar, y.shape[-2], data.exog, lengths, data.axes)
        x = y if moved is None else y - moved
        value = compute(
            x,
            ar,
            self.ma,
            None,
            self.mean,
            lengths,
            method,
            backend,
            missing,
            strict=True,
            factor=self._cov_factor(),
        )
        return value.to(torch.promote_types(y.dtype, ar.dtype))

    forward = log_prob

    def forecast(
        self,
        y: Data,
        steps: int,
        *,
        exog: Data = None,
        future_exog: Data = None,
        lengths: Any = None,
    ) -> Forecast:
        """The exact distribution of the `steps` rows after `y`, or after its `lengths`.

        A model with inputs needs `exog` for the rows of `y`, and `future_exog` for the steps.
        """
        ar, steps = self.ar, check_count("steps", steps, 1)
        data = self._observe(y, exog, lengths, ar)
        future_exog = self._future(future_exog, data, steps)
        past, future = self._means_around(ar, data, steps, future_exog)
        found = F.forecast(
            data.y - past,
            ar,
            self.ma,
            self._wide_cov(),
            steps,
            mean=self.mean,
            lengths=data.lengths,
        )
        found = _shifted(found, future, torch.promote_types(data.y.dtype, ar.dtype))
        if data.table is None:
            return found
        dates = future_exog.dates if isinstance(future_exog, Table) else None
        index = data.table.following(steps) if dates is None else dates
        return replace(found, index=index, names=data.table.names)

    def _in_sample(self, function: Callable[..., Forecast], data: Observed, ar: Tensor) -> Forecast:
        """In the widest dtype."""
        y = widen(data.y)
        moved = self._moving_mean(ar, y.shape[-2], data.exog, data.lengths, data.axes)
        moved = y.new_zeros(()) if moved is None else moved
        found = function(
            y - moved, ar, self.ma, self._wide_cov(), mean=self.mean, lengths=data.lengths
        )
        return _shifted(found, moved, y.dtype)

    def _for_each_row(
        self, function: Callable[..., Forecast], y: Data, exog: Data, lengths: Any
    ) -> Forecast:
        ar = self.ar
        data = self._observe(y, exog, lengths, ar)
        found = self._in_sample(function, data, ar)
        dtype = torch.promote_types(data.y.dtype, ar.dtype)
        found = Forecast(found.mean.to(dtype), found.cov.to(dtype))
        if data.table is None:
            return found
        return replace(found, index=data.table.dates, names=data.table.names)

    def predict(self, y: Data, *, exog: Data = None, lengths: Any = None) -> Forecast:
        """Exact one-step predictions: each row's distribution given the rows before it."""
        return self._for_each_row(F.predict, y, exog, lengths)

    def smooth(self, y: Data, *, exog: Data = None, lengths: Any = None) -> Forecast:
        """Each row's distribution given every observed cell; `.mean` fills the gaps."""
        return self._for_each_row(F.smooth, y, exog, lengths)

    def residuals(
        self,
        y: Data,
        *,
        exog: Data = None,
        lengths: Any = None,
        standardize: bool = True,
    ) -> Tensor:
        """One-step prediction errors, NaN where `y` is missing or padded.

        With `standardize`, each row is whitened by the Cholesky factor of its own covariance, so
        under the model all cells are independent and standard normal.
        """
        ar = self.ar
        data = self._observe(y, exog, lengths, ar)
        found = self._in_sample(F.predict, data, ar)
        y = fill_padding(widen(data.y), check_lengths(data.lengths, data.y), torch.nan)
        if standardize:
            errors = standardised_errors(y, found.mean.unsqueeze(-1), found.cov)
        else:
            errors = y - found.mean
        return errors.to(torch.promote_types(data.y.dtype, ar.dtype))

    def distribution(self, steps: int, *, exog: Data = None) -> VARMAProcess:
        """The law of `steps` consecutive rows."""
        ar, steps = self.ar, check_count("steps", steps, 1)
        axes: tuple[TimeAxis, ...] = ()
        if not isinstance(exog, Tensor) and is_labelled(exog):
            inputs = self._by_name(exog, "exog")
            exog = moved_to(inputs.values, ar.device)
            axes = inputs.axes
        moved = self._moving_mean(ar, steps, exog, axes=axes)
        offset = None if moved is None else moved.to(ar.dtype)
        return VARMAProcess._from_factor(ar, self.ma, self._cov_factor(), steps, self.mean, offset)

    def sample(
        self,
        steps: int,
        sample_shape: Sequence[int] = (),
        *,
        exog: Data = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw `(*sample_shape, *batch_shape, steps, m)` from the stationary law; no burn-in."""
        with torch.no_grad():
            return self.distribution(steps, exog=exog).sample(sample_shape, generator=generator)

    def save(self, path: _files.FilePath) -> None:
        """Write the model for `load`. A failed save leaves an existing file as it was."""
        contents = {
            "kind": "VAR" if isinstance(self, VAR) else "VARMA",
            "config": self._config(),
            "state": {
                key: value.detach().cpu().clone() for key, value in self.state_dict().items()
            },
            "metadata": self.metadata,
        }
        _files.write(path, contents)


class VAR(VARMA):
    """A `VARMA` with no moving-average part; it takes the same options."""

    def __init__(self, dim: int, p: int, **options: Any) -> None:
        if options.pop("q", 0):
            raise ValueError("A VAR has no ma part; use VARMA.")
        super().__init__(dim, p, **options)


def load(path: _files.FilePath, *, device: torch.device | str = "cpu") -> VARMA:
    """Read a model written by `VARMA.save`, in its own dtype. No code in the file is run.

    Raises:
        ValueError: If the file is truncated, foreign, or from a newer release.
    """
    contents = _files.read(path)
    try:
        state = contents["state"]
        kind = {"VAR": VAR, "VARMA": VARMA}[contents["kind"]]
        model = kind(**contents["config"], dtype=state["parametrizations.cov.original"].dtype)
        model.load_state_dict(state)
        model.metadata = dict(contents["metadata"])
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: it does not hold a whole model ({error}).") from error
    return model.to(device)


def _shifted(found: Forecast, shift: Tensor, dtype: torch.dtype) -> Forecast:
    mean = (found.mean + shift).to(dtype)
    return replace(found, mean=mean, cov=found.cov.to(dtype).expand(*mean.shape, -1))
