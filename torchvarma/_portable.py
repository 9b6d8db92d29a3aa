"""Pickling, copying and resetting for modules with parametrized weights.

torch gives each parametrized module a generated class, which holds the weight's property. It
refuses to pickle that class, and a deep copy shares it with the original, so that removing a
parametrization from one breaks the other. Here each copy gets a generated class of its own.
"""

from copy import deepcopy
from typing import Any, SupportsIndex

import torch
from torch import nn
from torch.nn.utils import parametrize


def blank(kind: type[nn.Module], names: list[str]) -> nn.Module:
    """An empty module with a generated class of its own. Stored pickles name this function."""
    module = kind.__new__(kind)
    nn.Module.__init__(module)
    for name in names:
        module.register_buffer(name, torch.zeros((), device="cpu"))
        parametrize.register_parametrization(module, name, nn.Identity())
    return module


def blank_layer(kind: type[nn.Module], names: list[str]) -> nn.Module:
    """The same for another library's class. Stored pickles name this function too."""
    return make_portable(blank(kind, names))


def own_class(module: nn.Module) -> None:
    """Part a parametrized module's generated class from any other that shares it."""
    shared = type(module)
    module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))


def _copy_by_reduction(module: Any, memo: dict[int, Any]) -> nn.Module:
    rebuild, arguments, state = module.__reduce_ex__(4)
    memo[id(module)] = twin = rebuild(*arguments)
    twin.__setstate__(deepcopy(state, memo))
    return twin


class Portable(nn.Module):
    """The base of this library's modules that have parametrized weights."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        names = list(getattr(self, "parametrizations", ()))
        kind = parametrize.type_before_parametrizations(self)
        return blank, (kind, names), nn.Module.__getstate__(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> nn.Module:
        return _copy_by_reduction(self, memo)


def _reduce_layer(module: Any, protocol: SupportsIndex) -> Any:
    kind: Any = parametrize.type_before_parametrizations(module)
    state = dict(kind.__getstate__(module))
    if isinstance(module, nn.RNNBase):
        # An RNN keeps the weights of its last call, with their graph. It refreshes them on use.
        weights = state["_flat_weights"]
        state["_flat_weights"] = [x if isinstance(x, nn.Parameter) else x.detach() for x in weights]
    return blank_layer, (kind, list(module.parametrizations)), state


def reset_buffers(module: Any) -> None:
    """Of the parametrizations within it, which `to_empty` leaves holding anything."""
    for link in module.modules():
        if hasattr(link, "reset_buffers"):
            link.reset_buffers()


def _reset_layer(module: Any) -> None:
    """The layer's own `reset_parameters`, whose writes in place miss a parametrized weight."""
    reset_buffers(module.parametrizations)
    kind: Any = parametrize.type_before_parametrizations(module)
    with torch.no_grad(), parametrize.cached():  # each weight is now one tensor, however often read
        kind.reset_parameters(module)
        drawn = {name: getattr(module, name) for name in module.parametrizations}
    for name, weight in drawn.items():
        setattr(module, name, weight)


def make_portable(module: nn.Module) -> nn.Module:
    """Give the same to one parametrized module of any class, through its generated class."""
    if not isinstance(module, Portable):
        generated: Any = type(module)
        generated.__reduce_ex__ = _reduce_layer
        generated.__deepcopy__ = _copy_by_reduction
        if hasattr(generated, "reset_parameters"):
            generated.reset_parameters = _reset_layer
    return module
