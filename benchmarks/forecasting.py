"""configs/etth1.yaml on ETTh1's test rows, beside independent errors and ridge regression."""

import argparse
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pytorch_lightning as pl
import torch
import yaml
from torch import Tensor

from torchvarma.functional._estimates import normal_quantile
from torchvarma.lightning import LitForecaster, SeriesDataModule

CONFIG = yaml.safe_load((Path(__file__).parents[1] / "configs" / "etth1.yaml").read_text())
DAY = 24
LEVEL = 0.9
PATHS = 100
RIDGE_STRENGTHS = (1e1, 1e2, 1e3, 1e4, 1e5)


def whole(loader: Any) -> tuple[Tensor, Tensor]:
    batches = list(loader)
    return torch.cat([x["past"] for x in batches]), torch.cat([x["y"] for x in batches])


def ridge(data: SeriesDataModule) -> Tensor:
    """Test errors, from the lags less their mean, shared by the series; standardised."""

    def regression(loader: Any) -> tuple[Tensor, Tensor]:
        past, y = whole(loader)
        level = past.mean(1, keepdim=True)
        return (past - level).mT.flatten(0, 1), (y - level).mT.flatten(0, 1)

    x, y = regression(data.train_dataloader())
    moments = x.T @ x
    eye = torch.eye(len(moments))
    fits = [torch.linalg.solve(moments + each * eye, x.T @ y) for each in RIDGE_STRENGTHS]
    x, y = regression(data.val_dataloader())
    best = min(fits, key=lambda weights: (y - x @ weights).square().mean().item())
    x, y = regression(data.test_dataloader())
    return y - x @ best


def trained(
    data: SeriesDataModule, seed: int, **changes: Any
) -> tuple[LitForecaster, dict[str, float]]:
    pl.seed_everything(seed, verbose=False)
    module = LitForecaster(**CONFIG["model"]["init_args"] | changes)
    quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    trainer = pl.Trainer(**CONFIG["trainer"] | dict.fromkeys(quiet, False), limit_val_batches=0)
    start = time.perf_counter()
    trainer.fit(module, data)
    seconds = time.perf_counter() - start
    return module, {"seconds": seconds, **trainer.test(module, data, verbose=False)[0]}


@torch.no_grad()
def daily_totals(module: LitForecaster, data: SeriesDataModule) -> tuple[Tensor, Tensor, Tensor]:
    """For each test origin, day and series: the total, its forecast, and half its interval."""
    found = []
    for batch in data.test_dataloader():
        process = module.eval()(batch["past"])
        actual, mean, paths = (
            x.unflatten(-2, (-1, DAY)).sum(-2)
            for x in (batch["y"], process.mean, process.sample((PATHS,)))
        )
        spread = (paths - mean).square().mean(0).sqrt()
        found.append((actual, mean, normal_quantile(LEVEL) * spread))
    actual, mean, half = map(torch.cat, zip(*found, strict=True))
    return actual, mean, half


def draw(totals: dict[str, tuple[Tensor, ...]], path: Path) -> None:
    """The last series' first-day totals, from one origin a day."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 2.6), sharey=True, layout="constrained")
    for ax, (name, parts) in zip(axes, reversed(totals.items()), strict=True):
        actual, mean, half = (x[::DAY, 0, -1] for x in parts)
        days = torch.arange(len(actual))
        missed = (actual - mean).abs() > half
        ax.fill_between(days, mean - half, mean + half, alpha=0.35, lw=0, label="90% interval")
        ax.plot(days[~missed], actual[~missed], ".", color="0.2", ms=4, label="outcome")
        ax.plot(days[missed], actual[missed], ".", color="tab:red", ms=4, label="outside")
        ax.set_title(f"{name}: {1 - missed.double().mean():.0%} inside", fontsize=10)
        ax.set_xlabel("test day")
    axes[0].set_ylabel("next day's total of OT")
    axes[0].legend(fontsize=8, frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, help="where to draw the intervals of daily totals")
    options = parser.parse_args()
    data = SeriesDataModule(**CONFIG["data"])
    print("| forecaster | training | MSE | MAE | CRPS | NLL | hours | first day | each day |")
    print("|---" * 9 + "|")
    totals = {}
    for name, changes in (("VAR errors", {}), ("independent errors", {"errors": None})):
        module, scores = trained(data, options.seed, **changes)
        actual, mean, half = totals[name] = daily_totals(module, data)
        inside = ((actual - mean).abs() <= half).double()
        cells = [f"{scores[f'test_{key}']:.4f}" for key in ("mse", "mae", "crps", "nll")]
        shares = [f"{x:.0%}" for x in (scores["test_coverage"], inside[:, 0].mean(), inside.mean())]
        print(f"| {name} | {scores['seconds']:.0f} s | {' | '.join(cells + shares)} |", flush=True)
    errors = ridge(SeriesDataModule(**CONFIG["data"], standardize=True))
    print(
        f"| ridge regression | | {errors.square().mean():.4f} | {errors.abs().mean():.4f} |"
        + " |" * 5
    )
    if options.plot:
        draw(totals, options.plot)
