"""Preparing a network for its optimiser, and for inference."""

import copy
import math
from collections.abc import Iterator
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchvarma._portable import own_class
from torchvarma.models import VARMA, FactorVARMA
from torchvarma.nn._head import VARMAHead
from torchvarma.nn._recurrent import Recurrent
from torchvarma.nn._state_space import StateSpace
from torchvarma.parametrizations._base import StableParametrization

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def _pole_weights(module: nn.Module) -> Iterator[Tensor]:
    for part in module.modules():
        if isinstance(part, StateSpace):
            yield from (part.reflection, part.rotation)
        elif isinstance(part, VARMA | FactorVARMA | VARMAHead) or (
            isinstance(part, parametrize.ParametrizationList)
            and any(isinstance(link, StableParametrization) for link in part.modules())
        ):
            yield from part.parameters()


def parameter_groups(module: nn.Module, weight_decay: float) -> list[dict[str, Any]]:
    """Two groups for `torch.optim.AdamW`, with no decay on the weights that set poles.

    A long memory is a large raw weight, so decay would steadily erase it. Exempt are the angles of
    a `StateSpace`, every weight under a stable parametrization, and a model or a `VARMAHead`.

    Examples:
        >>> block = tv.nn.StateSpaceBlock(8)
        >>> optimizer = torch.optim.AdamW(tv.nn.parameter_groups(block, weight_decay=0.05))
    """
    if not 0 <= weight_decay < math.inf:
        raise ValueError(f"weight_decay must be finite and not negative, got {weight_decay!r}.")
    exempt = set(map(id, _pole_weights(module)))
    return [
        {
            "params": [p for p in module.parameters() if id(p) not in exempt],
            "weight_decay": weight_decay,
        },
        {"params": [p for p in module.parameters() if id(p) in exempt], "weight_decay": 0.0},
    ]


def freeze(module: ModuleT) -> ModuleT:
    """A copy for inference: in eval mode, without gradients, and with every map evaluated.

    Parametrized weights become plain ones, and each sequence layer keeps its matrices. The copy
    gives the same outputs, and its layers export to ONNX, whole or by `step`. Casting it to a
    narrower dtype rounds the plain weights, which can break their stability: cast first.

    Examples:
        >>> frozen = tv.nn.freeze(tv.parametrizations.stable(torch.nn.Linear(4, 4)))
        >>> type(frozen).__name__
        'Linear'
    """
    frozen = copy.deepcopy(module).eval()
    for part in list(frozen.modules()):
        if parametrize.is_parametrized(part):
            own_class(part)
            if isinstance(part, VARMA):
                part._keep_factor()
            for name in list(part.parametrizations):  # type: ignore[arg-type]
                parametrize.remove_parametrizations(part, name)
        if isinstance(part, Recurrent):
            part._freeze()
    return frozen.requires_grad_(False)
