"""A step of `VARMALoss(factors=8)`, beside the dense loss and torch's low-rank normal."""

from collections.abc import Callable

import torch
from common import COMPARISON, compare, duration, race
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal

from torchvarma.nn import VARMALoss

BATCH, HORIZON, FACTORS = 32, 24, 8


def _step(loss: Callable[[Tensor, Tensor], Tensor], dim: int, device: str) -> Callable[[], None]:
    torch.manual_seed(0)
    prediction, target = torch.randn(2, BATCH, HORIZON, dim, device=device)
    prediction.requires_grad_()

    def call() -> None:
        prediction.grad = None
        loss(prediction, target).backward()

    return call


def _low_rank(dim: int, device: str) -> Callable[[Tensor, Tensor], Tensor]:
    """At its quickest: in float32, with one covariance for all rows, and no checks."""
    loadings = (0.1 * torch.randn(dim, FACTORS, device=device)).requires_grad_()
    log_variance = torch.zeros(dim, device=device, requires_grad=True)
    zero = torch.zeros(dim, device=device)

    def loss(prediction: Tensor, target: Tensor) -> Tensor:
        law = LowRankMultivariateNormal(zero, loadings, log_variance.exp(), validate_args=False)
        return -law.log_prob(target - prediction).mean()

    return loss


def wide_loss(device: str) -> None:
    print(COMPARISON)
    for dim in (200, 321, 963, 2000):
        losses = [VARMALoss(dim, factors=FACTORS, device=device), _low_rank(dim, device)]
        losses.append(VARMALoss(dim, factors=FACTORS, momentum=0.1, device=device))
        losses += [VARMALoss(dim, device=device)] * (dim == 321)
        ours, theirs, following, *dense = (
            x[0] for x in race(*(_step(x, dim, device) for x in losses))
        )
        note = f"{duration(following)} with momentum"
        compare(f"{dim} series", "`LowRankMultivariateNormal`", theirs, ours, 0.5, note)
        for seconds in dense:
            compare(f"{dim} series", "the dense loss", seconds, ours, 50)
