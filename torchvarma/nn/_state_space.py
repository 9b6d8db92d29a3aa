"""Banks of normalised lattices as a sequence layer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchvarma._checks import check_count
from torchvarma._compat.modules import prepare_state_space, upgrade_state_space
from torchvarma._kernels.recurrences import cascade_matrix
from torchvarma._runtime import is_exported, widen
from torchvarma._systems import lti
from torchvarma.nn import _wide_heads as wide_heads
from torchvarma.nn._initial import cascade_angles, lattice_angles, loudness
from torchvarma.nn._recurrent import Plan, Recurrent

_WEIGHTS = ("reflection", "rotation", "input_weight", "readout", "skip", "gate")

_OUTPUT_SCALE = 0.3
"""Of the readout and the skip. A small start leaves little to unlearn in the slow states."""


class StateSpace(Recurrent):
    """A linear recurrence with real parameters, whose transition is always a contraction.

    By default each channel has its own cascade of two-state lattices, each with one pair of poles.
    Channels do not mix; `StateSpaceBlock` adds that. For white input, every state has about the
    variance of the input times its channel's `input_weight`.

    Args:
        channels: Of the input and the output. There are `channels * order` states.
        head_dim: Above 1, this many channels form a head and share one matrix lattice, which
            mixes them but is several times slower. None is 1, unless a state dict with wider heads
            is loaded.
        order: States for each channel.
        selective: Whether the input speeds up or slows down each channel's clock at every step.
            The state stays bounded for every bounded input.
        min_memory: Time constants start spread, on a log scale, from this many steps...
        max_memory: ...to this many. Slow channels start quiet, so the default does little harm on
            short sequences. Their length is still the best choice.
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> layer = tv.nn.StateSpace(8)
        >>> y, state = layer(torch.randn(2, 100, 8))
        >>> state.shape, bool(layer.poles().abs().max() < 1)
        (torch.Size([2, 32]), True)
    """

    reflection: Tensor
    """The angles that set memory; in wide heads, every stage's angles."""
    rotation: Tensor
    """The angles that set frequency; in wide heads, the mixers' generators."""
    input_weight: Tensor
    readout: Tensor
    skip: Tensor
    gate: Tensor | None
    rotation_scale: Tensor | None
    """For wide heads: the unit of `rotation`, which is each head's first frequency."""

    def __init__(
        self,
        channels: int,
        *,
        head_dim: int | None = None,
        order: int = 4,
        selective: bool = False,
        min_memory: float = 2.0,
        max_memory: float = 4000.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        channels = check_count("channels", channels, 1)
        width = 1 if head_dim is None else check_count("head_dim", head_dim, 1)
        order = check_count("order", order, 1)
        if channels % width:
            raise ValueError(
                f"channels={channels} is not a multiple of head_dim={width}; change either."
            )
        if not 0 < min_memory <= max_memory < math.inf:
            raise ValueError(
                f"Need 0 < min_memory <= max_memory, got {min_memory!r} and {max_memory!r}."
            )
        super().__init__(channels, channels * order)
        self.channels = channels
        self.order = order
        self.selective = bool(selective)
        self._config: dict[str, Any] = {
            "channels": channels,
            "head_dim": None if head_dim is None else width,
            "order": order,
            "selective": self.selective,
            "min_memory": float(min_memory),
            "max_memory": float(max_memory),
        }
        for name in _WEIGHTS:
            present = name != "gate" or selective
            weight = nn.Parameter(torch.empty(0, device=device, dtype=dtype)) if present else None
            self.register_parameter(name, weight)
        self._allocate(width if width > 1 else None)
        self.reset_parameters()

    def _allocate(self, width: int | None, gate_for_each_stage: bool = False) -> None:
        """Shape the weights for cascades or, given a width, for matrix lattices."""
        channels = self.channels
        order = self.order
        self.head_dim = width or 1
        self.heads = heads = channels // self.head_dim
        shapes: list[tuple[int, ...]]
        if width is None:
            sections = [(channels, (order + 1) // 2), (channels, order // 2)]
            shapes = [*sections, (channels,), (channels, order), (channels,)]
        else:
            stages = (heads, order, width)
            square = (heads, width, width)
            shapes = [stages, (*stages, width), square, (heads, width, order * width), square]
        shapes.append((*shapes[0], channels) if gate_for_each_stage else (channels, channels))
        for name, shape in zip(_WEIGHTS, shapes, strict=True):
            if (weight := getattr(self, name)) is not None:
                weight.data = weight.new_empty(shape)  # the same parameter, for an optimiser's sake
                weight.grad = None
        if self.rotation.numel() == 0:
            self.rotation.requires_grad_(False)
        elif order == 1:
            self.rotation.requires_grad_(self.reflection.requires_grad)
        self.register_buffer("rotation_scale", None if width is None else self.skip.new_ones(heads))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Spread the poles' memories and frequencies, and start with a small output."""
        memories = self._config["min_memory"], self._config["max_memory"]
        width = self.head_dim
        order = self.order
        if self.rotation_scale is None:
            outer, inner = cascade_angles(self.channels, order, *memories)
            loud = loudness(outer, memories[0])
            self.reflection.copy_(outer)
            self.rotation.copy_(inner)
            self.input_weight.copy_(loud.amin(1))
        else:
            angles, frequency = lattice_angles(self.heads, order, width, *memories)
            self.reflection.copy_(angles)
            self.rotation_scale.copy_(frequency)
            self.rotation.normal_(std=0.25 / width**0.5)
            self.input_weight.normal_(std=width**-0.5)
        self.readout.normal_(std=_OUTPUT_SCALE / (2 * order * width) ** 0.5)
        if self.rotation_scale is None:
            self.readout.mul_(loud.repeat_interleave(2, 1)[:, :order].to(self.readout))
        self.skip.normal_(std=_OUTPUT_SCALE / width**0.5)
        if self.gate is not None:
            self.gate.normal_(std=0.5 / self.channels**0.5)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        prepare_state_space(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_state_space(self)

    def _raw_weights(self) -> list[Tensor]:
        stored: Any = self._parameters
        if len(stored) < len(_WEIGHTS):  # a replica, or a weight has been parametrized
            stored = {name: getattr(self, name) for name in _WEIGHTS}
        return [stored[name] for name in _WEIGHTS[: 5 + self.selective]]

    def _head_matrices(self) -> Tensor:
        """Each head's `lti.step_matrix` with no input to the gate, in the widest dtype."""
        weights = self._raw_weights()[:5]
        if self.rotation_scale is None:
            return cascade_matrix(weights)
        return wide_heads.step_matrices(self._wide_weights())

    def _wide_weights(self) -> wide_heads.Weights:
        assert self.rotation_scale is not None
        angles, rotation, *others = map(widen, self._raw_weights()[:5])
        return wide_heads.Weights(
            angles, rotation * self.rotation_scale[:, None, None, None], *others
        )

    def _map(self) -> Plan:
        if self.gate is None:
            return Plan("linear", [self._head_matrices()])
        if self.rotation_scale is None:
            return Plan("cascade", self._raw_weights())
        return wide_heads.selective_plan(self._wide_weights(), widen(self.gate))

    def _plan(self, raw: list[Tensor], stepping: bool) -> Plan:
        """The cascade's kernel maps its own weights, for less than it takes to look them up."""
        is_frozen_step = stepping and self._frozen is not None and not raw[0].is_cpu
        if raw[0].dim() == 2 and (self.selective or not (is_exported() or is_frozen_step)):
            return Plan("cascade", raw)
        return super()._plan(raw, stepping)

    def _timed_plan(self, raw: list[Tensor]) -> Plan:
        if self.rotation_scale is None:
            return Plan("cascade", raw)
        gate = self.skip.new_zeros(self.channels, self.channels) if self.gate is None else self.gate
        return wide_heads.selective_plan(self._wide_weights(), widen(gate))

    def _freeze(self) -> None:
        if self.rotation_scale is not None or not self.selective:  # else the maps need the input
            super()._freeze()

    def _head_systems(self) -> lti.System:
        return lti.from_step_matrix(self._head_matrices(), self.order * self.head_dim)

    def _transitions(self) -> Tensor:
        return self._head_systems().A

    def system(self) -> lti.System:
        """(A, B, C, D), block diagonal over heads; for a selective layer, at zero input.

        state[t+1] = A state[t] + B x[t] and y[t] = C state[t] + D x[t].
        """
        dense = (
            wide_heads.block_diagonal(x).flatten(2).flatten(0, 1) for x in self._head_systems()
        )
        return lti.System(*(x.to(self.skip.dtype) for x in dense))

    def extra_repr(self) -> str:
        return (
            f"{self.channels}, head_dim={self.head_dim}, order={self.order}, "
            f"selective={self.selective}"
        )
