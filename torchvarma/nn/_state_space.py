"""Heads of normalised lattices as a sequence layer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchvarma._checks import check_count
from torchvarma._kernels import programs, selective
from torchvarma._kernels.layout import swap_blocks
from torchvarma._runtime import widen
from torchvarma._systems import lattice, lti
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma.nn._recurrent import Recurrent


def _block_diagonal(blocks: Tensor) -> Tensor:
    """(heads, rows, columns) as (heads, rows, heads, columns)."""
    eye = torch.eye(len(blocks), dtype=blocks.dtype, device=blocks.device)
    return blocks.unsqueeze(2) * eye[:, None, :, None]


class StateSpace(Recurrent):
    """A linear recurrence with real parameters, whose transition is always a contraction.

    The channels are split into heads. Each is a lattice of `order` stages with `head_dim` states
    each, between a learned input matrix and a learned readout. Heads do not mix; `StateSpaceBlock`
    adds that. For white input of unit variance, every state has about unit variance.

    Args:
        channels: Of the input and the output. There are `channels * order` states.
        head_dim: Channels in a head.
        order: Stages in a lattice.
        selective: Whether the reflection weights depend on the input at each step. The state
            stays bounded for every bounded input.
        min_memory: Time constants start spread, on a log scale, from this many steps...
        max_memory: ...to this many.
        device: Of the parameters.
        dtype: Of the parameters.

    Examples:
        >>> layer = tv.nn.StateSpace(8)
        >>> y, state = layer(torch.randn(2, 100, 8))
        >>> state.shape, bool(layer.poles().abs().max() < 1)
        (torch.Size([2, 32]), True)
    """

    def __init__(
        self,
        channels: int,
        *,
        head_dim: int = 4,
        order: int = 4,
        selective: bool = False,
        min_memory: float = 2.0,
        max_memory: float = 4000.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        channels, d = check_count("channels", channels, 1), check_count("head_dim", head_dim, 1)
        order = check_count("order", order, 1)
        if channels % d:
            raise ValueError(
                f"channels={channels} is not a multiple of head_dim={d}; change either."
            )
        if not 0 < min_memory <= max_memory < math.inf:
            raise ValueError(
                f"Need 0 < min_memory <= max_memory, got {min_memory!r} and {max_memory!r}."
            )
        super().__init__(channels, channels * order)
        self.channels, self.head_dim, self.order, self.heads = channels, d, order, channels // d
        self.selective = bool(selective)
        self._config: dict[str, Any] = {"channels": channels, "head_dim": d, "order": order}
        self._config |= {
            "selective": self.selective,
            "min_memory": float(min_memory),
            "max_memory": float(max_memory),
        }

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(self.heads, *shape, device=device, dtype=dtype))

        self.reflection, self.rotation = parameter(order, d), parameter(order, d, d)
        self.input_weight, self.readout, self.skip = (
            parameter(d, d),
            parameter(d, order * d),
            parameter(d, d),
        )
        self.gate = parameter(order, d, channels) if selective else None
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Give each head a time constant, and frequencies between its inverse and about 1."""
        like, d, order = self.reflection, self.head_dim, self.order
        low, high = (math.log(self._config[key]) for key in ("min_memory", "max_memory"))
        place = torch.linspace(0, 1, self.heads if self.heads > 1 else d, device=like.device)
        log_memory = (low + (high - low) * place).reshape(self.heads, 1, -1).expand(like.shape)
        # Energy leaves through the last stage alone, at the rate sech^2, from `order` states.
        outer = (2 * order / log_memory.exp()).neg().expm1().neg().rsqrt().acosh()
        frequency = (-log_memory.mean(2, keepdim=True) * torch.rand_like(like[:, :1, :1])).exp()
        inner = (1.2 / frequency).acosh() + 0.3 * torch.randn_like(like)
        stage = torch.arange(order, device=like.device)[:, None]
        like.copy_(torch.where(stage == order - 1, outer, inner) * (1 - 2 * (stage % 2)))
        self.rotation.normal_(std=0.25 / d**0.5).mul_(frequency.unsqueeze(-1))
        self.input_weight.normal_(std=d**-0.5)
        self.readout.normal_(std=(2 * order * d) ** -0.5)
        self.skip.normal_(std=(2 * d) ** -0.5)
        if self.gate is not None:
            self.gate.normal_(std=0.1 / self.channels**0.5)

    def _raw_weights(self) -> list[Tensor]:
        weights: list[Tensor] = [
            self.reflection,
            self.rotation,
            self.input_weight,
            self.readout,
            self.skip,
        ]
        return weights if self.gate is None else [*weights, self.gate]

    def _head_systems(self) -> lti.System:
        """In the widest dtype."""
        others = (x.unsqueeze(1) for x in (self.input_weight, self.readout, self.skip))
        inputs = map(widen, (self.reflection.unsqueeze(-1), self.rotation, *others))
        sizes = [self.order * self.head_dim, self.head_dim]
        upper, lower = programs.run(lattice.head_matrix, *inputs).squeeze(1).split(sizes, 1)
        return lti.System(*upper.split(sizes, 2), *lower.split(sizes, 2))

    def _transitions(self) -> Tensor:
        return self._head_systems().A

    def system(self) -> lti.System:
        """(A, B, C, D), block diagonal over heads; for a selective layer, at zero input.

        state[t+1] = A state[t] + B x[t] and y[t] = C state[t] + D x[t].
        """
        dense = (_block_diagonal(x).flatten(2).flatten(0, 1) for x in self._head_systems())
        return lti.System(*(x.to(self.skip.dtype) for x in dense))

    def _scan(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        if self.selective:
            return self._select(x, state, self._step_weights(x.dtype), selective.scan)
        systems = lti.System(*(part.unsqueeze(1) for part in self._head_systems()))
        by_head = swap_blocks(x.flatten(0, 1).unflatten(-1, (self.heads, -1))).unflatten(
            1, x.shape[:2]
        )
        y, state = lti.respond(
            systems, by_head, state.unflatten(-1, (self.heads, -1)).transpose(0, 1)
        )
        return swap_blocks(y.flatten(1, 2)).reshape(x.shape), state.transpose(0, 1).flatten(1)

    def _step_weights(self, dtype: torch.dtype) -> Any:
        if self.gate is None:
            return lti.step_matrix(self._head_systems()).to(dtype)
        # Dense matrices that also move the heads to the last axis, and back.
        raw = widen(self.reflection), widen(self.rotation)
        a, slope, q, u = (x.movedim(0, -1) for x in lattice.weights(TorchAlgebra(raw[0]), *raw))
        gate = self.gate.movedim(0, 2) * slope.unsqueeze(-1)  # moves the angle, to first order
        drive = _block_diagonal(self.input_weight).transpose(0, 1).flatten(2)
        readout = _block_diagonal(self.readout).mT.flatten(2)
        weights = (
            a.flatten(),
            gate.flatten(0, 2),
            drive.flatten(0, 1),
            readout.flatten(0, 1),
        )
        return [
            x.to(dtype)
            for x in (*weights, _block_diagonal(self.skip).flatten(2).flatten(0, 1), q, u)
        ]

    def _select(
        self, x: Tensor, state: Tensor, weights: Any, advance: Any
    ) -> tuple[Tensor, Tensor]:
        bias, gate, drive, readout, skip, q, u = weights
        shape, linear = (self.order, self.head_dim, self.heads), nn.functional.linear
        state = state.unflatten(-1, (self.heads, *shape[:2])).movedim(1, -1)
        a, f = linear(x, gate, bias).unflatten(-1, shape), linear(x, drive).unflatten(-1, shape[1:])
        states = advance(state, f, a, q, u)
        last = states[:, -1] if x.dim() == 3 else states
        return linear(states.flatten(-3), readout) + linear(x, skip), last.movedim(-1, 1).flatten(1)

    def _step(self, x: Tensor, state: Tensor, weights: Any) -> tuple[Tensor, Tensor]:
        if self.selective:
            return self._select(x, state, weights, lattice.step)
        both = torch.cat([part.unflatten(-1, (self.heads, -1)) for part in (state, x)], -1)
        both = (both.transpose(0, 1) @ weights).transpose(0, 1)
        return both[..., -self.head_dim :].flatten(1), both[..., : -self.head_dim].flatten(1)

    def extra_repr(self) -> str:
        return (
            f"{self.channels}, head_dim={self.head_dim}, order={self.order}, "
            f"selective={self.selective}"
        )
