"""Where each map takes a grid of raw weights, for one series with two lags."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

from torchvarma.parametrizations import PACF, VQ, Radial


def main() -> None:
    ticks, along = torch.linspace(-4, 4, 17), torch.linspace(-4, 4, 801)
    lines = torch.stack(torch.meshgrid(ticks, along, indexing="ij"), -1)
    raw = torch.cat([lines, lines.flip(-1)])[..., None, None]
    maps = {"raw weights": lambda x: x, "PACF": PACF(), "VQ": VQ(), "Radial": Radial()}
    figure, axes = plt.subplots(1, 4, figsize=(10, 2.5), layout="constrained")
    for ax, (name, bijection) in zip(axes, maps.items(), strict=True):
        ax.fill([-2, 0, 2], [-1, 1, -1], color="tab:orange", alpha=0.2, lw=0)
        ax.plot(*bijection(raw)[..., 0, 0].permute(2, 1, 0), color="tab:blue", lw=0.5)
        ax.set(title=name, xlabel="lag 1")
    axes[0].set_ylabel("lag 2")
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/stable_region.png", dpi=100)


if __name__ == "__main__":
    main()
