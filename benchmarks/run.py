"""Run torchvarma beside its peers, check that they agree, and print the tables."""

import argparse
import os
import platform

import torch
from features import features
from fitting import fitting
from growth import growth, startup
from irregular import irregular
from latent import factor_fit, latent
from layers import layers
from likelihood import likelihood, limits
from real_data import cliffs, large_fits, maximum, shrinkage, small_real_fits
from samplers import samplers
from seasons import seasons
from wide_loss import wide_loss

from torchvarma import functional as F

SIMULATED = (
    likelihood,
    features,
    latent,
    wide_loss,
    fitting,
    layers,
    irregular,
    growth,
    startup,
    limits,
    samplers,
)
REAL = (maximum, small_real_fits, cliffs, large_fits, shrinkage, seasons, factor_fit)
"""These need the folder TORCHVARMA_DATA."""
SECTIONS = {each.__name__: each for each in SIMULATED + REAL}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    available = SIMULATED + REAL * ("TORCHVARMA_DATA" in os.environ)
    parser.add_argument(
        "--only", nargs="+", choices=SECTIONS, default=[x.__name__ for x in available]
    )
    parser.add_argument(
        "--device", default="cpu", help="for torchvarma and the torch peers, such as cuda"
    )
    options = parser.parse_args()
    F.log_likelihood(torch.zeros(1, 1), None, None, torch.eye(1), backend="numba")  # compile now
    print(
        f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}, "
        f"{options.device}"
    )
    for name in options.only:
        print(f"\n## {name}\n")
        SECTIONS[name](options.device)
