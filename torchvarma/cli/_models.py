"""Opens a saved model, or the Lightning checkpoint of one."""

from typing import Any

import torch

import torchvarma as tv


def _read_checkpoint(path: str) -> dict[str, Any] | None:
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # the caller has a better message for a file that is no model
        return None
    return contents if isinstance(contents, dict) and "torchvarma" in contents else None


def open_model(path: str) -> Any:
    """A `VARMA`, or a `LitForecaster`. No code in the file is run."""
    try:
        return tv.load(path)
    except ValueError:
        checkpoint = _read_checkpoint(path)
        if checkpoint is None:
            raise
    settings = checkpoint.get("hyper_parameters", {})
    options: dict[str, Any] = {"map_location": "cpu", "weights_only": True}
    if "horizon" in settings:
        if settings["network"] == "custom":
            raise ValueError(f"{path} has a network of your own; forecast from it in Python.")
        return tv.lightning.LitForecaster.load_from_checkpoint(path, **options)
    if "p" not in settings:
        raise ValueError(
            f"{path} holds a LitSequenceModel, which makes no forecasts; train a LitForecaster."
        )
    if checkpoint.get("SeriesDataModule", {}).get("scaling"):
        raise ValueError(f"{path} was trained on standardised data; train it without standardize.")
    return tv.lightning.LitVARMA.load_from_checkpoint(path, **options).model
