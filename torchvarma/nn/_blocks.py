"""Residual blocks, and stacks of layers that carry state."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from torchvarma._checks import check_choice, check_count, check_shape
from torchvarma._padding import fill_padding
from torchvarma.nn._recurrent import lengths_of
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
        bidirectional: Whether a second `StateSpace` reads each sequence from its end, and adds its
            output. The state is the forward layer's, and there is no `step`.
        device: Of the parameters.
        dtype: Of the parameters.
        **options: For `StateSpace`: `head_dim`, `order`, `selective`, `min_memory`, `max_memory`.
    """

    bidirectional = False

    def __init__(
        self,
        channels: int,
        *,
        mixer: Literal["glu", "mlp"] = "glu",
        expansion: int = 2,
        norm: Literal["layer", "rms"] | None = "layer",
        dropout: float = 0.0,
        bidirectional: bool = False,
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
        if bidirectional:
            self.bidirectional = self._config["bidirectional"] = True
            self.reverse = StateSpace(channels, **options, **where)

    def reset_parameters(self) -> None:
        """Initialise every part anew."""
        _reset_children(self)

    def forward(
        self, x: Tensor, state: Tensor | None = None, *, lengths: Any = None
    ) -> tuple[Tensor, Tensor]:
        """The outputs for `x` `(..., T, channels)`, and the state after it.

        With `lengths` `(...)`, later rows are padding and may hold anything. The outputs there are
        zero, and the state is that after each sequence's own last row.
        """
        check_shape("x", x, T=None, channels=self.state_space.channels)
        count = None if lengths is None else lengths_of(lengths, x)
        x = _without_padding(x, count)
        normed = self.norm(x)
        options = {} if count is None else {"lengths": count}  # a layer of the user's may lack it
        y, state = self.state_space(normed, state, **options)
        if self.bidirectional:
            y = y + _reverse(self.reverse(_reverse(normed, count), **options)[0], count)
        return _without_padding(x + self.mixer(y), count), state

    def step(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """One step, for `x` `(..., channels)`."""
        if self.bidirectional:
            raise ValueError("A bidirectional block cannot step; call it on the whole sequence.")
        check_shape("x", x, channels=self.state_space.channels)
        y, state = self.state_space.step(self.norm(x), state)
        return x + self.mixer(y), state


def _without_padding(x: Tensor, count: Tensor | None) -> Tensor:
    return x if count is None else fill_padding(x, count, 0)


def _reverse(x: Tensor, count: Tensor | None) -> Tensor:
    """Each sequence from its own last row to its first, with the padding left in place."""
    if count is None:
        return x.flip(-2)
    time = torch.arange(x.shape[-2], device=x.device)
    source = torch.where(time < count[..., None], count[..., None] - 1 - time, time)
    return x.gather(-2, source.unsqueeze(-1).expand_as(x))


def _run_rnn(layer: nn.RNNBase, x: Tensor, state: Any, count: Tensor | None) -> tuple[Tensor, Any]:
    if count is None:
        return layer(x, state)
    if x.dim() == 2:
        y, state = layer(x[: int(count)], state)
        return nn.functional.pad(y, (0, 0, 0, len(x) - len(y))), state
    packed = pack_padded_sequence(x, count.cpu(), batch_first=True, enforce_sorted=False)
    y, state = layer(packed, state)
    return pad_packed_sequence(y, batch_first=True, total_length=x.shape[1])[0], state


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
        self, x: Tensor, state: Sequence[Any] | None, count: Tensor | None, stepping: bool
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
                x, states[i] = _run_rnn(layer, x.unsqueeze(-2) if stepping else x, states[i], count)
                x = x.squeeze(-2) if stepping else x
            elif not hasattr(layer, "step"):
                x = layer(x)
            elif stepping:
                x, states[i] = layer.step(x, states[i])  # type: ignore[operator]
            elif count is None:
                x, states[i] = layer(x, states[i])
            else:
                x, states[i] = layer(x, states[i], lengths=count)
        return x, states

    def forward(
        self, x: Tensor, state: Sequence[Any] | None = None, *, lengths: Any = None
    ) -> tuple[Tensor, list[Any]]:
        """The outputs for `x` `(batch, T, channels)`, and the states after it.

        With `lengths`, the padding may hold anything, the outputs there are finite, and the states
        are those after each sequence's own last row. A layer of your own with state is then
        passed `lengths` too.
        """
        if lengths is None:
            return self._through(x, state, None, stepping=False)
        if x.is_floating_point():
            count = lengths_of(lengths, x)
            return self._through(fill_padding(x, count, 0), state, count, stepping=False)
        count = lengths_of(lengths, x.unsqueeze(-1))  # tokens (batch, T), for an embedding
        tokens = fill_padding(x.unsqueeze(-1), count, 0).squeeze(-1)
        return self._through(tokens, state, count, stepping=False)

    def step(self, x: Tensor, state: Sequence[Any] | None = None) -> tuple[Tensor, list[Any]]:
        """One step, for `x` `(batch, channels)`."""
        return self._through(x, state, None, stepping=True)
