"""From a pretrained model's quantiles to a fan chart of running totals, by `fit_copula`.

It needs the extra `chronos`, and downloads amazon/chronos-bolt-tiny (Ansari et al. 2024). Give it a
CSV file of one or more series; without one it makes up an hourly load.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchvarma as tv

try:
    from chronos import BaseChronosPipeline
except ImportError as error:
    raise SystemExit('This example needs: pip install ".[chronos]"') from error

LEVELS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
CONTEXT = 512


def made_up_load(rows: int) -> Tensor:
    drift = tv.functional.simulate(torch.tensor([[[0.95]]]), None, torch.eye(1), rows)
    return 30 + 8 * torch.sin(torch.arange(rows) * torch.pi / 12)[:, None] + drift


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--model", default="amazon/chronos-bolt-tiny", help="a name or a folder")
    parser.add_argument("--horizon", type=int, default=24)
    parser.add_argument("--windows", type=int, default=60, help="to calibrate on, and to test on")
    options = parser.parse_args()
    torch.manual_seed(0)
    horizon = options.horizon
    rows = CONTEXT + 2 * options.windows * horizon
    if options.file:
        y = torch.tensor(tv.data.read_series(options.file).to_numpy()[-rows:]).float()
    else:
        y = made_up_load(rows)
    if len(y) < rows:
        raise SystemExit(
            f"These windows need {rows} rows, and there are {len(y)}. Lower --windows."
        )

    past, future = y.unfold(0, CONTEXT + horizon, horizon).split([CONTEXT, horizon], -1)
    pipeline = BaseChronosPipeline.from_pretrained(options.model)
    flat = pipeline.predict_quantiles(past.flatten(0, 1), horizon, quantile_levels=LEVELS)[0]
    earlier, later = flat.unflatten(0, past.shape[:2]).transpose(1, 2).chunk(2)
    seen, target = future.mT.chunk(2)

    copula = tv.fit_copula(earlier, LEVELS, seen)
    paths = copula.sample(later, 1000)  # (paths, windows, horizon, series)
    shuffled = paths.gather(0, torch.rand(paths.shape).argsort(0))  # the same marginals

    figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
    steps = torch.arange(1, horizon + 1)
    median = later[-1, :, -1, LEVELS.index(0.5)]
    for ax, (name, drawn) in zip(
        axes, {"independent steps": shuffled, "copula": paths}.items(), strict=True
    ):
        lower, upper = drawn.sum(-2).quantile(torch.tensor([0.1, 0.9]), 0)
        inside = ((lower <= target.sum(-2)) & (target.sum(-2) <= upper)).float().mean()
        title = f"{name}: {inside:.0%} of totals lie in their 80% interval"
        print(title)
        running = (drawn[:, -1, :, -1] - median).cumsum(-1)
        for tail in (0.025, 0.1, 0.25):
            band = running.quantile(torch.tensor([tail, 1 - tail]), 0)
            ax.fill_between(steps, *band, color="C0", alpha=0.25, lw=0)
        ax.plot(steps, (target[-1, :, -1] - median).cumsum(-1), "k.-", label="outcome")
        ax.set_title(title, fontsize=10)
        ax.set_xlabel("steps ahead")
    axes[0].set_ylabel("running total, less that of the medians")
    axes[0].legend(frameon=False)
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/chronos_totals.png", dpi=100)


if __name__ == "__main__":
    main()
