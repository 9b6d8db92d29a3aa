"""The models' methods: each reads the parameters once and calls a pure function."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import check_count, check_shape
from torchvarma._engines import System, using_backend
from torchvarma._engines.observations import known_path
from torchvarma._padding import Lengths, check_lengths, fill_padding
from torchvarma._runtime import known, no_autocast, widen
from torchvarma._systems.kalman import standardised_errors
from torchvarma._terms import ErrorCorrection, Named, Spec, assemble
from torchvarma._terms.lags import Autoregression
from torchvarma._warnings import InferenceWarning, warn
from torchvarma.data._table import Data
from torchvarma.distributions import VARMAProcess
from torchvarma.functional import Forecast, _conditioning
from torchvarma.functional._arguments import as_process, check_series, require_valid
from torchvarma.functional._likelihood import Backend, LikelihoodOptions, Method, log_density
from torchvarma.models import _files
from torchvarma.models._inputs import WithInputs, first_dated
from torchvarma.models._tables import Observed


class Polynomials(NamedTuple):
    """The lags of a model, with all its factors multiplied out."""

    ar: Tensor
    ma: Tensor


def in_levels(spec: Spec, named: Named) -> Polynomials:
    """The polynomials of y itself, for coefficients as users see them. They may be draws."""
    # An `ar` with estimated unit roots is in levels already, so here it is plain lags.
    plain = Spec(spec.dim, [Autoregression(spec.orders[0]), *spec.terms[1:]])
    with no_autocast(named["cov"].device):
        system = assemble(plain, named)
        ar = system.differences.times(widen(system.ar)) if system.differences.factors else system.ar
    if spec.season.period or spec.differences.factors:
        return Polynomials(widen(ar), widen(system.ma))
    return Polynomials(ar, system.ma)


class VARMA(WithInputs):
    """A VARMA(p, q) model that is stable and invertible for any values of its parameters.

        y[t] - mu[t] = sum_i ar[i] (y[t-1-i] - mu[t-1-i]) + exog_coef x[t]
                       + e[t] + sum_j ma[j] e[t-1-j],      e ~ N(0, cov)

    mu[t] is `mean` plus any trend and seasonal terms. If the model was fitted to dated rows and a
    method is given dated rows, t counts from the first row of the fit; otherwise t = 0 is the
    first row given. Inputs before the first row are taken to equal the buffer `exog_level`, which
    is zero until `fit` sets it to their sample mean. A new model is white noise.

    With `d` or `seasonal_order` the equation describes the differences of y, and each side has a
    seasonal factor: ar(B) seasonal_ar(B^s) and ma(B) seasonal_ma(B^s). With regressors z, it
    describes y - regressor_coef z. The methods still take y itself, and forecast it.

    The methods take tensors, arrays and data frames. A frame's columns are matched by name, its
    inputs by date, and a date that it skips counts as a row of NaN.

    `ar`, `ma`, `seasonal_ar`, `seasonal_ma`, `cov`, `mean`, `exog_coef`, `regressor_coef`,
    `trend_coef` and `seasonal_coef` are parametrized: read them as tensors, and set them by
    assignment, not in place.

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
            effect makes them sum to zero. Or several periods, as a tuple or as a dict of their
            numbers of harmonics; then it holds the coefficients of cosines and sines.
        d: How often the series is differenced.
        seasonal_order: `(P, D, Q, period)`: the seasonal AR lags, differences and MA lags.
        regressor_dim: The number of regressors.
        cointegration_rank: r. Then `ar` holds p lags in levels, with exactly m - r unit roots and
            every other root stable. The equation describes the r relations and the changes in the
            m - r common trends, of y less the buffer `center`. See `error_correction`.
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
        exog_coef: Tensor | np.ndarray | None = None,
        **options: Any,
    ) -> "VARMA":
        """The model with these coefficients; `options` are the constructor's.

        Raises:
            ValueError: If `ar` is not stable, `ma` not invertible or `cov` not positive definite.
        """
        process = as_process(ar, ma, cov, mean)
        require_valid(process)
        dim = process.cov.shape[-1]
        batch = process.batch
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

    def polynomials(self) -> Polynomials:
        """`ar` and `ma` of the series itself, with seasonal factors and differences multiplied in.

        Examples:
            >>> tv.VARMA(1, 0, d=2).polynomials().ar.flatten().tolist()
            [2.0, -1.0]
        """
        return in_levels(self._spec, self._coefficients())

    def _coefficients(self) -> Named:
        """All of them, as users read them."""
        return {each.name: getattr(self, each.name) for _, each in self._spec.coefficients}

    def error_correction(self) -> ErrorCorrection:
        """The loadings and the cointegrating vectors of a model with a `cointegration_rank`."""
        if self.cointegration_rank is None:
            raise ValueError("The model has no cointegration_rank; build or fit it with one.")
        return ErrorCorrection(**self._spec.lags.derived(self))

    def log_prob(
        self,
        y: Data,
        *,
        exog: Data = None,
        regressors: Data = None,
        lengths: Lengths = None,
        method: Method = "exact",
        backend: Backend = "auto",
        missing: bool | None = None,
    ) -> Tensor:
        """The log-likelihood of `y` `(..., T, m)`, given any `exog` and `regressors` for its rows.

        A model with differences or unit roots takes `y` in levels, and is given as many first rows
        as it differences away. The options are those of `functional.log_likelihood`.
        """
        data = self._observe(y, lengths, exog=exog, regressors=regressors)
        options = LikelihoodOptions(method, backend, missing)
        with using_backend(backend):
            columns = self._columns(data.y.shape[-2], data)
            value = log_density(
                self._system_for_likelihood(), data.y, data.lengths, columns, options
            )
        dtype = self._result_dtype(data.y)
        return value if value.dtype is dtype else value.to(dtype)

    forward = log_prob

    def forecast(
        self,
        y: Data,
        steps: int,
        *,
        exog: Data = None,
        future_exog: Data = None,
        regressors: Data = None,
        future_regressors: Data = None,
        lengths: Lengths = None,
    ) -> Forecast:
        """The exact distribution of the `steps` rows after `y`, or after its `lengths`.

        A model with inputs needs `exog` for the rows of `y`, and `future_exog` for the steps.
        Likewise for regressors.
        """
        steps = check_count("steps", steps, 1)
        data = self._observe(y, lengths, exog=exog, regressors=regressors)
        future = self._future(data, steps, exog=future_exog, regressors=future_regressors)
        columns = self._columns_ahead(data, future, steps)
        forecast = _conditioning.forecast(
            self._system(), columns, data.y, data.lengths, steps, self._result_dtype(data.y)
        )
        if self._spec.rows_given and known(~forecast.mean.isnan(), wait=True) is False:
            warn(
                "Some steps of the forecast are NaN: their differences cannot be summed to levels, "
                "since some series, or one of its seasons, is never observed. Give more rows.",
                InferenceWarning,
            )
        if data.table is None:
            return forecast
        dated = first_dated(future)
        dates = None if dated is None else dated.dates
        index = data.table.following(steps) if dates is None else dates
        return replace(forecast, index=index, names=data.table.names)

    def _in_sample(self, smooths: bool, data: Observed) -> Forecast:
        """In the widest dtype."""
        columns = self._columns(data.y.shape[-2], data)
        return _conditioning.in_sample(self._system(), columns, data.y, data.lengths, smooths)

    def _for_each_row(self, smooths: bool, data: Observed) -> Forecast:
        found = self._in_sample(smooths, data)
        dtype = self._result_dtype(data.y)
        found = Forecast(found.mean.to(dtype), found.cov.to(dtype))
        if data.table is None:
            return found
        return replace(found, index=data.table.dates, names=data.table.names)

    def predict(
        self, y: Data, *, exog: Data = None, regressors: Data = None, lengths: Lengths = None
    ) -> Forecast:
        """Exact one-step predictions: each row's distribution given the rows before it.

        The first observations, which differences use up, have the mean NaN and no finite variance.
        """
        return self._for_each_row(
            False, self._observe(y, lengths, exog=exog, regressors=regressors)
        )

    def smooth(
        self, y: Data, *, exog: Data = None, regressors: Data = None, lengths: Lengths = None
    ) -> Forecast:
        """Each row's distribution given every observed cell; `.mean` fills the gaps."""
        return self._for_each_row(True, self._observe(y, lengths, exog=exog, regressors=regressors))

    def residuals(
        self,
        y: Data,
        *,
        exog: Data = None,
        regressors: Data = None,
        lengths: Lengths = None,
        standardize: bool = True,
    ) -> Tensor:
        """One-step prediction errors, NaN where `y` is missing, padded, or used up by differences.

        With `standardize`, each row is whitened by the Cholesky factor of its own covariance, so
        under the model all cells are independent and standard normal.
        """
        data = self._observe(y, lengths, exog=exog, regressors=regressors)
        found = self._in_sample(False, data)
        y = fill_padding(widen(data.y), check_lengths(data.lengths, data.y), torch.nan)
        errors = y - found.mean
        if standardize:
            errors = standardised_errors(errors, errors.new_zeros(self.dim, 1), found.cov)
        return errors.to(self._result_dtype(data.y))

    def _path(self, system: System, steps: int, **inputs: Data) -> Tensor | None:
        return known_path(system, self._columns(steps, self._without_series(**inputs)), steps)

    def distribution(
        self, steps: int, *, exog: Data = None, regressors: Data = None
    ) -> VARMAProcess:
        """The law of `steps` consecutive rows of a stationary model."""
        system = self._system()
        steps = check_count("steps", steps, 1)
        if system.differences.factors:
            raise ValueError(
                "A model with differences or unit roots has no law until its first rows are given. "
                "Use log_prob, sample or forecast."
            )
        path = self._path(system, steps, exog=exog, regressors=regressors)
        dtype = self._raw("cov").dtype
        offset = None if path is None else path.to(dtype)
        parts = (system.ar, system.ma, system.factor)
        return VARMAProcess._from_factor(*parts, steps, system.mean.to(dtype), offset)

    @torch.no_grad()
    def sample(
        self,
        steps: int,
        sample_shape: Sequence[int] = (),
        *,
        exog: Data = None,
        regressors: Data = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw `(*sample_shape, *batch_shape, steps, m)` from the stationary law; no burn-in.

        With differences or unit roots, the differences are drawn so, and summed from zero.
        """
        system = self._system()
        steps = check_count("steps", steps, 1)
        dtype = self._raw("cov").dtype
        if not system.differences.factors:
            law = self.distribution(steps, exog=exog, regressors=regressors)
            return law.sample(sample_shape, generator=generator).to(dtype)
        path = self._path(system, steps, exog=exog, regressors=regressors)
        assert path is not None
        parts = (widen(system.ar), system.ma, system.factor)
        law = VARMAProcess._from_factor(*parts, steps, torch.zeros_like(path[..., 0, :]), None)
        changes = law.sample(sample_shape, generator=generator)
        return (system.differences.undo(changes) + path).to(dtype)

    def save(self, path: _files.FilePath) -> None:
        """Write the model for `load`. A failed save leaves an existing file as it was.

        Raises:
            ValueError: If a parametrization or a tensor has been added, removed or replaced, so
                that `load` could not bring the same model back.
        """
        _files.save(self, VAR if isinstance(self, VAR) else VARMA, path)


class VAR(VARMA):
    """A `VARMA` with no moving-average part; it takes the same options."""

    def __init__(self, dim: int, p: int, **options: Any) -> None:
        if options.pop("q", 0):
            raise ValueError("A VAR has no ma part; use VARMA.")
        super().__init__(dim, p, **options)
