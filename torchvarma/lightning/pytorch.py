"""The same classes as in `torchvarma.lightning`, for a Trainer of `lightning.pytorch`."""

# The mixins are type-checked against the other package, whose types mypy holds to be different.
# mypy: disable-error-code="misc"

from torchvarma._extras import needs_extra

with needs_extra("lightning", "torchvarma.lightning.pytorch"):
    import lightning.pytorch as pl

from torchvarma.lightning._shared import base, data, forecaster, monitor, sequence, varma

__all__ = ["LitForecaster", "LitSequenceModel", "LitVARMA", "SeriesDataModule", "StabilityMonitor"]


class _Module(base.Trainable, pl.LightningModule):
    pass


class LitVARMA(varma.VARMAMixin, _Module):
    """One `VARMA` or `FactorVARMA`, `.model`, fitted to all sequences by the exact likelihood."""


class LitSequenceModel(sequence.SequenceMixin, _Module):
    """A network, `.network`, that maps sequences to sequences, or to one label each."""


class LitForecaster(forecaster.ForecasterMixin, _Module):
    """A forecasting network, `.network`, with a VARMA model of its errors, `.errors`."""


class SeriesDataModule(data.SeriesDataMixin, pl.LightningDataModule):
    """Windows of one or more sequences, split in time order: training, validation, test."""


class StabilityMonitor(monitor.MonitorMixin, pl.Callback):
    """Logs `radius/<name>` for each stable weight and `StateSpace` layer, and `radius/max`."""
