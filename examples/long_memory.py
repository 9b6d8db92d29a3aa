"""Lags of 1,000 to 1,400 steps: a state-space layer beside an LSTM of equal size and time."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import yaml

from torchvarma.lightning import LitSequenceModel, SeriesDataModule

CONFIG = yaml.safe_load((Path(__file__).parents[1] / "configs" / "long_memory.yaml").read_text())
LSTM = [
    {"type": "LSTM", "input_size": 1, "hidden_size": 12},
    {"type": "Linear", "in_features": 12, "out_features": 1},
]


def run(name: str, **changes: Any) -> str:
    pl.seed_everything(0, verbose=False)
    model, data = (
        LitSequenceModel(**CONFIG["model"]["init_args"] | changes),
        SeriesDataModule(**CONFIG["data"]),
    )
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = pl.Trainer(**CONFIG["trainer"] | quiet)
    trainer.fit(model, data)
    error = trainer.test(model, data, verbose=False)[0]["test_loss"]
    size = sum(parameter.numel() for parameter in model.parameters())
    return f"| {name} | {size} | {model.hparams['lr']} | {trainer.global_step} | {error:.3f} |"


if __name__ == "__main__":
    rows = [run("StateSpace"), *(run("LSTM", network=LSTM, lr=lr) for lr in (0.003, 0.02))]
    print("| network | parameters | learning rate | steps | test MSE |\n|---|---|---|---|---|")
    print(*rows, sep="\n")
