"""Upgrades the pickled states, and the state dicts, of modules."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

State = dict[str, Any]


def upgrade_model(state: State) -> State:
    """The pickled state of a `VARMA`. Format version 1 held absent coefficients as buffers."""
    if "_absent" not in state:
        zeros = {"ar", "ma", "mean", "exog_coef", "trend_coef", "seasonal_coef", "exog_level"}
        for name in state["_non_persistent_buffers_set"] & zeros:
            state["_non_persistent_buffers_set"].remove(name)
            del state["_buffers"][name]
    chains = state["_modules"].get("parametrizations") or {}
    for chain in chains.values():
        link = chain[0]
        if type(link).__name__ == "Arranged" and "raw_unit" not in link._buffers:
            link.register_buffer(
                "raw_unit", chain.original.new_ones(*state["batch_shape"], 1, 1, 1)
            )
    return state


def prepare_model(model: nn.Module, state: State, prefix: str) -> None:
    """Before format version 3, a `VARMA` had no `raw_unit`, which is a unit of 1."""
    for name, unit in model.named_buffers(prefix.removesuffix(".")):
        stored = state.get(name.removesuffix("0.raw_unit") + "original")
        if name.endswith("0.raw_unit") and stored is not None:
            state.setdefault(name, stored.new_ones(unit.shape))


class WithFlags(nn.Module):
    """A map whose flags are buffers of zeros and ones, since weight averaging fails on booleans.

    Older state dicts and pickles hold booleans, which are converted as they come in.
    """

    def _convert_flags(self) -> None:
        for name, flags in self.named_buffers(recurse=False):
            if not flags.is_floating_point():
                self._buffers[name] = flags.float().contiguous()

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._convert_flags()

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        self._convert_flags()


def _take_form_of(layer: Any, stored: Mapping[str, Tensor | None]) -> None:
    """If its sizes are the layer's. Otherwise torch goes on to report the mismatch."""
    angles = stored["reflection"]
    gate = stored["gate"]
    if angles is None or angles.dim() not in (2, 3):
        return
    width = angles.shape[2] if angles.dim() == 3 else None
    stages = layer.order if width else (layer.order + 1) // 2
    same_sizes = len(angles) * (width or 1) == layer.channels and angles.shape[1] == stages
    same_gate = gate is None or layer.gate is None or gate.dim() == layer.gate.dim()
    if angles.shape == layer.reflection.shape and same_gate:
        return
    if same_sizes and layer._config["head_dim"] in (None, width or 1):
        layer._allocate(width, gate_for_each_stage=gate is not None and gate.dim() > 2)
        layer.reset_parameters()  # for any weight that the state dict lacks


def prepare_state_space(layer: Any, state: State, prefix: str) -> None:
    """Give a `StateSpace` the form of a stored one, so that it gives the outputs that that gave.

    Its default heads were once wide.
    """
    stored = {name: state.get(prefix + name) for name in ("reflection", "rotation", "gate")}
    _take_form_of(layer, stored)
    if layer.rotation_scale is not None and stored["rotation"] is not None:
        # Format version 1 had the rotation in radians, which is a scale of 1.
        state.setdefault(prefix + "rotation_scale", stored["rotation"].new_ones(layer.heads))


def upgrade_state_space(layer: Any) -> None:
    """An unpickled `StateSpace`."""
    if "rotation_scale" not in layer._buffers:
        layer.register_buffer("rotation_scale", layer.skip.new_ones(layer.heads))


def fill_missing_part(state: State, prefix: str, build: Any) -> None:
    """Where a state dict has no key of a later submodule, add those of a new one, `build()`."""
    if not any(key.startswith(prefix) for key in state):
        with torch.device("cpu"):
            state.update({prefix + name: value for name, value in build().state_dict().items()})


_LATER_ATTRIBUTES: dict[str, State] = {
    "BlockForecaster": {"dropout": 0.0, "static_inputs": 0, "embed_static": None},
    "LitSequenceModel": {"loss": "mse"},
    "SeriesDataModule": {"_names": {}, "_known_names": {}, "_coding": []}
    | dict.fromkeys(("context", "horizon", "_future_inputs", "_labels", "_static")),
    "VARMAForecaster": {"d": 0, "seasonal_order": None, "cointegration_rank": None},
}
"""What objects of each class gained after their first release, with the values that keep them."""


def with_later_attributes(kind: str, state: State) -> State:
    """A pickled state, with any attribute that it lacks and that is no submodule either."""
    later = deepcopy(_LATER_ATTRIBUTES[kind])
    return {key: x for key, x in later.items() if key not in state.get("_modules", ())} | state


def upgrade_forecaster(module: Any, spreads: Any) -> None:
    """An unpickled `LitForecaster` that has no `spreads` gets new ones, which scale as it did."""
    if module._sizes is not None and "spreads" not in module._modules:
        module.spreads = spreads(module._sizes.dim).to(module._units.scale)
