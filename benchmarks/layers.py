"""The layers in float32: forward and backward at several sizes, and single steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from baselines import S4D
from common import COMPARISON, compare, race, require
from torch import nn
from torch.nn.utils.parametrizations import orthogonal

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


class Targets(NamedTuple):
    lstm: float
    s4d: float | None = None
    selective: float | None = None


SIZES = {
    (32, 28, 32): Targets(1),
    (8, 400, 16): Targets(1.5, 1, 1),
    (32, 96, 64): Targets(2, 1, 1),
    (16, 2048, 64): Targets(5, 2, 1.5),
}


def _state_space(device: str) -> None:
    for size, targets in SIZES.items():
        channels = size[-1]
        modules = [
            nn.LSTM(channels, channels, batch_first=True),
            S4D(channels, states=4),
            tv.nn.StateSpace(channels),
            tv.nn.StateSpace(channels, selective=True),
        ]
        x = torch.randn(size, device=device)
        timings = race(*(forward_and_backward(each.to(device), x) for each in modules))
        lstm, s4d, plain, selective = (seconds for seconds, _ in timings)
        compare(f"`StateSpace`, {size}", "`nn.LSTM`", lstm, plain, targets.lstm)
        compare("the same", "S4D, equal states", s4d, plain, targets.s4d)
        compare("the same, selective", "`nn.LSTM`", lstm, selective, targets.selective)


def _steps(device: str) -> None:
    cell, x = nn.LSTMCell(64, 64, device=device), torch.randn(1, 64, device=device)

    def hundred(step: Callable[..., Any], state_of: Callable[..., Any]) -> Callable[[], None]:
        @torch.no_grad()
        def call() -> None:
            state = None
            for _ in range(100):
                state = state_of(step(x, state))

        return call

    for name, selective, target in (("`step`", False, 1 / 1.5), ("selective `step`", True, None)):
        layer = tv.nn.StateSpace(64, selective=selective, device=device)
        (theirs, _), (ours, _) = race(
            hundred(cell, lambda y: y), hundred(layer.step, lambda y: y[1])
        )
        compare(f"100 of {name}, (1, 64)", "`nn.LSTMCell`", theirs, ours, target)


def _constrained_linear(device: str) -> None:
    x = torch.randn(32, 256, device=device)
    peer = orthogonal(nn.Linear(256, 256, device=device), orthogonal_map="cayley")
    ours = tv.parametrizations.stable(nn.Linear(256, 256, device=device))
    (theirs, _), (mine, _) = race(forward_and_backward(peer, x), forward_and_backward(ours, x))
    compare("`stable(nn.Linear(256, 256))`", "Cayley `orthogonal`", theirs, mine, 1 / 3)


def _other_libraries(device: str) -> None:
    from dynonet.lti import MimoLinearDynamicalOperator
    from s5 import S5

    transfer = tv.nn.VARMAFilter(8, 8, 4, 4)
    operator = MimoLinearDynamicalOperator(8, 8, n_b=5, n_a=4)
    check = _same_filter(transfer, operator, torch.randn(2, 100, 8))
    transfer.reset_parameters()
    cases = [
        ("`StateSpace`", tv.nn.StateSpace(64), "s5-pytorch, equal states", S5(64, 128), 12),
        ("`VARMAFilter(8, 8, 4, 4)`", transfer, "dynoNet", operator, 10),
    ]
    for work, ours, name, peer, target in cases:
        size = (16, 2048, ours.in_channels)
        x, place = torch.randn(size), "cpu" if peer is operator else device
        (theirs, _), (mine, _) = race(
            forward_and_backward(peer.to(place), x.to(place)),
            forward_and_backward(ours.to(device), x.to(device)),
        )
        compare(f"{work}, {size}", name, theirs, mine, target, check if peer is operator else "")


def layers(device: str) -> None:
    torch.manual_seed(0)
    print(COMPARISON)
    for section in (_state_space, _steps, _constrained_linear, _other_libraries):
        section(device)
