"""The list of a weight's parametrizations, for a weight that has one of this library's.

A map's cap and guard depend on the dtype, so the same raw numbers can mean another weight after a
cast. The raw weight belongs to torch's `ParametrizationList`, which tells its links of no cast.
Hence this subclass, and the hook that gives it to any list that one of our maps is put into.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Self, SupportsIndex

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.utils.parametrize import ParametrizationList

from torchvarma._kernels.dispatch import using_backend
from torchvarma._resetting import OwnedPart
from torchvarma._runtime import moved_to, no_autocast, peek
from torchvarma._systems.algebra import Algebra, Value


class Step(NamedTuple):
    """A link's `forward` as a program of `_systems.algebra`, which the CPU kernel can replay."""

    function: Callable[..., Any]
    """It is called with the algebra, the link's input, the `tensors` and the `settings`."""
    tensors: tuple[Tensor, ...]
    settings: tuple[Hashable, ...]


def as_stored(ops: Algebra, value: Value, dtype: torch.dtype) -> Value:
    """A step's result, rounded as `forward` rounds it."""
    return ops.narrowed(value) if dtype is torch.float32 else value


def is_unhooked(module: nn.Module) -> bool:
    return not (module._forward_hooks or module._forward_pre_hooks)


def steps_of(chain: ParametrizationList, raw: Tensor) -> list[Step] | None:
    """The chain's links as steps; or None if one is foreign, hooked, or has no step."""
    steps = []
    for link in chain._modules.values():
        # A subclass that does not give its own step may have changed `forward`.
        record = vars(type(link)).get("_step")
        step = record(link, raw) if record and is_unhooked(link) else None
        if step is None:
            return None
        steps.append(step)
    return steps if is_unhooked(chain) else None


class Link(OwnedPart):
    """One of this library's parametrizations."""

    def _claim_chain(self, chain: nn.Module) -> None:
        if type(chain) is ParametrizationList:
            chain.__class__ = Chain

    def _first_raw(self, zeros: Tensor) -> Tensor:
        """The raw weight of a new model, if this link begins its chain."""
        return zeros

    def _carry_over(self, raw: Tensor, dtype: torch.dtype, may_change: bool) -> Tensor | None:
        """Raw weights that mean in `dtype` what `raw` means now, or None to keep `raw`.

        If a plain cast moves the weight, and there are no such raw weights or the caller cannot
        take them (`may_change` is False), it warns.
        """
        return None


class Chain(OwnedPart, ParametrizationList):
    __module__ = ParametrizationList.__module__  # so that torch.fx takes it for a leaf

    @classmethod
    def holding(cls, links: Sequence[Link], raw: Tensor) -> Self:
        """The chain of a raw weight that is known, where torch's constructor inverts the links."""
        chain = cls.__new__(cls)
        nn.ModuleList.__init__(chain, links)
        vars(chain).update(unsafe=True, is_tensor=True, ntensors=1)
        chain.register_parameter("original", nn.Parameter(raw))
        return chain

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return blank_chain, (), self.__getstate__()

    def _get_name(self) -> str:
        return ParametrizationList.__name__

    def _carried_over(self, raw: Tensor, dtype: torch.dtype) -> Tensor | None:
        """The same as `Link._carry_over`, for the whole chain."""
        if dtype == raw.dtype or not (raw.is_floating_point() and dtype.is_floating_point):
            return None
        if peek(raw, wait=True) is None:
            return None
        # One evaluation does not repay compiling a kernel.
        with torch.no_grad(), no_autocast(raw.device), using_backend("torch"):
            for place, link in enumerate(self):
                if isinstance(link, Link):
                    return link._carry_over(raw, dtype, may_change=place == 0)
                raw = link(raw)
        return None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """torch calls this for `to`, `half` and the like."""
        replacement = None
        if recurse and self.is_tensor:
            raw = self.original.detach()
            replacement = self._carried_over(raw, fn(raw.new_empty(0)).dtype)
        super()._apply(fn, recurse)
        if replacement is not None:
            self.original.detach().copy_(replacement.to(self.original.dtype))
        return self

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *others: Any
    ) -> None:
        """Loading a state dict of another dtype is a cast too."""
        stored = state.get(prefix + "original")
        is_cast = (
            isinstance(stored, Tensor)
            and not metadata.get("assign_to_params_buffers")
            and stored.shape == self.original.shape
            and stored.dtype != self.original.dtype
            and isinstance(self[0], Link)
        )
        if is_cast:
            self._cast_stored(state, prefix)
        super()._load_from_state_dict(state, prefix, metadata, *others)

    def _cast_stored(self, state: dict[str, Any], prefix: str) -> None:
        """The map's buffers take part, and may change, so they are loaded first and put back."""
        link = self[0]
        keys = {name: f"{prefix}0.{name}" for name in link.state_dict()}
        if any(key not in state for key in keys.values()):
            return  # torch goes on to report the missing key
        link.load_state_dict({name: state[key] for name, key in keys.items()})
        stored = moved_to(state[prefix + "original"], self.original.device)
        replacement = self._carried_over(stored, self.original.dtype)
        if replacement is not None:
            state[prefix + "original"] = replacement
            state.update({keys[name]: value for name, value in link.state_dict().items()})


def blank_chain() -> Chain:
    """Stored pickles name this function."""
    return Chain.__new__(Chain)


def _claim(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if isinstance(child, Link):
        child._claim_chain(parent)


register_module_module_registration_hook(_claim)
