"""A forecasting network of stable blocks."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchvarma._checks import check_count, check_shape
from torchvarma._compat.modules import with_later_attributes
from torchvarma.nn._blocks import Stack, StateSpaceBlock
from torchvarma.nn._output_layer import OutputLayer, start_small

_PATCHES = 32
"""About how many patches a window is cut into, unless their size is given."""


class BlockForecaster(nn.Module):
    """A linear map from the context to the horizon, plus a stack of `StateSpaceBlock`s on patches.

    All series share both parts, and each is forecast from its own past and from the inputs. The
    blocks read the context's patches, and then the horizon's, which hold the known inputs alone.
    Their `max_memory` is that number of patches. It starts by forecasting zero, so centre each
    window, as `LitForecaster` does.

    Args:
        dim: The number of series.
        context: Rows of the past.
        horizon: Rows to forecast.
        past_inputs: Inputs that are known over the context alone.
        future_inputs: Inputs that are known over the horizon too.
        static_inputs: Attributes of a sequence, which are constant over it.
        channels: Of the blocks.
        blocks: How many.
        patch: Rows in a patch. A season, such as 24 for hourly data, is a good choice.
        dropout: In the blocks, and on the inputs that they read.
        mix_series: Whether each series' blocks also read the other series.

    Examples:
        >>> network = tv.nn.BlockForecaster(3, context=96, horizon=24, future_inputs=2)
        >>> network(torch.randn(8, 96, 5), torch.randn(8, 24, 2)).shape
        torch.Size([8, 24, 3])
    """

    def __init__(
        self,
        dim: int,
        context: int,
        horizon: int,
        *,
        past_inputs: int = 0,
        future_inputs: int = 0,
        static_inputs: int = 0,
        channels: int = 32,
        blocks: int = 2,
        patch: int | None = None,
        dropout: float = 0.1,
        mix_series: bool = False,
    ) -> None:
        super().__init__()
        self.dim = check_count("dim", dim, 1)
        self.context = check_count("context", context, 1)
        self.horizon = check_count("horizon", horizon, 1)
        self.past_inputs = check_count("past_inputs", past_inputs)
        self.future_inputs = check_count("future_inputs", future_inputs)
        self.static_inputs = check_count("static_inputs", static_inputs)
        self.mix_series = bool(mix_series)
        self.dropout = float(dropout)
        usual = max((context + horizon) // _PATCHES, 1)
        self.patch = usual if patch is None else check_count("patch", patch, 1)
        patches = -(-context // self.patch) + -(-horizon // self.patch)
        shared = past_inputs + future_inputs + dim * self.mix_series

        self.linear = OutputLayer(context, horizon, 0.0)
        # A patch's last number says whether it lies in the horizon.
        self.embed = nn.Linear(self.patch + 1, check_count("channels", channels, 1))
        self.embed_shared = nn.Linear(self.patch * shared, dim * channels) if shared else None
        self.blocks = Stack(
            StateSpaceBlock(channels, dropout=dropout, max_memory=patches)
            for _ in range(check_count("blocks", blocks))
        )
        self.read_out = OutputLayer(channels, self.patch, 0.0)
        self.direct = OutputLayer(future_inputs, dim, 0.0, bias=False) if future_inputs else None
        self.embed_static = nn.Linear(static_inputs, dim * channels) if static_inputs else None

    def reset_parameters(self) -> None:
        """Initialise every part anew."""
        for part in self.children():
            part.reset_parameters()  # type: ignore[operator]
        for layer in filter(None, (self.linear, self.read_out, self.direct)):
            start_small(layer, 0.0)

    def _patches(self, past: Tensor, future: Tensor | None) -> Tensor:
        """(batch, patches, patch, columns), with zeros for what is not known."""
        ahead = past.new_zeros(len(past), self.horizon, 0) if future is None else future
        unknown = past.shape[-1] - ahead.shape[-1]
        before = pad(past, (0, 0, -self.context % self.patch, 0))
        after = pad(ahead, (unknown, 0, 0, -self.horizon % self.patch))
        return torch.cat([before, after], 1).unflatten(1, (-1, self.patch))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_later_attributes("BlockForecaster", state))

    def forward(self, past: Tensor, future: Tensor | None = None) -> Tensor:
        """The forecast, `(batch, horizon, dim)`.

        Args:
            past: `(batch, context, columns)`: the series, the past inputs, the known inputs, and
                the static attributes.
            future: `(batch, horizon, future_inputs)`.
        """
        columns = self.dim + self.past_inputs + self.future_inputs + self.static_inputs
        check_shape("past", past, batch=None, context=self.context, columns=columns)
        if (future is None) != (self.direct is None):
            raise ValueError(
                f"Pass future if, and only if, future_inputs={self.future_inputs} is not 0."
            )
        past, static = past.split([columns - self.static_inputs, self.static_inputs], -1)
        patches = self._patches(past, future)
        first_ahead = -(-self.context // self.patch)
        own = patches[..., : self.dim].permute(0, 3, 1, 2)
        is_ahead = torch.arange(own.shape[2], device=past.device)[:, None] >= first_ahead
        hidden = self.embed(torch.cat([own, is_ahead.to(own.dtype).expand_as(own[..., :1])], -1))
        if self.embed_shared is not None:
            shared = patches[..., 0 if self.mix_series else self.dim :].flatten(2)
            # The inputs bring most of the weights, and a short record is soon learned by heart.
            shared = nn.functional.dropout(shared, self.dropout, self.training)
            by_series = self.embed_shared(shared).unflatten(-1, (self.dim, -1))
            hidden = hidden + by_series.transpose(1, 2)
        if self.embed_static is not None:
            hidden = hidden + self.embed_static(static[:, -1]).unflatten(-1, (self.dim, 1, -1))
        hidden = self.blocks(hidden)[0][:, :, first_ahead:]
        by_blocks = self.read_out(hidden).flatten(2)[..., : self.horizon]
        found = (self.linear(past[..., : self.dim].mT) + by_blocks).mT
        return found if self.direct is None else found + self.direct(future)
