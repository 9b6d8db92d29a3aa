"""A free weight and a stable one learn the same lightly damped system, and then run on alone.

Both fit a short record about equally well. But the record cannot tell a radius of 0.99 from one of
1.01, and over a long rollout that is the whole difference.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchvarma as tv

WIDTH, ROWS, AHEAD, SEEDS = 4, 60, 1000, 10


def record() -> Tensor:
    """Two oscillations of radius 0.995, which noise keeps going."""
    turns = [torch.tensor([[0, -angle], [angle, 0]]).matrix_exp() for angle in (0.15, 0.4)]
    return tv.functional.simulate(
        0.995 * torch.block_diag(*turns)[None], None, torch.eye(WIDTH), ROWS
    )


def trained(y: Tensor, is_stable: bool) -> tuple[Tensor, float]:
    """The weight, and its mean squared error one step ahead."""
    layer = nn.Linear(WIDTH, WIDTH, bias=False)
    nn.init.zeros_(layer.weight)
    if is_stable:
        tv.parametrizations.stable(layer)
    optimizer = torch.optim.LBFGS(layer.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = (layer(y[:-1]) - y[1:]).square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)
    return layer.weight.detach(), closure().item()


def rollout(weight: Tensor, state: Tensor) -> Tensor:
    states = [state]
    for _ in range(AHEAD):
        states.append(weight @ states[-1])
    return torch.stack(states)


def main() -> None:
    torch.manual_seed(0)
    records = [record() for _ in range(SEEDS)]
    figure, axes = plt.subplots(1, 2, figsize=(9, 2.7), sharey=True, layout="constrained")
    for ax, name, is_stable in zip(
        axes, ("nn.Linear", "stable(nn.Linear)"), (False, True), strict=True
    ):
        fits = [trained(y, is_stable) for y in records]
        exploding = 0
        for y, (weight, _) in zip(records, fits, strict=True):
            explodes = bool(tv.functional.spectral_radius(weight) >= 1)
            exploding += explodes
            path = rollout(weight, y[-1])[:, 0]
            ax.plot(path, color="tab:red" if explodes else "tab:blue", lw=0.8, alpha=0.8)
        error = sum(loss for _, loss in fits) / SEEDS
        title = f"{name}: {exploding} of {SEEDS} explode; training error {error:.2f}"
        print(title)
        ax.set(
            title=title, xlabel="steps past the training rows", ylim=(-120, 120), xlim=(0, AHEAD)
        )
        ax.title.set_fontsize(10)
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/stable_rollout.png", dpi=100)


if __name__ == "__main__":
    main()
