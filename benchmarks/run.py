"""Run torchvarma beside its peers, check that they agree, and print the tables."""

import argparse
import platform

import torch
from fitting import fitting
from growth import growth, startup
from layers import layers
from likelihood import likelihood, limits
from samplers import samplers

SECTIONS = {
    each.__name__: each for each in (likelihood, fitting, layers, growth, startup, limits, samplers)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument(
        "--device", default="cpu", help="for torchvarma and the torch peers, such as cuda"
    )
    options = parser.parse_args()
    print(
        f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}, "
        f"{options.device}"
    )
    for name in options.only:
        print(f"\n## {name}\n")
        SECTIONS[name](options.device)
