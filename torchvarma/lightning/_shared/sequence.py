"""Any stack of sequence layers, trained by Lightning."""

import inspect
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchvarma._checks import check_choice, check_count
from torchvarma._compat.modules import with_later_attributes
from torchvarma._padding import fill_padding
from torchvarma._systems.scan import last_row
from torchvarma.lightning._shared import losses
from torchvarma.lightning._shared.base import Batch, Scores, Trainable, optimizer_options
from torchvarma.lightning._shared.networks import as_network, describe, input_dtype
from torchvarma.nn import Stack


def _takes_lengths(network: nn.Module) -> bool:
    if isinstance(network, Stack):
        return all(_takes_lengths(layer) for layer in network if hasattr(layer, "step"))
    return "lengths" in inspect.signature(network.forward).parameters


def _pooled(rows: Tensor, lengths: Tensor | None, pooling: str) -> Tensor:
    count = rows.shape[1] if lengths is None else lengths
    if pooling == "last":
        return last_row(rows, lengths)
    if pooling == "max":
        return fill_padding(rows, count, -torch.inf).amax(1)
    return fill_padding(rows, count, 0).sum(1) / (count if lengths is None else lengths[:, None])


class SequenceMixin(Trainable):
    _adam_rate = 0.003

    def __init__(
        self,
        network: Any,
        *,
        warmup: int = 0,
        optimizer: Literal["adam", "lbfgs"] = "adam",
        lr: float | None = None,
        decay_steps: int | None = None,
        loss: Any = "mse",
        pooling: Literal["auto", "mean", "last", "max"] | None = "auto",
    ) -> None:
        """With inputs it maps x to y. Without, it predicts each row of y from the rows before it.

        Missing targets are left out. Batches come from `SeriesDataModule`, or are `y`, `(x, y)` or
        `(x, y, lengths)`.

        Args:
            network: A module on `(batch, T, channels)`; or a list of layers, as modules or as
                dicts such as `{"type": "StateSpaceBlock", "channels": 32, "repeat": 4}`. A
                checkpoint reloads by itself if every layer is one of this library's, or a Linear,
                LayerNorm, Dropout, GELU, ReLU, SiLU, Tanh, GRU or LSTM. Otherwise pass `network=`
                on loading.
            warmup: Steps at the start of each window that the loss leaves out, while the state
                settles.
            optimizer: L-BFGS needs every step to see the same data.
            lr: By default 0.003 for Adam, and 1 for L-BFGS.
            decay_steps: The steps over which Adam's rate falls to zero; None keeps it constant.
            loss: `"mse"`, `"mae"`, `"huber"` or `"cross_entropy"`, which also logs the accuracy.
                Or a `VARMALoss`; or any function of outputs and targets that gives their mean loss,
                which is passed the rows that count. Pass such an object again on loading.
            pooling: How the outputs of a sequence's own rows become one, for a target such as its
                class. `"auto"` is `"mean"` for a loss on classes, and otherwise None.
        """
        super().__init__()
        for name, value in (("network", network), ("loss", loss)):
            if value is None:
                raise ValueError(
                    f"This checkpoint's {name} is not made of known parts; pass {name}= to load it."
                )
        if not callable(loss):
            check_choice("loss", loss, losses.NAMES)
        check_choice("pooling", pooling, ("auto", "mean", "last", "max", None))
        if pooling == "auto":
            pooling = "mean" if losses.takes_classes(loss) else None
        self.network = as_network(network)
        self.loss = loss
        plain = {
            "network": describe(self.network) if type(self.network) is Stack else None,
            "warmup": check_count("warmup", warmup),
            "loss": None if callable(loss) else str(loss),
            "pooling": pooling and str(pooling),
        }
        self._remember(plain | optimizer_options(optimizer, lr, decay_steps))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_later_attributes("LitSequenceModel", state))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The network's outputs from rest, pooled if so set. It gets `lengths` if it takes them."""
        is_tokens = not x.is_floating_point() and x.dim() == 2
        if not (is_tokens or x.is_complex()):
            x = x.to(input_dtype(self.network, self.dtype))
            x = x if lengths is None else fill_padding(x, lengths, 0)
        if lengths is not None and _takes_lengths(self.network):
            output = self.network(x, lengths=lengths)
        else:
            output = self.network(x)
        output = output[0] if isinstance(output, tuple) else output
        pooling = self.hparams.get("pooling")
        return _pooled(output, lengths, pooling) if pooling and output.dim() == 3 else output

    def _outputs(self, batch: Batch) -> Tensor:
        x = batch.x
        if x is None and self.hparams.get("pooling"):
            x = batch.y  # sequences to classify, with no labels
        elif x is None:
            if any(getattr(part, "bidirectional", False) for part in self.network.modules()):
                raise ValueError(
                    "A bidirectional network would see the row that it is to predict. Give the "
                    "data inputs, or use bidirectional=False."
                )
            x = nn.functional.pad(batch.y[..., :-1, :].nan_to_num(0), (0, 0, 1, 0))
        return self(x) if batch.lengths is None else self(x, batch.lengths)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The outputs, as in training. A batch that is one tensor is the network's input."""
        if isinstance(batch, list | tuple) and len(batch) == 1:
            batch = batch[0]
        return self(batch) if isinstance(batch, Tensor) else self._outputs(Batch.of(batch))

    def _scores(self, batch: Any, training: bool) -> Scores:
        y, x, lengths, weight = found = Batch.of(batch)
        loss = self.loss
        if x is None and (self.hparams.get("pooling") or losses.takes_classes(loss)):
            raise ValueError(
                "The batch has no labels. Give SeriesDataModule labels=, or use (x, y)."
            )
        output = self._outputs(found)
        output = output.to(torch.promote_types(output.dtype, torch.float32))
        if self.hparams.get("pooling"):
            return losses.score(
                loss, output, y, torch.ones_like(output[:, 0], dtype=torch.bool), weight
            )
        if output.dim() == y.dim() == 2:  # one sequence
            output = output[None]
            y = y[None]
        first = max(self.hparams["warmup"], int(x is None))
        if output.shape[:2] != y.shape[:2] or first >= y.shape[1]:
            raise ValueError(
                f"The network's output has shape {tuple(output.shape)}; it must match y's, "
                f"{tuple(y.shape)}, and be longer than warmup={first}."
            )
        counted = torch.ones_like(output[..., :1], dtype=torch.bool)
        counted = counted if lengths is None else fill_padding(counted, lengths, False)
        return losses.score(loss, output[:, first:], y[:, first:], counted[:, first:, 0], weight)
