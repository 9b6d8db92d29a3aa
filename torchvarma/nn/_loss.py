"""The exact likelihood as a loss."""

from typing import Any, Literal

from torch import Tensor, nn

from torchvarma import functional as F
from torchvarma._checks import check_choice


class ExactNLLLoss(nn.Module):
    """The exact negative log-likelihood of each sequence, reduced over the batch.

    Args:
        reduction: `"mean"` or `"sum"` over the leading axes, or `"none"`. A sequence's loss is
            its total; it is not divided by its length.

    Examples:
        >>> loss = tv.nn.ExactNLLLoss()
        >>> loss(torch.zeros(8, 1, 1), None, None, torch.eye(1))
        tensor(0.9189)
    """

    def __init__(self, reduction: Literal["mean", "sum", "none"] = "mean") -> None:
        super().__init__()
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.reduction = reduction

    def forward(
        self,
        y: Any,
        ar: Any,
        ma: Tensor | None = None,
        cov: Tensor | None = None,
        mean: Tensor | None = None,
        *,
        lengths: Any = None,
        missing: bool | None = None,
    ) -> Tensor:
        """Call as `loss(y, ar, ma, cov, mean)`, or as `loss(process, y)`.

        `process` is a `VARMAProcess`, such as `VARMAHead` returns, or a `VARMA` model.
        """
        if hasattr(y, "log_prob"):
            value = y.log_prob(ar, lengths=lengths, missing=missing)
        else:
            value = F.log_likelihood(y, ar, ma, cov, mean=mean, lengths=lengths, missing=missing)  # type: ignore[arg-type]
        if self.reduction == "none":
            return -value
        return -value.mean() if self.reduction == "mean" else -value.sum()
