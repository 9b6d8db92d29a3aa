"""Forward and backward in float32, on a batch of 16 sequences of 2,048 steps."""

from collections.abc import Callable

import torch
from common import COMPARISON, compare, race, require
from torch import nn

import torchvarma as tv


def forward_and_backward(layer: nn.Module, x: torch.Tensor) -> Callable[[], None]:
    x, seed = x.clone().requires_grad_(), torch.randn_like(x)

    def call() -> None:
        layer.zero_grad()
        x.grad, y = None, layer(x)
        (y[0] if isinstance(y, tuple) else y).backward(seed)

    return call


def _same_filter(ours: tv.nn.VARMAFilter, peer: nn.Module, x: torch.Tensor) -> str:
    """Both can hold a filter whose rows each have one denominator."""
    with torch.no_grad():
        peer.a_coeff.copy_(peer.a_coeff[:, :1].clone())
        ours.ar, ours.numerator = (
            torch.diag_embed(-peer.a_coeff[:, 0].T),
            peer.b_coeff.permute(2, 0, 1),
        )
        error = (ours(x)[0] - peer(x)).abs().max()
    require(error < 1e-5, f"the filters differ by {error}")
    return f"outputs to {error:.0e}"


def layers(device: str) -> None:
    from dynonet.lti import MimoLinearDynamicalOperator
    from s5 import S5

    torch.manual_seed(0)
    lattice, selective = tv.nn.StateSpace(64), tv.nn.StateSpace(64, selective=True)
    transfer, operator = (
        tv.nn.VARMAFilter(8, 8, 4, 4),
        MimoLinearDynamicalOperator(8, 8, n_b=5, n_a=4),
    )
    check = _same_filter(transfer, operator, torch.randn(2, 100, 8))
    transfer.reset_parameters()
    cases = [
        ("`StateSpace(64)`", lattice, "`nn.LSTM(64, 64)`", nn.LSTM(64, 64, batch_first=True), 3),
        ("`StateSpace(64)`", lattice, "s5-pytorch, 128 complex states", S5(64, 128), 12),
        ("the same, selective", selective, "`nn.GRU(64, 64)`", nn.GRU(64, 64, batch_first=True), 1),
        (
            "the same, selective",
            selective,
            "`nn.LSTM(64, 64)`",
            nn.LSTM(64, 64, batch_first=True),
            None,
        ),
        ("`VARMAFilter(8, 8, 4, 4)`", transfer, "dynoNet", operator, 10),
    ]
    print(COMPARISON)
    for work, ours, name, peer, target in cases:
        x, place = torch.randn(16, 2048, ours.in_channels), "cpu" if peer is operator else device
        (theirs, _), (mine, _) = race(
            forward_and_backward(peer.to(place), x.to(place)),
            forward_and_backward(ours.to(device), x.to(device)),
            seconds=0.7,
        )
        compare(work, name, theirs, mine, target, check if peer is operator else "")
