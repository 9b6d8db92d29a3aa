"""An sktime forecaster."""

from statistics import NormalDist
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
import torch

from torchvarma._compat.modules import with_later_attributes
from torchvarma._extras import needs_extra
from torchvarma._warnings import warn
from torchvarma.estimation import fit
from torchvarma.estimation._problem.screening import collinear_share, residual_shares

with needs_extra("sktime", "torchvarma.adapters.sktime"):
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

__all__ = ["VARMAForecaster"]


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    return frame.to_numpy(np.float64, na_value=np.nan)


def _without_redundant(inputs: pd.DataFrame, y: pd.DataFrame) -> pd.DataFrame | None:
    """`fit` refuses such inputs. Within a pipeline, the caller may be unable to drop them."""
    rows = np.hstack([_numbers(y), _numbers(inputs.reindex(y.index))])
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows) <= rows.shape[1] + 1:
        return inputs.copy()
    centred = torch.from_numpy(rows - rows.mean(0))
    shares = residual_shares(centred.T @ centred)[y.shape[1] :]
    redundant = (shares <= collinear_share(centred.dtype)).numpy()
    if redundant.any():
        warn(
            f"X's columns {list(inputs.columns[redundant])} are constant, or linear combinations "
            "of y and the other inputs, so they are left out. Drop them to avoid this warning.",
            UserWarning,
        )
    return None if redundant.all() else inputs.loc[:, ~redundant].copy()


