"""Training with `pytorch_lightning`. Use its Trainer, not `lightning.pytorch`'s."""

from torchvarma.lightning._data import SeriesDataModule
from torchvarma.lightning._monitor import StabilityMonitor
from torchvarma.lightning._sequence import LitSequenceModel
from torchvarma.lightning._varma import LitVARMA

__all__ = ["LitSequenceModel", "LitVARMA", "SeriesDataModule", "StabilityMonitor"]
