"""Tasks on which a constrained recurrent weight should learn as quickly as a free one.

Each task is a loss of one (m, m) weight, scaled so that 1 is the loss at zero and 0 the loss at the
truth. `steps_needed` counts Adam's steps to 1e-3, at the best of three learning rates.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

Task = Callable[[Tensor], Tensor]


def rotations(dim: int, radii: Tensor) -> Tensor:
    """A normal matrix whose pairs of eigenvalues have these moduli."""
    angles = torch.rand(dim // 2) * 1.5
    blocks = [
        r * torch.tensor([[a.cos(), -a.sin()], [a.sin(), a.cos()]])
        for r, a in zip(radii, angles, strict=True)
    ]
    basis = torch.linalg.qr(torch.randn(dim, dim))[0]
    return basis @ torch.block_diag(*blocks) @ basis.T


def rollout(truth: Tensor, steps: int) -> Task:
    """Predict `steps` steps ahead from random states, as a Koopman model is trained."""
    start = torch.randn(4 * len(truth), len(truth))

    def path(weight: Tensor) -> Tensor:
        states = [start]
        for _ in range(steps):
            states.append(states[-1] @ weight.T)
        return torch.stack(states[1:])

    target = path(truth)
    return lambda weight: (path(weight) - target).square().sum() / target.square().sum()


def tasks(dim: int = 16, seed: int = 0) -> dict[str, Task]:
    torch.manual_seed(seed)
    pairs = dim // 2
    spread = 1 - torch.logspace(-3, math.log10(0.5), pairs)
    units = torch.logspace(-0.5, 0.5, dim)  # series in different units make a matrix non-normal
    return {
        "radius 0.9": rollout(rotations(dim, torch.linspace(0.3, 0.9, pairs)), 5),
        "radius 0.999": rollout(rotations(dim, spread), 20),
        "all at 0.995": rollout(rotations(dim, torch.full((pairs,), 0.995)), 10),
        "non-normal": rollout(units[:, None] * rotations(dim, spread.clamp(max=0.97)) / units, 5),
    }


def chain(coupling: float) -> Task:
    """A matrix whose eigenvalues are very sensitive: each state feeds the next."""
    torch.manual_seed(0)
    return rollout(torch.linspace(0.6, 0.98, 10).diag() + coupling * torch.ones(9).diag(1), 5)


def steps_needed(
    task: Task,
    make_layer: Callable[[], nn.Module],
    limit: int = 1500,
    rates: tuple[float, ...] = (0.03, 0.01, 0.003),
) -> int | None:
    """None if no learning rate gets there within `limit` steps."""
    best = None
    for rate in rates:
        torch.manual_seed(1)
        layer = make_layer()
        optimizer = torch.optim.Adam(layer.parameters(), rate)
        for step in range(best or limit):
            loss = task(layer.weight)
            if loss < 1e-3:
                best = step
                break
            if not loss.isfinite():
                break
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return best
