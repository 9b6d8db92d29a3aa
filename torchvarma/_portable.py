"""Pickling and copying for modules with parametrized weights."""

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
        module.register_buffer(name, torch.zeros(()))
        parametrize.register_parametrization(module, name, nn.Identity())
    return module


class Portable(nn.Module):
    """torch refuses to pickle a parametrized module, and its deep copies share one class."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        names = list(getattr(self, "parametrizations", ()))
        kind = parametrize.type_before_parametrizations(self)
        return blank, (kind, names), nn.Module.__getstate__(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> nn.Module:
        rebuild, arguments, state = self.__reduce_ex__(4)
        memo[id(self)] = twin = rebuild(*arguments)
        twin.__setstate__(deepcopy(state, memo))
        return twin
