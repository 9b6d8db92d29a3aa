"""Each series' residual variance in its own autoregression, which sets the scale of a penalty."""

import numpy as np

Array = np.ndarray

_MOST_LAGS = 4
_FLOOR = 1e-12


def _residual_variance(y: Array, inside: Array, regressors: Array, lags: int) -> Array:
    """For one series of each model, (models, sequences, T). NaN where too few rows are whole."""
    steps = y.shape[-1]
    columns = [y[..., lags - lag : steps - lag, None] for lag in range(lags + 1)]
    rows = np.concatenate([*columns, regressors[:, :, lags:]], -1)
    whole = inside[:, :, lags:] & ~np.isnan(rows).any(-1)
    rows = np.where(whole[..., None], rows, 0).reshape(len(y), -1, rows.shape[-1])
    target, design = rows[..., :1], rows[..., 1:]
    moments = design.swapaxes(1, 2) @ rows
    fitted = design @ (np.linalg.pinv(moments[..., 1:], hermitian=True) @ moments[..., :1])
    freedom = whole.sum((1, 2)) - design.shape[-1]
    squares = ((target - fitted) ** 2).sum((1, 2))
    return np.where(freedom > 2 * lags, squares / np.maximum(freedom, 1), np.nan)


def own_variance(y: Array, lengths: Array, regressors: Array, order: int) -> Array:
    """(models, m), for standardised y (models, sequences, T, m) on its lags and the regressors.

    A series with too few whole rows gets fewer lags, and with none left keeps its variance of 1.
    """
    inside = np.arange(y.shape[2]) < lengths[..., None]
    variance = np.full((len(y), y.shape[-1]), np.nan)
    for column in range(y.shape[-1]):
        for lags in range(min(order, _MOST_LAGS, y.shape[2] - 1), -1, -1):
            left = np.isnan(variance[:, column])
            if left.any():
                variance[left, column] = _residual_variance(
                    y[left, :, :, column], inside[left], regressors[left], lags
                )
    return np.maximum(np.nan_to_num(variance, nan=1.0), _FLOOR)
