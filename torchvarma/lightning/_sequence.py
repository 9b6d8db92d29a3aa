"""Any stack of sequence layers, trained by Lightning."""

import inspect
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchvarma._checks import check_count
from torchvarma._padding import fill_padding
from torchvarma.lightning._base import Batch, Trainable, optimizer_options
from torchvarma.lightning._networks import build, describe
from torchvarma.nn import Stack


def _takes_lengths(network: nn.Module) -> bool:
    if isinstance(network, Stack):
        return all(_takes_lengths(layer) for layer in network if hasattr(layer, "step"))
    return "lengths" in inspect.signature(network.forward).parameters


class LitSequenceModel(Trainable):
    """A network, `.network`, trained by mean squared error.

    With inputs it maps x to y. Without, it predicts each row of y from the rows before it.
    Missing targets are left out. Batches come from `SeriesDataModule`, or are `(x, y)` or `y`.

    Args:
        network: A module on `(batch, T, channels)`; or a list of layers, as modules or as dicts
            such as `{"type": "StateSpaceBlock", "channels": 32, "repeat": 4}`. A checkpoint
            reloads by itself if every layer is one of this library's, or a Linear, LayerNorm,
            Dropout, GELU, ReLU, SiLU, Tanh, GRU or LSTM. Otherwise pass `network=` on loading.
        warmup: Steps at the start of each window that the loss leaves out, while the state settles.
        optimizer: L-BFGS needs every step to see the same data.
        lr: By default 0.003 for Adam, and 1 for L-BFGS.
        decay_steps: The steps over which Adam's rate falls to zero; None keeps it constant.
    """

    _adam_rate = 0.003

    def __init__(
        self,
        network: Any,
        *,
        warmup: int = 0,
        optimizer: Literal["adam", "lbfgs"] = "adam",
        lr: float | None = None,
        decay_steps: int | None = None,
    ) -> None:
        super().__init__()
        if network is None:
            raise ValueError(
                "This checkpoint's network is not made of known layers; pass network= to load it."
            )
        if isinstance(network, list | tuple):
            network = Stack(
                x
                for layer in network
                for x in ([layer] if isinstance(layer, nn.Module) else build([layer]))
            )
        elif type(network) is nn.Sequential:
            network = Stack(network)
        elif not isinstance(network, nn.Module):
            raise ValueError(f"network must be a module or a list of layers, got {network!r}.")
        elif type(network) is not Stack and describe(Stack([network])):
            network = Stack([network])
        self.network = network
        layers = describe(network) if type(network) is Stack else None
        options = optimizer_options(optimizer, lr, decay_steps)
        self._remember({"network": layers, "warmup": check_count("warmup", warmup)} | options)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The network's outputs, from rest. It is passed `lengths` if it takes them."""
        x = x.to(next(self.parameters(), x.to(self.dtype)).dtype)
        if lengths is not None and _takes_lengths(self.network):
            output = self.network(x, lengths=lengths)
        else:
            output = self.network(x)
        return output[0] if isinstance(output, tuple) else output

    def _losses(self, batch: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        y, x, lengths, weight = Batch.of(batch)
        first, y = (
            self.hparams["warmup"],
            y if lengths is None else fill_padding(y, lengths, torch.nan),
        )
        if x is None:
            if any(getattr(part, "bidirectional", False) for part in self.network.modules()):
                raise ValueError(
                    "A bidirectional network would see the row that it is to predict. Give the "
                    "data inputs, or use bidirectional=False."
                )
            x, first = nn.functional.pad(y[..., :-1, :].nan_to_num(0), (0, 0, 1, 0)), max(first, 1)
        elif lengths is not None:
            x = fill_padding(x, lengths, 0)
        output = self(x) if lengths is None else self(x, lengths)
        if output.shape != y.shape or first >= y.shape[-2]:
            raise ValueError(
                f"The network's output has shape {tuple(output.shape)}; it must match y's, "
                f"{tuple(y.shape)}, and be longer than warmup={first}."
            )
        output = output.to(torch.promote_types(output.dtype, torch.float32))
        seen = ~y.isnan() & (torch.arange(y.shape[-2], device=y.device) >= first)[:, None]
        errors = torch.where(seen, output - y.nan_to_num(0).to(output.dtype), 0)
        return errors.square().sum((-2, -1)), seen.sum((-2, -1)), weight
