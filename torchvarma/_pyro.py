"""Lets a torch distribution serve as one of Pyro's own, without importing Pyro."""

import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

_PYRO_MEMBERS = (
    "conjugate_update",
    "event_dim",
    "expand_by",
    "has_rsample_",
    "mask",
    "rv",
    "score_parts",
    "shape",
    "to_event",
)


@cache
def _registered_mixin() -> Any:
    """Pyro's base for torch distributions. Its plates expand instances of that class alone."""
    from pyro.distributions.torch_distribution import TorchDistributionMixin

    TorchDistributionMixin.register(PyroCompatible)
    return TorchDistributionMixin


class PyroCompatible(Distribution):
    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` reads this, so the class is registered before Pyro first asks.

        Registering at import or at construction would miss a Pyro that is imported later, and its
        plates would then give one draw where they should give many.
        """
        if "pyro.distributions" in sys.modules:
            _registered_mixin()
        return type(self)

    def __call__(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """`rsample`, as Pyro calls it."""
        return self.rsample(sample_shape) if self.has_rsample else self.sample(sample_shape)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Any:
        """Pyro's further methods are borrowed from its own class."""
        if name not in _PYRO_MEMBERS:
            return object.__getattribute__(self, name)
        try:
            return getattr(_registered_mixin(), name).__get__(self)
        except ImportError:
            raise AttributeError(f"{name} is one of Pyro's methods; install pyro-ppl.") from None
