"""Two ranks follow unequal shares of the same batches, and each writes what it then holds."""

import sys

import torch
from torch import distributed, multiprocessing

from torchvarma.nn import VARMALoss


def run(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    torch.manual_seed(0)
    batches = torch.randn(5, 7, 6, 3, dtype=torch.float64).cumsum(2)
    torch.manual_seed(rank)
    losses = [VARMALoss(3, factors=k, momentum=0.1, dtype=torch.float64) for k in (None, 1)]
    for loss in losses:
        for errors in batches[:, :2] if rank else batches[:, 2:]:
            loss(0 * errors, errors)
    torch.save([batches, *(loss.state_dict() for loss in losses)], f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


if __name__ == "__main__":
    multiprocessing.spawn(run, (sys.argv[1],), nprocs=2)
