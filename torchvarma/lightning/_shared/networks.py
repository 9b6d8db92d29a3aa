"""Networks as lists of plain values, which configs can write and checkpoints can hold."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

from torchvarma._checks import check_choice, check_count
from torchvarma.nn import Stack, StateSpace, StateSpaceBlock, VARMAFilter

_RECURRENT = ("input_size", "hidden_size", "num_layers", "bias", "batch_first", "dropout")

# Each layer's class and, for torch's, the attributes that equal its constructor's arguments.
_LAYERS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "VARMAFilter": (VARMAFilter, ()),
    "StateSpace": (StateSpace, ()),
    "StateSpaceBlock": (StateSpaceBlock, ()),
    "Linear": (nn.Linear, ("in_features", "out_features")),
    "LayerNorm": (nn.LayerNorm, ("normalized_shape", "eps", "elementwise_affine")),
    "Dropout": (nn.Dropout, ("p",)),
    "GELU": (nn.GELU, ("approximate",)),
    "ReLU": (nn.ReLU, ()),
    "SiLU": (nn.SiLU, ()),
    "Tanh": (nn.Tanh, ()),
    "GRU": (nn.GRU, _RECURRENT),
    "LSTM": (nn.LSTM, _RECURRENT),
}


def build(layers: Sequence[Mapping[str, Any]]) -> Stack:
    stack = Stack()
    for i, layer in enumerate(layers):
        options = dict(layer)
        kind = options.pop("type", None)
        repeat = check_count("repeat", options.pop("repeat", 1), 1)
        check_choice(f"The type of layer {i}", kind, _LAYERS)
        if kind in ("GRU", "LSTM"):
            options.setdefault("batch_first", True)
        try:
            stack.extend(_LAYERS[kind][0](**options) for _ in range(repeat))
        except TypeError as error:
            raise ValueError(f"Layer {i}, {kind}, has the wrong options: {error}") from None
    return stack


def as_network(network: Any) -> nn.Module:
    """A list of layers as a `Stack`, and so too a module that `describe` could then record."""
    if isinstance(network, list | tuple):
        return Stack(
            built
            for layer in network
            for built in ([layer] if isinstance(layer, nn.Module) else build([layer]))
        )
    if type(network) is nn.Sequential:
        return Stack(network)
    if not isinstance(network, nn.Module):
        raise ValueError(f"network must be a module or a list of layers, got {network!r}.")
    return (
        Stack([network]) if type(network) is not Stack and describe(Stack([network])) else network
    )


def with_memory(layers: Sequence[Any], rows: int) -> list[Any]:
    """State-space layers that are given as dicts get this `max_memory`, unless they name one."""
    kinds = ("StateSpace", "StateSpaceBlock")
    return [
        {"max_memory": max(rows, x.get("min_memory", 2))} | dict(x)
        if isinstance(x, Mapping) and x.get("type") in kinds
        else x
        for x in layers
    ]


def input_dtype(network: nn.Module, default: torch.dtype | str) -> Any:
    """That of its first weight, or of that weight's real part."""
    first = next(network.parameters(), None)
    return default if first is None else first.dtype.to_real()


def describe(stack: Stack) -> list[dict[str, Any]] | None:
    """What `build` needs to make this stack again, or None if it holds anything else."""
    layers = []
    for layer in stack:
        kind = parametrize.type_before_parametrizations(layer)
        known, attributes = _LAYERS.get(kind.__name__, (None, ()))
        if (
            kind is not known
            or (parametrize.is_parametrized(layer) and kind is not VARMAFilter)
            or getattr(layer, "proj_size", 0) > 0
        ):
            return None
        options = {name: getattr(layer, name) for name in attributes} | getattr(
            layer, "_config", {}
        )
        if kind in (nn.Linear, nn.LayerNorm):
            options["bias"] = layer.bias is not None
        layers.append(
            {"type": kind.__name__, **{key: _plain(value) for key, value in options.items()}}
        )
    return layers


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return value.item() if hasattr(value, "item") else value
