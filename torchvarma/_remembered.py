"""A property that is computed once."""

from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


def remembered(method: Callable[[Any], Result]) -> Result:
    """`functools.cached_property`, whose lock in Python 3.11 `torch.compile` cannot trace."""
    name = f"_remembered{method.__name__}"

    def read(self: Any) -> Result:
        if not hasattr(self, name):
            setattr(self, name, method(self))
        return getattr(self, name)

    return property(read, doc=method.__doc__)  # type: ignore[return-value]
