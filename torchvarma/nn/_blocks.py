"""Residual blocks, and stacks of layers that carry state."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchvarma._checks import check_choice, check_count, check_shape
from torchvarma.nn._state_space import StateSpace


def _reset_children(module: nn.Module) -> None:
    for child in module.children():
        if hasattr(child, "reset_parameters"):
            child.reset_parameters()  # type: ignore[operator]
        else:
            _reset_children(child)


class StateSpaceBlock(nn.Module):
    """x + mixer(StateSpace(norm(x))), where the mixer acts on each step alone.

    Args:
        channels: Of the input and the output.
        mixer: `"glu"` is GELU and a gated linear unit; `"mlp"` has one hidden layer.
        expansion: The MLP's width, in multiples of `channels`.
        norm: None keeps the signal's amplitude, which matters for physical systems.
        dropout: On the mixer's output.
        device: Of the parameters.
        dtype: Of the parameters.
        **options: For `StateSpace`: `head_dim`, `order`, `selective`, `min_memory`, `max_memory`.
    """

    def __init__(
        self,
        channels: int,
        *,
        mixer: Literal["glu", "mlp"] = "glu",
        expansion: int = 2,
        norm: Literal["layer", "rms"] | None = "layer",
        dropout: float = 0.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        check_choice("mixer", mixer, ("glu", "mlp"))
        check_choice("norm", norm, ("layer", "rms", None))
        where: dict[str, Any] = {"device": device, "dtype": dtype}
        self.state_space = StateSpace(channels, **options, **where)
        self.norm = {"layer": nn.LayerNorm, "rms": nn.RMSNorm, None: nn.Identity}[norm](
            channels, **where
        )
        width = check_count("expansion", expansion, 1) * channels
        if mixer == "glu":
            layers = [nn.GELU(), nn.Linear(channels, 2 * channels, **where), nn.GLU()]
        else:
            layers = [
                nn.Linear(channels, width, **where),
                nn.GELU(),
                nn.Linear(width, channels, **where),
            ]
        self.mixer = nn.Sequential(*layers, nn.Dropout(dropout))
        self._config = self.state_space._config | {"mixer": str(mixer), "expansion": int(expansion)}
        self._config |= {"norm": norm and str(norm), "dropout": float(dropout)}

    def reset_parameters(self) -> None:
        """Initialise every part anew."""
        _reset_children(self)

    def _around(self, function: Any, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        check_shape("x", x, channels=self.state_space.channels)
        y, state = function(self.norm(x), state)
        return x + self.mixer(y), state

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The outputs for `x` `(..., T, channels)`, and the state after it."""
        return self._around(self.state_space, x, state)

    def step(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """One step, for `x` `(..., channels)`."""
        return self._around(self.state_space.step, x, state)


class Stack(nn.ModuleList):
    """Like `nn.Sequential`, for a mix of layers with state and layers that act on each step alone.

    A layer has state if it has a `step` method, or is one of torch's RNNs with `batch_first`.
    The stack's state is a list with an entry for each layer.

    Examples:
        >>> from torch.nn import Linear
        >>> net = tv.nn.Stack([Linear(1, 8), tv.nn.StateSpaceBlock(8), Linear(8, 1)])
        >>> y, state = net(torch.randn(2, 50, 1))
        >>> net.step(torch.randn(2, 1), state)[0].shape
        torch.Size([2, 1])
    """

    def reset_parameters(self) -> None:
        """Initialise every layer anew."""
        _reset_children(self)

    def _through(
        self, x: Tensor, state: Sequence[Any] | None, stepping: bool
    ) -> tuple[Tensor, list[Any]]:
        states = [None] * len(self) if state is None else list(state)
        if len(states) != len(self):
            raise ValueError(
                f"state must have an entry for each of the {len(self)} layers, got {len(states)}."
            )
        for i, layer in enumerate(self):
            if isinstance(layer, nn.RNNBase):
                if not layer.batch_first or layer.bidirectional:
                    raise ValueError(
                        f"Layer {i} must have batch_first=True and run forward in time alone."
                    )
                x, states[i] = layer(x.unsqueeze(-2) if stepping else x, states[i])
                x = x.squeeze(-2) if stepping else x
            elif hasattr(layer, "step"):
                x, states[i] = (layer.step if stepping else layer)(x, states[i])  # type: ignore[operator]
            else:
                x = layer(x)
        return x, states

    def forward(self, x: Tensor, state: Sequence[Any] | None = None) -> tuple[Tensor, list[Any]]:
        """The outputs for `x` `(batch, T, channels)`, and the states after it."""
        return self._through(x, state, stepping=False)

    def step(self, x: Tensor, state: Sequence[Any] | None = None) -> tuple[Tensor, list[Any]]:
        """One step, for `x` `(batch, channels)`."""
        return self._through(x, state, stepping=True)
