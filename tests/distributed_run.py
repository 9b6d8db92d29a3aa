"""Trains four small models on 1 or 2 processes, and writes each rank's weights."""

import sys

import pytorch_lightning as pl
import torch

import torchvarma as tv
from torchvarma.lightning import LitSequenceModel, LitVARMA, SeriesDataModule

if __name__ == "__main__":
    folder, processes, found = sys.argv[1], int(sys.argv[2]), {}
    for optimizer in ("adam", "lbfgs"):
        for kind in ("varma", "sequence"):
            torch.manual_seed(0)
            y = tv.functional.simulate(
                0.5 * torch.eye(2)[None], None, torch.eye(2), 40, sample_shape=(5,)
            )
            if kind == "varma":
                module = LitVARMA(2, 1, optimizer=optimizer)
            else:
                module = LitSequenceModel(tv.nn.VARMAFilter(2, 2, 1, 0), optimizer=optimizer)
            # Five sequences split unevenly, and Adam's last batch leaves one rank empty.
            data = SeriesDataModule(
                y, lengths=[40, 31, 40, 12, 25], batch_size=4 if optimizer == "adam" else 5
            )
            trainer = pl.Trainer(
                accelerator="cpu",
                devices=processes,
                strategy="ddp" if processes > 1 else "auto",
                precision="64-true",
                max_steps=6 if optimizer == "adam" else 1,
                barebones=True,
            )
            trainer.fit(module, data)
            found[kind, optimizer] = torch.nn.utils.parameters_to_vector(
                module.parameters()
            ).detach()
    torch.save(found, f"{folder}/{processes}-{trainer.global_rank}.pt")