class VARMAForecaster(BaseForecaster):
    """A stable, invertible VARMA(p, q), fitted by `torchvarma.fit`.

    It takes one series or many, missing values, and inputs `X`, which enter as `exog` does. Its
    intervals and variances are exact, also in the sample, where they are one step ahead. An input
    that the series and the earlier inputs determine exactly is left out, with a warning.

    Args:
        p: Autoregressive lags.
        q: Moving-average lags.
        mean: As in `fit`.
        trend: As in `fit`.
        seasonal: As in `fit`.
        covariance: As in `fit`.
        penalty: As in `fit`.
        max_radius: As in `fit`.
        starts: As in `fit`.
        max_iter: As in `fit`.
        d: As in `fit`.
        seasonal_order: As in `fit`.
        cointegration_rank: As in `fit`.

    Attributes:
        result_: The `FitResult`, with its standard errors and tests.

    Examples:
        >>> from torchvarma.adapters.sktime import VARMAForecaster
        >>> from torchvarma.data import load_macro
        >>> y = load_macro()[["tbilrate", "unemp"]].to_period("Q")
        >>> VARMAForecaster(p=2).fit(y).predict_interval(fh=[1, 2, 3], coverage=0.9).shape
        (3, 4)
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "torchvarma developers",
        "maintainers": "torchvarma developers",
        "y_inner_mtype": "pd.DataFrame",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:categorical_in_X": False,
        "capability:non_contiguous_X": False,
        "capability:missing_values": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:update": True,
    }

    def __init__(
        self,
        p: int = 1,
        q: int = 0,
        mean: bool = True,
        trend: int = 0,
        seasonal: int = 0,
        covariance: Literal["full", "diagonal"] = "full",
        penalty: Any = None,
        max_radius: float = 1.0,
        starts: int | None = None,
        max_iter: int = 1000,
        d: int = 0,
        seasonal_order: tuple[int, int, int, int] | None = None,
        cointegration_rank: int | None = None,
    ) -> None:
        self.p = p
        self.q = q
        self.mean = mean
        self.trend = trend
        self.seasonal = seasonal
        self.covariance = covariance
        self.penalty = penalty
        self.max_radius = max_radius
        self.starts = starts
        self.max_iter = max_iter
        self.d = d
        self.seasonal_order = seasonal_order
        self.cointegration_rank = cointegration_rank
        super().__init__()

    def _steps_to(self, index: pd.Index) -> np.ndarray:
        """Of each label from the cutoff, by sktime's own count."""
        horizon = ForecastingHorizon(index, is_relative=False, freq=self.cutoff)
        return horizon.to_relative(self.cutoff).to_numpy().astype(np.int64)

    def _history(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The series and the inputs up to the cutoff, with a row of NaN for each skipped step."""
        steps = self._steps_to(self._series.index)
        rows = (steps - steps[0])[steps <= 0]
        y = np.full((1 - steps[0], self._series.shape[1]), np.nan)
        y[rows] = _numbers(self._series)[steps <= 0]
        if self._inputs is None:
            return y, None
        x = np.full((len(y), self._inputs.shape[1]), np.nan)
        x[rows] = _numbers(self._inputs.reindex(self._series.index))[steps <= 0]
        return y, x

    def _estimate(self) -> None:
        y, x = self._history()
        self.result_ = fit(y, exog=x, progress=False, **self.get_params(deep=False))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(with_later_attributes("VARMAForecaster", state))

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> "VARMAForecaster":
        self._series = y.copy()
        self._inputs = None if X is None else _without_redundant(X, y)
        self._estimate()
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> "VARMAForecaster":
        self._series = y.combine_first(self._series)[self._series.columns]
        if self._inputs is not None and X is not None:
            self._inputs = X.combine_first(self._inputs)[self._inputs.columns]
        if update_params:
            self._estimate()
        return self

    def _future_inputs(self, X: pd.DataFrame | None, steps: int) -> np.ndarray | None:
        if self._inputs is None:
            return None
        known = self._inputs if X is None else X.combine_first(self._inputs)
        labels = ForecastingHorizon(np.arange(1, steps + 1), freq=self.cutoff).to_absolute_index(
            self.cutoff
        )
        future = known.reindex(labels)[self._inputs.columns]
        if future.isna().any(axis=None):
            raise ValueError(
                f"X must give every input for each step from {labels[0]} to {labels[-1]}, since an "
                "input moves all later rows."
            )
        return _numbers(future)

    def _moments(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and the covariances at the steps of `fh`. NaN before the first row."""
        model = self.result_.model
        steps = fh.to_relative(self.cutoff).to_numpy().astype(np.int64)
        y, x = self._history()
        means = np.full((len(steps), model.dim), np.nan)
        covs = np.full((len(steps), model.dim, model.dim), np.nan)
        is_inside = (steps <= 0) & (steps > -len(y))
        parts = []
        if is_inside.any():
            parts.append((is_inside, model.predict(y, exog=x), len(y) - 1))
        if (last := int(steps.max())) > 0:
            ahead = model.forecast(y, last, exog=x, future_exog=self._future_inputs(X, last))
            parts.append((steps > 0, ahead, -1))
        for chosen, found, shift in parts:
            means[chosen] = found.mean.numpy(force=True)[steps[chosen] + shift]
            covs[chosen] = found.cov.numpy(force=True)[steps[chosen] + shift]
        return means, covs

    def _frame(self, values: np.ndarray, fh: ForecastingHorizon, columns: Any) -> pd.DataFrame:
        index = fh.to_absolute_index(self.cutoff).rename(self._series.index.name)
        return pd.DataFrame(values.reshape(len(index), -1), index, columns)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._frame(self._moments(fh, X)[0], fh, self._series.columns)

    def _predict_var(
        self, fh: ForecastingHorizon, X: Any = None, cov: bool = False
    ) -> pd.DataFrame:
        if cov:
            raise NotImplementedError(
                "predict_var has no cov=True; draw joint paths from result_.forecast(steps)."
            )
        variances = self._moments(fh, X)[1].diagonal(0, 1, 2)
        return self._frame(variances, fh, self._get_columns("predict_var"))

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: Any, alpha: list[float]
    ) -> pd.DataFrame:
        means, covs = self._moments(fh, X)
        z = np.array([NormalDist().inv_cdf(share) for share in alpha])
        quantiles = means[..., None] + np.sqrt(covs.diagonal(0, 1, 2))[..., None] * z
        return self._frame(quantiles, fh, self._get_columns("predict_quantiles", alpha=alpha))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """For sktime's `check_estimator`, whose series are as short as ten rows."""
        return [
            {"p": 1, "penalty": 25.0},
            {"p": 0, "q": 1, "covariance": "diagonal", "penalty": 100.0, "starts": 1},
        ]
