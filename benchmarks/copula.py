"""Intervals for a day's total, from Chronos' quantiles of ETTh1: `fit_copula` beside two baselines.

The first 120 origins calibrate, and the last 120 test. With `--validation`, the first 60 calibrate
and the next 60 are scored, which is how the copula's constants were chosen.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch
from common import data_file, sample_crps
from torch import Tensor

import torchvarma as tv
from torchvarma.estimation._copula.margins import Margins, Tails

PATHS = 4000


def load() -> tuple[Tensor, Tensor, Tensor]:
    stored = np.load(data_file("etth1_chronos_quantiles.npz"))
    table = pd.read_csv(data_file("ETTh1.csv"), index_col=0).to_numpy()
    target = table[stored["origins"][:, None] + np.arange(24)]
    return tuple(torch.tensor(x).double() for x in (stored["quantiles"], stored["levels"], target))


def baseline(is_correlated: bool, quantiles: Tensor, levels: Tensor, target: Tensor) -> Callable:
    """Independent steps, or the sample correlation of all 168 normal scores of a window."""
    knots = torch.special.ndtri(levels)
    tails = Tails.of(quantiles.sort().values, knots, target)
    least, greatest = Margins.of(quantiles.sort().values, knots, tails).scores_of(target)
    scores = ((least + greatest) / 2).nan_to_num(0).clamp(-4, 4).flatten(1)
    root = scores / scores.norm(dim=0) if is_correlated else torch.eye(scores.shape[1]).double()

    def sample(new: Tensor, n: int) -> Tensor:
        drawn = (torch.randn(n, len(root)).double() @ root).reshape(n, *new.shape[:-1])
        return Margins.of(new.sort().values, knots, tails).values_of(drawn)

    return sample


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--validation", action="store_true")
    split = 60 if parser.parse_args().validation else 120
    quantiles, levels, target = load()
    truth = target[split : 2 * split].sum(1)
    methods = {
        "independent steps": partial(baseline, False),
        "the sample correlation": partial(baseline, True),
        "`fit_copula`, marginals kept": lambda *x: tv.fit_copula(*x, recalibrate=False).sample,
        "`fit_copula`": lambda *x: tv.fit_copula(*x).sample,
    }
    print(f"| dependence | 3 windows | 20 windows | {split} windows |\n|---|---|---|---|")
    for name, fit in methods.items():
        cells = []
        for windows in (3, 20, split):
            torch.manual_seed(0)
            sample = fit(
                quantiles[split - windows : split], levels, target[split - windows : split]
            )
            totals = torch.stack([sample(x, PATHS).sum(1) for x in quantiles[split : 2 * split]], 1)
            lower, upper = totals.quantile(torch.tensor([0.1, 0.9]).double(), 0)
            covered = ((lower <= truth) & (truth <= upper)).double().mean()
            cells.append(f"{covered:.0%}, {sample_crps(totals, truth).mean():.2f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
