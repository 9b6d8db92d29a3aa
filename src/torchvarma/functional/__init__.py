"""Pure functions of coefficients. Leading axes broadcast, and results keep the inputs' dtype."""

from torchvarma.functional._estimates import Forecast
from torchvarma.functional._filtering import simulate, varma_filter
from torchvarma.functional._inference import forecast, predict, smooth
from torchvarma.functional._likelihood import log_likelihood
from torchvarma.functional._maps import ar_to_pacf, ar_to_vq, pacf_to_ar, vq_to_ar
from torchvarma.functional._moments import autocovariance, spectral_radius
from torchvarma.functional._spectral import coherence, spectral_density

__all__ = [
    "Forecast",
    "ar_to_pacf",
    "ar_to_vq",
    "autocovariance",
    "coherence",
    "forecast",
    "log_likelihood",
    "pacf_to_ar",
    "predict",
    "simulate",
    "smooth",
    "spectral_density",
    "spectral_radius",
    "varma_filter",
    "vq_to_ar",
]
