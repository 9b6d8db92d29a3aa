"""Lets one piece of code run on tensors and, for CPU tensors, on NumPy views of them.

A step of the search is about a hundred operations on a few dozen numbers each. There NumPy's
overhead is a quarter of torch's. The two share the names of all that such a step needs.
"""

import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Values = Any
"""A tensor, or a NumPy array."""

_Held = TypeVar("_Held")


def namespace(values: Values) -> Any:
    return np if isinstance(values, np.ndarray) else torch


def flattened_axes(values: Values, count: int) -> Values:
    """With the last `count` axes made one."""
    return values.reshape(*values.shape[:-count], math.prod(values.shape[-count:]))


def taken(values: Values, index: Values | slice) -> Values:
    """values[index] along the first axis, at a third of what that costs in torch."""
    if isinstance(index, Tensor) and isinstance(values, Tensor):
        return values.index_select(0, index)
    return values[index]


def _converted(held: Any, kind: type, convert: Any) -> Any:
    if isinstance(held, kind):
        return convert(held)
    if isinstance(held, tuple):
        parts = [_converted(part, kind, convert) for part in held]
        return type(held)(*parts) if hasattr(held, "_fields") else tuple(parts)
    return held


def as_arrays(held: _Held) -> _Held:
    """CPU tensors, alone or in named tuples, as arrays that share their memory."""
    return _converted(held, Tensor, Tensor.numpy)


def as_tensors(held: _Held) -> _Held:
    return _converted(held, np.ndarray, torch.from_numpy)
