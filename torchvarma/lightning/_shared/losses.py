"""The losses of `LitSequenceModel`, over the targets that count."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchvarma.lightning._shared.base import Scores
from torchvarma.nn import VARMALoss

Loss = str | Callable[[Tensor, Tensor], Tensor]

BY_CELL: dict[str, Callable[..., Tensor]] = {
    "mse": functional.mse_loss,
    "mae": functional.l1_loss,
    "huber": functional.huber_loss,
}
NAMES = (*BY_CELL, "cross_entropy")

_IGNORED = -100
"""torch's own mark for a class label that does not count."""


def _by_sequence(x: Tensor) -> Tensor:
    return x.reshape(len(x), -1).sum(1)


def takes_classes(loss: Loss) -> bool:
    return loss == "cross_entropy" or isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss)


def _as_one(mean: Tensor, count: Tensor, weight: Tensor | None, **sums: Tensor) -> Scores:
    """For a loss that gives just the batch's mean."""
    total = torch.where(count > 0, mean, 0) * count
    return Scores(total, count, None if weight is None else weight.mean(), sums)


def _of_classes(loss: Loss, logits: Tensor, y: Tensor, counted: Tensor, weight: Any) -> Scores:
    y = y.squeeze(-1) if y.dim() == logits.dim() and y.shape[-1] == 1 else y
    if y.shape != logits.shape[:-1]:
        raise ValueError(
            f"The labels have shape {tuple(y.shape)}, and the logits {tuple(logits.shape)}. For "
            'one label a sequence use pooling="mean", and for one a row pooling=None.'
        )
    counted = counted & (y != _IGNORED) & ~y.isnan()
    labels = torch.where(counted, y, _IGNORED).long()
    if labels.is_cpu and ((labels[counted] < 0).any() or (labels >= logits.shape[-1]).any()):
        raise ValueError(
            f"The labels run from {labels[counted].min()} to {labels.max()}, but the network has "
            f"{logits.shape[-1]} outputs. Number the classes from 0, with an output for each."
        )
    right = logits.argmax(-1) == labels
    if not isinstance(loss, str):
        mean = loss(logits[counted], labels[counted])
        return _as_one(mean, counted.sum(), weight, accuracy=right.sum())
    each = functional.cross_entropy(logits.movedim(-1, 1), labels, reduction="none")
    return Scores(
        _by_sequence(each), _by_sequence(counted), weight, {"accuracy": _by_sequence(right)}
    )


def score(loss: Loss, output: Tensor, y: Tensor, counted: Tensor, weight: Tensor | None) -> Scores:
    """`counted` marks the rows of `output` that count. Within them, NaN in y is missing."""
    if takes_classes(loss):
        return _of_classes(loss, output, y, counted, weight)
    y = y.unsqueeze(-1) if y.dim() < output.dim() else y
    if y.shape != output.shape:
        raise ValueError(
            f"The network's output has shape {tuple(output.shape)}; it must match y's, "
            f"{tuple(y.shape)}."
        )
    y = y.to(output.dtype)
    seen = counted.unsqueeze(-1) & ~y.isnan()
    if isinstance(loss, VARMALoss):
        target = torch.where(seen, y, torch.nan)
        losses = loss._by_sequence(output, target, counted.sum(-1).clamp(min=1), None)[0]
        return Scores(losses, seen.sum((-2, -1)), weight)
    if not isinstance(loss, str):
        whole = seen.all(-1)
        return _as_one(loss(output[whole], y[whole]), whole.sum(), weight)
    each = BY_CELL[loss](torch.where(seen, output, 0), torch.where(seen, y, 0), reduction="none")
    return Scores(_by_sequence(each), _by_sequence(seen), weight)
