"""The information filter's log normalisers, by the CPU kernel or else by the parallel scan."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._kernels.dispatch import Evaluated, flatten, fused, kernels_apply, unflatten
from torchvarma._systems import information
from torchvarma._systems.information import MarkovPrior


def _stacked(prior: Sequence[Tensor], batch: Sequence[int]) -> np.ndarray:
    return np.stack([flatten(part, batch, 2) for part in prior], 1)


def _pull_back(grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]) -> list[Tensor]:
    from torchvarma._kernels.cpu.information import run_adjoint

    precision, _, *prior = inputs
    batch = grad.shape[:-2]
    arrays = (_stacked(prior, batch), flatten(precision, batch, 3), kept[0].numpy())
    gradients = run_adjoint(*arrays, flatten(grad, batch, 2))
    parts = (gradients.precision, gradients.shift, *gradients.prior.swapaxes(0, 1))
    return [unflatten(part, batch) for part in parts]


@np.errstate(all="ignore")  # outside the domain, the value is not finite
def _kernel(needs: Sequence[bool], precision: Tensor, shift: Tensor, *prior: Tensor) -> Evaluated:
    from torchvarma._kernels.cpu.information import run_filter

    batch = broadcast_batch(*(x.shape[:-2] for x in prior), precision.shape[:-3], shift.shape[:-3])
    values, record = run_filter(
        _stacked(prior, batch), flatten(precision, batch, 3), flatten(shift, batch, 3)
    )
    return Evaluated(unflatten(values, batch), _pull_back, [torch.from_numpy(record)])


def runs_in_kernel(prior: MarkovPrior, precision: Tensor, shift: Tensor) -> bool:
    return shift.numel() > 0 and kernels_apply(precision, shift, *prior)


def log_normalisers(prior: MarkovPrior, precision: Tensor, shift: Tensor) -> Tensor:
    """As `information.log_normalisers`, where `precision` has a row for each step."""
    if runs_in_kernel(prior, precision, shift):
        return fused(_kernel, information.log_normalisers, precision, shift, *prior)
    return information.log_normalisers(precision, shift, *prior)
