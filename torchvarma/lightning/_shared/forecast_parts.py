"""A forecaster's windows, their scaling, and the networks that can read them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchvarma._checks import check_shape
from torchvarma.lightning._shared.networks import as_network, describe, with_memory
from torchvarma.nn import BlockForecaster, Stack

CUSTOM = "custom"
"""Stands in a checkpoint for a network that it cannot rebuild."""


class Sizes(NamedTuple):
    dim: int
    context: int
    horizon: int
    past_inputs: int
    future_inputs: int
    static_inputs: int = 0


class Window(NamedTuple):
    """A batch of them. The fields are `SeriesDataModule`'s."""

    past: Tensor
    y: Tensor | None = None
    x: Tensor | None = None
    known: Tensor | None = None
    weight: Tensor | None = None
    spread: Tensor | None = None
    static: Tensor | None = None

    @classmethod
    def of(cls, batch: Any) -> "Window":
        """From a dict, a tensor `past`, or a pair `(past, y)`."""
        if isinstance(batch, Tensor):
            return cls(batch)
        if not isinstance(batch, Mapping):
            return cls(*batch)
        if "past" not in batch:
            raise ValueError(
                "A forecaster needs windows; give SeriesDataModule context and horizon."
            )
        return cls(**{name: batch[name] for name in cls._fields if name in batch})

    def check(self, sizes: Sizes) -> None:
        check_shape("past", self.past, batch=None, context=sizes.context, dim=sizes.dim)
        static = None if self.static is None else self.static.unsqueeze(-2)
        for name, values, rows, columns in (
            ("past_inputs", self.x, sizes.context, sizes.past_inputs),
            ("future_inputs", self.known, sizes.context + sizes.horizon, sizes.future_inputs),
            ("static_inputs", static, 1, sizes.static_inputs),
        ):
            given = 0 if values is None else values.shape[-1]
            if given != columns:
                raise ValueError(f"The forecaster has {name}={columns}, and was given {given}.")
            if values is not None:
                check_shape(name, values, batch=None, rows=rows, columns=columns)


WINDOW_FIELDS = {"y": ("past", "y"), "x": ("x",), "known": ("known",), "static": ("static",)}
"""The fields that are in the units of each of the data module's tables."""


class Standardizer(nn.Module):
    """The training rows' means and standard deviations."""

    center: Tensor
    scale: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(columns))
        self.register_buffer("scale", torch.ones(columns))

    def reset_parameters(self) -> None:
        self.center.zero_()
        self.scale.fill_(1)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.center) / self.scale

    def undo(self, values: Tensor) -> Tensor:
        return values * self.scale + self.center


def make_network(network: Any, sizes: Sizes) -> tuple[nn.Module, Any]:
    """The module, and the plain value from which it can be made again."""
    if isinstance(network, str) and network == CUSTOM:
        raise ValueError(
            "This checkpoint's network is not made of known parts; pass network= to load it."
        )
    if network is None or isinstance(network, Mapping):
        options = {key: x.item() if hasattr(x, "item") else x for key, x in (network or {}).items()}
        try:
            return BlockForecaster(**sizes._asdict(), **options), options
        except TypeError as error:
            raise ValueError(
                f"network has the wrong options for BlockForecaster: {error}"
            ) from None
    if isinstance(network, list | tuple):
        network = as_network(with_memory(network, sizes.context + sizes.horizon))
    elif not isinstance(network, nn.Module):
        raise ValueError(
            f"network must be None, a dict, a list of layers or a module, got {network!r}."
        )
    return network, (describe(network) if type(network) is Stack else None) or CUSTOM


def run_network(network: nn.Module, past: Tensor, future: Tensor | None, sizes: Sizes) -> Tensor:
    """(batch, horizon, dim), from the context's columns and the known inputs over the horizon."""
    if isinstance(network, Stack):
        ahead = past.new_zeros(len(past), sizes.horizon, 0) if future is None else future
        static = past[:, -1:, past.shape[-1] - sizes.static_inputs :]
        ahead = torch.cat([ahead, static.expand(-1, sizes.horizon, -1)], -1)
        rows = torch.cat([past, pad(ahead, (past.shape[-1] - ahead.shape[-1], 0))], 1)
        output = network(rows)[0]
    else:
        output = network(past) if future is None else network(past, future)
        output = output[0] if isinstance(output, tuple) else output
    if output.dim() == 2 and output.shape[1] == sizes.horizon * sizes.dim:
        output = output.unflatten(1, (sizes.horizon, sizes.dim))
    if isinstance(network, Stack) and output.dim() == 3:
        output = output[:, -sizes.horizon :]
    if output.shape != (len(past), sizes.horizon, sizes.dim):
        raise ValueError(
            f"The network gave shape {tuple(output.shape)} for a context of {tuple(past.shape)}. "
            f"It must give (batch, horizon, dim) = {(len(past), sizes.horizon, sizes.dim)}."
        )
    return output
