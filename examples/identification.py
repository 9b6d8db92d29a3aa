"""For the system identification examples: train a config, then simulate from the inputs alone."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

import torchvarma as tv
from torchvarma.cli import main

CONFIGS = Path(__file__).parents[1] / "configs"


def read(path: str | Path) -> torch.Tensor:
    """The columns u and y."""
    return torch.tensor(tv.data.read_series(path, columns=["u", "y"]).to_numpy())


def train(config: str, path: str | Path, flags: list[str]) -> Callable[[torch.Tensor, int], float]:
    """Returns a function from rows of (u, y), and how many to skip, to the simulation's RMSE."""
    with TemporaryDirectory() as folder:
        start = time.monotonic()
        places = [f"--data.data={path}", f"--trainer.default_root_dir={folder}"]
        if status := main(["train", f"--config={CONFIGS / config}", *places, *flags]):
            sys.exit(status)
        print(f"trained in {(time.monotonic() - start) / 60:.1f} minutes")
        checkpoint = next(Path(folder).rglob("final.ckpt"))
        model = tv.lightning.LitSequenceModel.load_from_checkpoint(checkpoint).eval()
        scaling = torch.load(checkpoint, weights_only=True)["SeriesDataModule"]["scaling"]
    (u_mean, u_std), (y_mean, y_std) = scaling["x"], scaling["y"]

    @torch.no_grad()
    def simulation_error(rows: torch.Tensor, skip: int) -> float:
        u, y = rows[None].split(1, -1)
        errors = model((u - u_mean) / u_std) * y_std + y_mean - y
        return float(errors[:, skip:].square().mean().sqrt())

    return simulation_error
