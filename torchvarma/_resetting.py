"""Initialises a module whose tensors are spread over its parametrizations.

A module built on `meta` is filled part by part. `FullyShardedDataParallel`, for one, calls
`to_empty(recurse=False)` and `reset_parameters()` on each submodule that holds a tensor. But only
the owner of a weight knows how it starts. So each part passes the call on to its owner, which does
nothing until the last of its tensors has storage.
"""

import weakref
from collections.abc import Callable
from typing import Any

from torch import nn


class OwnedPart(nn.Module):
    """A chain of parametrizations, or a link in one."""

    _owner: weakref.ref[nn.Module] | None = None

    @property
    def reset_parameters(self) -> Callable[[], None]:
        """Its owner's method. A part with no known owner lacks the attribute, as torch's do."""
        return (self._owner and self._owner()).reset_parameters  # type: ignore[union-attr, return-value]

    def _claim_chain(self, chain: nn.Module) -> None:
        """A link gives the chain that holds it the class that it needs."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_owner"}


def _parts(owner: nn.Module) -> list[nn.Module]:
    chains = owner._modules.get("parametrizations")
    return [] if chains is None else list(chains.modules())


def adopt_parts(owner: nn.Module) -> None:
    """Tell the chains of `owner`, and their links, whom they belong to."""
    chains = owner._modules.get("parametrizations")
    if chains is not None:
        _adopt(chains, weakref.ref(owner))


def _adopt(part: Any, owner: weakref.ref[nn.Module]) -> None:
    for child in part._modules.values():
        if isinstance(child, OwnedPart):
            child._claim_chain(part)  # an older pickle's chains are of torch's class
        if child is not None:
            _adopt(child, owner)
    if isinstance(part, OwnedPart):
        vars(part)["_owner"] = owner


def is_materialised(owner: nn.Module) -> bool:
    """Whether its own tensors, and those of its parametrizations, all have storage."""
    return not any(
        tensor.is_meta
        for part in (owner, *_parts(owner))
        for tensor in (*part.parameters(recurse=False), *part.buffers(recurse=False))
    )


def reset_buffers(module: Any) -> None:
    """Restore the buffers of its parametrizations, which `to_empty` leaves holding anything."""
    for link in module.modules():
        if hasattr(link, "reset_buffers"):
            link.reset_buffers()
