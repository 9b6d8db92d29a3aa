"""Residual blocks, and stacks of layers that carry state."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from torchvarma._checks import check_choice, check_count, check_shape
from torchvarma._padding import Lengths, fill_padding
from torchvarma._systems.timing import Timing
from torchvarma.nn._rows import Flags, Times, as_arguments, lengths_of, timing_of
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
        self,
        x: Tensor,
        state: Tensor | None = None,
        *,
        lengths: Lengths = None,
        resets: Flags = None,
        dt: Times = None,
    ) -> tuple[Tensor, Tensor]:
        """The outputs for `x` `(..., T, channels)`, and the state after it.

        Args:
            x: The inputs.
            state: That before the first row; zero if None.
            lengths: `(...)`. Later rows are padding and may hold anything. The outputs there are
                zero, and the state is that after each sequence's own last row.
            resets: Boolean `(..., T)`. Where it is True, the state is zeroed before that row.
            dt: Positive `(..., T)`: the time since the row before, where 1 is the usual step.
        """
        check_shape("x", x, T=None, channels=self.state_space.channels)
        count = None if lengths is None else lengths_of(lengths, x)
        x = _without_padding(x, count)
        normed = self.norm(x)
        timing = timing_of(resets, dt, x, count)
        y, state = self.state_space(normed, state, **as_arguments(timing, count))
        if self.bidirectional:
            backward = as_arguments(_reverse_timing(timing, count), count)
            y = y + _reverse(self.reverse(_reverse(normed, count), **backward)[0], count)
        return _without_padding(x + self.mixer(y), count), state

    def step(
        self, x: Tensor, state: Tensor | None = None, *, resets: Flags = None, dt: Times = None
    ) -> tuple[Tensor, Tensor]:
        """One step, for `x` `(..., channels)`, and any `resets` and `dt` `(...)`."""
        if self.bidirectional:
            raise ValueError("A bidirectional block cannot step; call it on the whole sequence.")
        check_shape("x", x, channels=self.state_space.channels)
        y, state = self.state_space.step(
            self.norm(x), state, **as_arguments(timing_of(resets, dt, x), None)
        )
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


def _reverse_timing(timing: Timing, count: Tensor | None) -> Timing:
    """Read backward, a row has the reset and the step of the row that follows it.

    The last row of a sequence has none after it, and gets the usual step.
    """
    resets, dt = (
        each if each is None else _reverse(each.unsqueeze(-1), count).squeeze(-1).roll(1, -1)
        for each in timing
    )
    if dt is not None:
        begins = torch.arange(dt.shape[-1], device=dt.device) == 0
        dt = torch.where(begins if resets is None else begins | resets, 1, dt)
    return Timing(resets, dt)


def _chosen_state(chosen: Tensor, state: Any, other: Any) -> Any:
    """An RNN's `state` for the chosen sequences, and the `other` for the rest. None is zero."""
    if isinstance(state, tuple):
        pairs = zip(state, other or (None,) * len(state), strict=True)
        return tuple(_chosen_state(chosen, *pair) for pair in pairs)
    return torch.where(chosen.unsqueeze(-1), state, 0 if other is None else other)


def _run_rnn_with_resets(
    layer: nn.RNNBase, x: Tensor, state: Any, count: Tensor | None, resets: Tensor
) -> tuple[Tensor, Any]:
    """torch's RNNs take no resets, so this goes a row at a time."""
    outputs = []
    for t, row in enumerate(x.split(1, -2)):
        start = None if state is None else _chosen_state(~resets[..., t], state, None)
        y, after = layer(row, start)
        state = after if count is None else _chosen_state(t < count, after, state)
        outputs.append(y)
    return _without_padding(torch.cat(outputs, -2), count), state


def _run_rnn(
    layer: nn.RNNBase, x: Tensor, state: Any, count: Tensor | None, resets: Tensor | None
) -> tuple[Tensor, Any]:
    if resets is not None:
        return _run_rnn_with_resets(layer, x, state, count, resets)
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
        self,
        x: Tensor,
        state: Sequence[Any] | None,
        count: Tensor | None,
        timing: Timing,
        stepping: bool,
    ) -> tuple[Tensor, list[Any]]:
        states = [None] * len(self) if state is None else list(state)
        if len(states) != len(self):
            raise ValueError(
                f"state must have an entry for each of the {len(self)} layers, got {len(states)}."
            )
        options = as_arguments(timing, count)
        for i, layer in enumerate(self):
            if isinstance(layer, nn.RNNBase):
                if not layer.batch_first or layer.bidirectional:
                    raise ValueError(
                        f"Layer {i} must have batch_first=True and run forward in time alone."
                    )
                if timing.dt is not None:
                    raise ValueError(
                        f"Layer {i} is one of torch's RNNs, which take no dt. Pass the time step "
                        "to it as a channel, outside this Stack."
                    )
                resets = timing.resets
                if stepping:
                    x = x.unsqueeze(-2)
                    resets = None if resets is None else resets.unsqueeze(-1)
                x, states[i] = _run_rnn(layer, x, states[i], count, resets)
                x = x.squeeze(-2) if stepping else x
            elif not hasattr(layer, "step"):
                x = layer(x)
            elif stepping:
                x, states[i] = layer.step(x, states[i], **options)  # type: ignore[operator]
            else:
                x, states[i] = layer(x, states[i], **options)
        return x, states

    def forward(
        self,
        x: Tensor,
        state: Sequence[Any] | None = None,
        *,
        lengths: Lengths = None,
        resets: Flags = None,
        dt: Times = None,
    ) -> tuple[Tensor, list[Any]]:
        """The outputs for `x` `(batch, T, channels)`, and the states after it.

        With `lengths`, the padding may hold anything, the outputs there are finite, and the states
        are those after each sequence's own last row. `resets` and `dt` are as for `StateSpace`. A
        layer of your own with state is passed those of the three that are given.
        """
        rows = x if x.is_floating_point() else x.unsqueeze(-1)  # tokens, for an embedding
        count = None if lengths is None else lengths_of(lengths, rows)
        timing = timing_of(resets, dt, rows, count)
        if count is not None:
            x = fill_padding(rows, count, 0).reshape(x.shape)
        return self._through(x, state, count, timing, stepping=False)

    def step(
        self,
        x: Tensor,
        state: Sequence[Any] | None = None,
        *,
        resets: Flags = None,
        dt: Times = None,
    ) -> tuple[Tensor, list[Any]]:
        """One step, for `x` `(batch, channels)`, and any `resets` and `dt` `(batch,)`."""
        timing = timing_of(resets, dt, x if x.is_floating_point() else x.unsqueeze(-1))
        return self._through(x, state, None, timing, stepping=True)
