"""What a fitted model says: forecasts, responses, tests and plots."""

from torchvarma.analysis._backtest import Backtest
from torchvarma.analysis._diagnostics import ChiSquareTest, normality_test, portmanteau_test
from torchvarma.analysis._forecaster import Forecaster
from torchvarma.analysis._johansen import JohansenTest, johansen_test
from torchvarma.analysis._misspecification import (
    forecast_error_variance,
    forecast_mse,
    total_innovation_variance,
)
from torchvarma.analysis._plots import (
    plot_canonical_correlations,
    plot_correlations,
    plot_forecast,
    plot_impulse_response,
    plot_residuals,
    plot_roots,
)
from torchvarma.analysis._responses import Bands, impulse_response, variance_decomposition

__all__ = [
    "Backtest",
    "Bands",
    "ChiSquareTest",
    "Forecaster",
    "JohansenTest",
    "forecast_error_variance",
    "forecast_mse",
    "impulse_response",
    "johansen_test",
    "normality_test",
    "plot_canonical_correlations",
    "plot_correlations",
    "plot_forecast",
    "plot_impulse_response",
    "plot_residuals",
    "plot_roots",
    "portmanteau_test",
    "total_innovation_variance",
    "variance_decomposition",
]
