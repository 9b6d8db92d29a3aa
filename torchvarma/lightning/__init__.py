"""For `pytorch_lightning`. With `lightning.pytorch`, use `torchvarma.lightning.pytorch`."""

from torchvarma.lightning._standalone import (
    LitForecaster,
    LitSequenceModel,
    LitVARMA,
    SeriesDataModule,
    StabilityMonitor,
)

__all__ = ["LitForecaster", "LitSequenceModel", "LitVARMA", "SeriesDataModule", "StabilityMonitor"]
