"""A linear layer that starts small."""

from typing import Any

from torch import nn


class OutputLayer(nn.Linear):
    """Its weights start normal with this standard deviation, which may be 0, and its bias at zero.

    The start is the layer's own, so that it holds however a network is initialised: from the top,
    or by calling `reset_parameters` on every submodule.
    """

    def __init__(self, in_features: int, out_features: int, std: float, **options: Any) -> None:
        self.std = std
        super().__init__(in_features, out_features, **options)

    def reset_parameters(self) -> None:
        super().reset_parameters()  # it draws what a Linear would, which keeps seeded runs alike
        start_small(self, self.std)


def start_small(layer: nn.Linear, std: float) -> None:
    """The start of an `OutputLayer`. Older pickles have a plain `Linear` in its place."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    if std:
        nn.init.normal_(layer.weight, std=std)
