"""A hand-written recurrent layer with and without a stable weight: how often does each diverge?"""

from pathlib import Path

import torch
import yaml
from torch import Tensor, nn
from torch.nn.utils import parametrize

import torchvarma as tv
from torchvarma.parametrizations import VQ

CONFIG = Path(__file__).parents[1] / "configs" / "custom_layer.yaml"
RATES, SEEDS = (0.003, 0.01, 0.03, 0.1, 0.3), 10


class Feedback(nn.Module):
    """h[t] = W h[t-1] + U x[t] and y[t] = V h[t]."""

    def __init__(self, channels: int, hidden: int, constrained: bool) -> None:
        super().__init__()
        self.read, self.write = nn.Linear(channels, hidden), nn.Linear(hidden, channels)
        self.weight = nn.Parameter(0.9 * nn.init.orthogonal_(torch.empty(hidden, hidden)))
        if constrained:
            parametrize.register_parametrization(self, "weight", VQ())

    def forward(self, x: Tensor) -> Tensor:
        weight, drive = self.weight, self.read(x)  # read the weight once: each read runs the map
        states = [drive[:, 0]]
        for row in drive[:, 1:].unbind(1):
            states.append(torch.addmm(row, states[-1], weight.T))
        return self.write(torch.stack(states, 1))


def train(layer: Feedback, y: Tensor, rate: float, steps: int) -> tuple[bool, bool, float]:
    """Whether the weight was ever unstable, whether the run diverged, and its last loss."""
    optimizer, losses, unstable = torch.optim.Adam(layer.parameters(), rate), [], False
    for _ in range(steps):
        loss = (layer(y[:, :-1]) - y[:, 1:]).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        if not layer.weight.isfinite().all():
            return True, True, torch.inf
        unstable = unstable or bool(tv.functional.spectral_radius(layer.weight) >= 1)
    return unstable, not losses[-1] < losses[0], losses[-1]


def main() -> None:
    config = yaml.safe_load(CONFIG.read_text())
    sizes = config["model"]["init_args"]["network"]["init_args"]
    y = next(iter(tv.lightning.SeriesDataModule(**config["data"]).train_dataloader()))["y"].float()
    print(f"| learning rate | weight | went unstable, of {SEEDS} | diverged | median last loss |")
    print("|---|---|---|---|---|")
    for rate in RATES:
        for constrained in (False, True):
            runs = []
            for seed in range(SEEDS):
                torch.manual_seed(seed)
                layer = Feedback(**sizes | {"constrained": constrained})
                runs.append(train(layer, y, rate, config["trainer"]["max_steps"]))
            unstable, diverged, last = torch.tensor(runs).T
            name = "VQ" if constrained else "free"
            print(
                f"| {rate} | {name} | {unstable.sum():.0f} | {diverged.sum():.0f} | "
                f"{last.median():.3g} |"
            )


if __name__ == "__main__":
    main()
