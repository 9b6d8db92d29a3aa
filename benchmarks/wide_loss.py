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


def _low_rank(dim: int, device: str, is_tuned: bool) -> Callable[[Tensor, Tensor], Tensor]:
    """In float32: as it is usually written, or at its quickest, around zero and with no checks."""
    loadings = (0.1 * torch.randn(dim, FACTORS, device=device)).requires_grad_()
    log_variance = torch.zeros(dim, device=device, requires_grad=True)
    zero = torch.zeros(dim, device=device)

    def loss(prediction: Tensor, target: Tensor) -> Tensor:
        mean, value = (zero, target - prediction) if is_tuned else (prediction, target)
        law = LowRankMultivariateNormal(
            mean, loadings, log_variance.exp(), validate_args=not is_tuned
        )
        return -law.log_prob(value).mean()

    return loss


def wide_loss(device: str) -> None:
    print(COMPARISON)
    for dim in (200, 321, 963, 2000):
        losses = [VARMALoss(dim, factors=FACTORS, device=device)]
        losses += [_low_rank(dim, device, is_tuned) for is_tuned in (False, True)]
        losses.append(VARMALoss(dim, factors=FACTORS, momentum=0.1, device=device))
        losses += [VARMALoss(dim, device=device)] * (dim == 321)
        ours, usual, tuned, following, *dense = (
            x[0] for x in race(*(_step(x, dim, device) for x in losses))
        )
        note = f"{duration(following)} with momentum"
        compare(f"{dim} series", "`LowRankMultivariateNormal`", usual, ours, 0.5, note)
        compare(f"{dim} series", "the same, tuned", tuned, ours, 0.5)
        for seconds in dense:
            compare(f"{dim} series", "the dense loss", seconds, ours, 50)
