"""Pickling, copying and stacking for modules with parametrized weights.

torch gives each parametrized module a generated class of its own, which holds the weight's
property. It refuses to pickle that class, `torch.func.stack_module_state` refuses modules whose
classes differ, and a deep copy shares the class, so that removing a parametrization from one breaks
the other. Here all modules of one kind share one generated class, whose properties ask the instance
whether it is parametrized, and so never need to be removed.
"""

from copy import deepcopy
from functools import cache
from typing import Any, SupportsIndex

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchvarma._resetting import adopt_parts, is_materialised, reset_buffers
from torchvarma._runtime import parametrization_cache


def _weight_property(name: str) -> property:
    """Read and assign a weight as torch's property does, or as usual where it has no chain."""

    def read(module: Any) -> Tensor:
        if name not in module.parametrizations:
            return module.__dict__[name] if name in module.__dict__ else module.__getattr__(name)
        kept = parametrization_cache()
        if kept is None:
            return module.parametrizations[name]()
        if kept.get((id(module), name)) is None:
            kept[id(module), name] = module.parametrizations[name]()
        return kept[id(module), name]

    def assign(module: Any, value: Tensor) -> None:
        if name in module.parametrizations:
            module.parametrizations[name].right_inverse(value)
        else:
            module.__dict__[name] = value

    return property(read, assign)


class _SharedClass(type):
    """Keeps torch, as it adds or removes one module's parametrization, from breaking the others."""

    def __setattr__(cls, name: str, value: Any) -> None:
        if not isinstance(value, property):
            super().__setattr__(name, value)
        elif name not in vars(cls):
            super().__setattr__(name, _weight_property(name))

    def __delattr__(cls, name: str) -> None:
        if not isinstance(vars(cls).get(name), property):
            super().__delattr__(name)


@cache
def _shared_class(kind: type[nn.Module]) -> type[nn.Module]:
    members: dict[str, Any] = {"__module__": parametrize.__name__}  # torch.fx goes by the module
    if not issubclass(kind, Portable):
        members["__reduce_ex__"] = _reduce_layer
        members["__deepcopy__"] = _copy_by_reduction
        members["__setstate__"] = _restore_layer
        if hasattr(kind, "reset_parameters"):
            members["reset_parameters"] = _reset_layer
    metaclass: Any = _SharedClass
    if type(kind) is not type:  # such as the metaclass of an abstract base class
        metaclass = type("_SharedClass", (_SharedClass, type(kind)), {})
    return metaclass(f"Parametrized{kind.__name__}", (kind,), members)


def _share_class(module: nn.Module, kind: Any, names: list[str]) -> None:
    module.__class__ = _shared_class(kind)
    for name in names:
        setattr(module.__class__, name, property())


def make_portable(module: nn.Module) -> nn.Module:
    """Give a module, after its weights have been parametrized, the class that its kind shares."""
    kind = parametrize.type_before_parametrizations(module)
    _share_class(module, kind, list(module.parametrizations))  # type: ignore[arg-type]
    adopt_parts(module)
    return module


def attach_chains(module: nn.Module, chains: dict[str, nn.Module]) -> None:
    """Give a module that has no parametrized weights these, as `make_portable` would leave it.

    `register_parametrization` would generate a class, which is most of a small module's cost.
    """
    _share_class(module, type(module), list(chains))
    module.add_module("parametrizations", nn.ModuleDict(chains))
    adopt_parts(module)


def blank(kind: type[nn.Module], names: list[str]) -> nn.Module:
    """An empty module that will hold these parametrized weights. Stored pickles name this."""
    module = kind.__new__(kind)
    nn.Module.__init__(module)
    if names:
        _share_class(module, kind, names)
        module.parametrizations = nn.ModuleDict()
    return module


blank_layer = blank
"""The name that stored pickles of other libraries' layers have for it."""


def own_class(module: nn.Module) -> None:
    """Part a class that torch generated from any other module that shares it."""
    shared = type(module)
    if not isinstance(shared, _SharedClass):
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
        return blank, (kind, names), self._pickled_state()

    def _pickled_state(self) -> dict[str, Any]:
        return nn.Module.__getstate__(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        adopt_parts(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> nn.Module:
        return _copy_by_reduction(self, memo)


def _reduce_layer(module: Any, protocol: SupportsIndex) -> Any:
    kind: Any = parametrize.type_before_parametrizations(module)
    state = dict(kind.__getstate__(module))
    if isinstance(module, nn.RNNBase):
        # An RNN keeps the weights of its last call, with their graph. It refreshes them on use.
        weights = state["_flat_weights"]
        state["_flat_weights"] = [x if isinstance(x, nn.Parameter) else x.detach() for x in weights]
    return blank, (kind, list(module.parametrizations)), state


def _restore_layer(module: Any, state: dict[str, Any]) -> None:
    kind: Any = type(module).__bases__[0]
    kind.__setstate__(module, state)
    adopt_parts(module)


def _reset_layer(module: Any) -> None:
    """The layer's own `reset_parameters`, whose writes in place miss a parametrized weight."""
    if not is_materialised(module):
        return
    reset_buffers(module.parametrizations)
    kind: Any = parametrize.type_before_parametrizations(module)
    with torch.no_grad(), parametrize.cached():  # each weight is now one tensor, however often read
        kind.reset_parameters(module)
        drawn = {name: getattr(module, name) for name in module.parametrizations}
    for name, weight in drawn.items():
        setattr(module, name, weight)
