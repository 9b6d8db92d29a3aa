"""Pure functions of coefficients. Leading axes broadcast, and results keep the inputs' dtype."""

from torchvarma.functional._estimates import Forecast
from torchvarma.functional._filtering import simulate, varma_filter
from torchvarma.functional._inference import forecast, predict, smooth
from torchvarma.functional._likelihood import log_likelihood
from torchvarma.functional._maps import ar_to_pacf, ar_to_vq, pacf_to_ar, vq_to_ar
from torchvarma.functional._moments import (
    autocovariance,
    spectral_radius,
    stability_certificate,
    stein_transform,
)
from torchvarma.functional._sample import (
    Levinson,
    canonical_correlations,
    canonical_pacf,
    canonical_pacf_to_autocovariance,
    levinson_durbin,
    normalized_innovations,
    partial_autocorrelation,
    sample_autocovariance,
)
from torchvarma.functional._spectral import coherence, spectral_density

__all__ = [
    "Forecast",
    "Levinson",
    "ar_to_pacf",
    "ar_to_vq",
    "autocovariance",
    "canonical_correlations",
    "canonical_pacf",
    "canonical_pacf_to_autocovariance",
    "coherence",
    "forecast",
    "levinson_durbin",
    "log_likelihood",
    "normalized_innovations",
    "pacf_to_ar",
    "partial_autocorrelation",
    "predict",
    "sample_autocovariance",
    "simulate",
    "smooth",
    "spectral_density",
    "spectral_radius",
    "stability_certificate",
    "stein_transform",
    "varma_filter",
    "vq_to_ar",
]
