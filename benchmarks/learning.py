"""`StateSpace` beside S4D, an LRU and an LSTM, each given the same CPU time on one thread.

Each layer takes the best of the same learning rates, by the validation score of the first seed.
That rate then runs with the other seeds, and the table has the median test score and its range.
"""

import argparse
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import torch
from baselines import LRU, S4D
from tasks import TASKS, Task
from torch import nn
from training import MakeLayer, Run, build, train

import torchvarma as tv

RATES = (0.003, 0.01, 0.03)
SEEDS = (0, 1, 2)
POINTS = 10

LAYERS: dict[str, MakeLayer] = {
    "StateSpace": lambda task: tv.nn.StateSpace(
        task.channels,
        selective=task.selective,
        **({"max_memory": task.window} if task.window else {}),
    ),
    "S4D": lambda task: S4D(task.channels),
    "LRU": lambda task: LRU(task.channels),
    "LSTM": lambda task: nn.LSTM(task.channels, task.channels, batch_first=True),
}


@cache
def _task(name: str, seed: int) -> Task:
    return TASKS[name](seed)


def _run(name: str, layer: str, rate: float, seed: int) -> Run:
    torch.manual_seed(seed)
    task = _task(name, seed)
    return train(task, build(task, LAYERS[layer]), rate, POINTS)


def _tuned(name: str, layer: str) -> tuple[float, list[Run]]:
    torch.set_num_threads(1)
    first = {rate: _run(name, layer, rate, SEEDS[0]) for rate in RATES}
    # Between equal scores, such as no error at all, the run that got there sooner wins.
    best = min(RATES, key=lambda rate: (first[rate].validation, sum(first[rate].curve)))
    return best, [first[best], *(_run(name, layer, best, seed) for seed in SEEDS[1:])]


def _cell(rate: float, runs: list[Run]) -> str:
    scores = sorted(run.test for run in runs)
    return f"{statistics.median(scores):.3g} ({scores[0]:.2g} to {scores[-1]:.2g}); {rate:g}"


def _draw(curves: dict[str, dict[str, list[float]]], path: Path) -> None:
    import matplotlib.pyplot as plt

    rows = len(curves) // 4 + 1  # the last panel holds the legend
    figure, grid = plt.subplots(rows, 4, figsize=(13, 3 * rows), layout="constrained")
    for ax, (name, by_layer) in zip(grid.flat, curves.items(), strict=False):
        seconds = [_task(name, 0).seconds * (i + 1) / POINTS for i in range(POINTS)]
        for layer, curve in by_layer.items():
            ax.semilogy(seconds, [max(x, 1e-4) for x in curve], ".-", label=layer)
        ax.set(title=name.replace("_", " "), xlabel="CPU seconds", ylabel="validation error")
    for ax in grid.flat[len(curves) :]:
        ax.axis("off")
    grid.flat[-1].legend(*grid.flat[0].get_legend_handles_labels(), loc="center")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--plot", type=Path, default=Path("outputs/learning.png"))
    options = parser.parse_args()
    names = []
    for name in options.only:
        try:
            _task(name, 0)
            names.append(name)
        except FileNotFoundError as error:
            print(f"{name} is not run. {error}")
    print(f"| task | {' | '.join(LAYERS)} |\n|---|{'---|' * len(LAYERS)}")
    curves = {}
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        jobs = {
            name: {layer: pool.submit(_tuned, name, layer) for layer in LAYERS} for name in names
        }
        for name, by_layer in jobs.items():
            found = {layer: job.result() for layer, job in by_layer.items()}
            print(f"| {name} | {' | '.join(_cell(*each) for each in found.values())} |", flush=True)
            sizes = (f"{runs[0].parameters}, {runs[0].steps}" for _, runs in found.values())
            print(f"| parameters, steps | {' | '.join(sizes)} |", flush=True)
            curves[name] = {
                layer: list(map(statistics.median, zip(*(run.curve for run in runs), strict=True)))
                for layer, (_, runs) in found.items()
            }
    _draw(curves, options.plot)


if __name__ == "__main__":
    main()
