"""Identify the Silverbox, an electronic Duffing oscillator (Wigren and Schoukens 2013).

    python examples/silverbox.py PATH/silverbox.csv [--trainer.max_steps=...]

The file has the columns u and y, in volts. Further flags go to `torchvarma train`.
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

import torchvarma as tv
from torchvarma.cli import main

CONFIG = Path(__file__).parents[1] / "configs" / "silverbox.yaml"
PARTS = {
    "validation": (97712, 105712),
    "multisine test": (105712, 127400),
    "arrow test": (100, 40575),
}


def score(checkpoint: Path, path: str) -> dict[str, float]:
    """The RMSE in mV of a simulation from the input alone, less its first 50 outputs."""
    model = tv.lightning.LitSequenceModel.load_from_checkpoint(checkpoint).eval()
    scaling = torch.load(checkpoint, weights_only=True)["SeriesDataModule"]["scaling"]
    (u_mean, u_std), (y_mean, y_std) = scaling["x"], scaling["y"]
    table = torch.tensor(tv.data.read_series(path, columns=["u", "y"]).to_numpy())
    scores = {}
    for name, (first, stop) in PARTS.items():
        u, y = table[None, first:stop].split(1, -1)
        with torch.no_grad():
            errors = model((u - u_mean) / u_std) * y_std + y_mean - y
        scores[name] = 1000 * float(errors[:, 50:].square().mean().sqrt())
    return scores


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with TemporaryDirectory() as folder:
        start, path = time.monotonic(), sys.argv[1]
        flags = [
            f"--config={CONFIG}",
            f"--data.data={path}",
            f"--trainer.default_root_dir={folder}",
        ]
        if status := main(["train", *flags, *sys.argv[2:]]):
            sys.exit(status)
        print(f"trained in {(time.monotonic() - start) / 60:.1f} minutes")
        for name, value in score(next(Path(folder).rglob("final.ckpt")), path).items():
            print(f"{name}: {value:.2f} mV")
