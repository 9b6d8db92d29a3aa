"""Opens a saved model, or the Lightning checkpoint of one."""

import inspect
from typing import Any

import torch

import torchvarma as tv

_LIGHTNING_INSTANTIATORS = (
    "pytorch_lightning.cli.instantiate_module",
    "lightning.pytorch.cli.instantiate_module",
)
"""What LightningCLI records in the checkpoint of a subclass. It is never called here."""


def _read_checkpoint(path: str) -> dict[str, Any] | None:
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # the caller has a better message for a file that is no model
        return None
    return contents if isinstance(contents, dict) and "torchvarma" in contents else None


def _restore(kind: Any, checkpoint: dict[str, Any]) -> Any:
    """Do the work of `load_from_checkpoint`, which cannot be trusted with a stranger's file.

    It imports what some hyperparameters name, and takes a path that starts with "http" for a URL.
    """
    accepted = inspect.signature(kind).parameters
    settings = checkpoint["hyper_parameters"]
    module = kind(**{name: value for name, value in settings.items() if name in accepted})
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(checkpoint["state_dict"])
    return module


def open_model(path: str) -> Any:
    """A `VARMA`, a `FactorVARMA` or a `LitForecaster`. It runs no code from the file."""
    try:
        return tv.load(path)
    except ValueError:
        checkpoint = _read_checkpoint(path)
        if checkpoint is None:
            raise
    settings = checkpoint.get("hyper_parameters", {})
    if settings.get("_instantiator") not in (None, *_LIGHTNING_INSTANTIATORS):
        raise ValueError(
            f"{path} has the hyperparameter _instantiator={settings['_instantiator']!r}, which "
            "names code to run. torchvarma writes no such key; use a checkpoint that you trust."
        )
    if "horizon" in settings:
        if settings["network"] == "custom":
            raise ValueError(f"{path} has a network of your own; forecast from it in Python.")
        return _restore(tv.lightning.LitForecaster, checkpoint)
    if "p" not in settings:
        raise ValueError(
            f"{path} holds a LitSequenceModel, which makes no forecasts; train a LitForecaster."
        )
    if checkpoint.get("SeriesDataModule", {}).get("scaling"):
        raise ValueError(f"{path} was trained on standardised data; train it without standardize.")
    return _restore(tv.lightning.LitVARMA, checkpoint).model
