"""A free recurrent weight beside `VQ`, `PACF` and `Radial`: steps, cost, and long rollouts."""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import torch
import weight_tasks
from common import data_file, race
from torch import Tensor, nn
from torch.nn.functional import mse_loss

import torchvarma as tv
from torchvarma.parametrizations import stable

MAPS = ("free", "vq", "pacf", "radial")
RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
SEEDS = (0, 1, 2)
STEPS = 300


def _constrained(layer: nn.Module, method: str, **options: object) -> nn.Module:
    warnings.simplefilter("ignore", tv.StabilityWarning)
    return layer if method == "free" else stable(layer, method=method, **options)


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(2, get_context("spawn"), torch.set_num_threads, (1,))


def _synthetic() -> dict[str, tuple[int, weight_tasks.Task]]:
    named = {
        f"{name}, {dim} wide": (dim, task)
        for dim, seed in ((16, 0), (6, 11), (32, 12))
        for name, task in weight_tasks.tasks(dim, seed).items()
    }
    return named | {f"chain {each}": (10, weight_tasks.chain(each)) for each in (0.2, 0.4)}


def _steps_of(method: str) -> list[tuple[int | None, int | None]]:
    """At the best of the usual rates, and at 0.3."""
    counts = []
    for dim, task in _synthetic().values():

        def make(dim: int = dim) -> nn.Module:
            return _constrained(nn.Linear(dim, dim, bias=False), method)

        usual = weight_tasks.steps_needed(task, make)
        counts.append((usual, weight_tasks.steps_needed(task, make, rates=(0.3,))))
    return counts


def steps() -> None:
    with _pool() as pool:
        columns = list(pool.map(_steps_of, MAPS))
    print(f"| task | {' | '.join(MAPS)} |\n|---|{'---|' * len(MAPS)}")
    for name, *cells in zip(_synthetic(), *columns, strict=True):
        texts = [f"{usual or '-'} ({large or '-'})" for usual, large in cells]
        print(f"| {name} | {' | '.join(texts)} |")


def cost() -> None:
    """Forward and backward, over the time of torch's default `orthogonal`."""
    print(
        "| width | radius 0.6 | 0.99 | 0.9995 | all at 0.999 | masked, 0.9995 |\n|---|" + "---|" * 5
    )
    for dim in (16, 32, 64, 128, 256):
        seed, random = torch.randn(2, dim, dim)
        random = random / tv.functional.spectral_radius(random)
        mask = torch.ones(dim, dim, dtype=torch.bool)
        layers = [nn.utils.parametrizations.orthogonal(nn.Linear(dim, dim))]
        layers[0].parametrizations.weight.original.data.add_(0.1 * random)
        rotation = torch.linalg.qr(random)[0]
        for weight in (0.6 * random, 0.99 * random, 0.9995 * random, 0.999 * rotation):
            layers.append(_constrained(nn.Linear(dim, dim), "radial"))
            layers[-1].weight = weight
        layers.append(_constrained(nn.Linear(dim, dim), "vq", mask=mask))
        layers[-1].weight = 0.9995 * random
        calls = [lambda x=layer, seed=seed: (x.weight * seed).sum().backward() for layer in layers]
        peer, *ours = (seconds for seconds, _ in race(*calls, rounds=2, seconds=0.1))
        print(f"| {dim} | {' | '.join(f'{each / peer:.1f}' for each in ours)} |", flush=True)


@cache
def _standardised(name: str, training: tuple[int, int]) -> Tensor:
    rows = torch.tensor(tv.data.read_series(data_file(name)).to_numpy()).float()
    used = rows[slice(*training)]
    return (rows - used.mean(0)) / used.std(0)


def _windows(rows: Tensor, length: int, count: int) -> Tensor:
    return rows[torch.randint(len(rows) - length, (count, 1)) + torch.arange(length)]


Experiment = tuple[nn.Module, Callable[[], Tensor], Callable[[], tuple[Tensor, Tensor]]]
"""A network, its loss on a new batch, and its validation and test errors."""


def koopman(method: str) -> Experiment:
    """Encodes two days of ETTh1. It trains on rollouts of one day, and is scored on two weeks."""
    rows = _standardised("ETTh1.csv", (0, 8640))
    encoder = nn.Sequential(nn.Flatten(), nn.Linear(48 * 7, 64), nn.GELU(), nn.Linear(64, 32))
    transition = _constrained(nn.Linear(32, 32, bias=False), method)
    decoder = nn.Linear(32, 7)

    def error(windows: Tensor) -> Tensor:
        level = windows[:, :48].mean(1, keepdim=True)
        states = [encoder(windows[:, :48] - level)]
        weight = transition.weight
        for _ in range(windows.shape[1] - 48):
            states.append(states[-1] @ weight.T)
        return mse_loss(decoder(torch.stack(states[1:], 1)) + level, windows[:, 48:])

    def scores() -> tuple[Tensor, Tensor]:
        parts = (rows[8640:11520], rows[11520:14400])
        return tuple(error(part.unfold(0, 48 + 336, 25).mT) for part in parts)

    network = nn.ModuleList([encoder, transition, decoder])
    return network, lambda: error(_windows(rows[:8640], 72, 64)), scores


def rnn(method: str) -> Experiment:
    """A ReLU RNN simulates the Silverbox. It trains on 64 rows, and is scored on 4,000."""
    rows = _standardised("silverbox.csv", (40_650, 97_712))
    layer = _constrained(nn.RNN(1, 32, nonlinearity="relu", batch_first=True), method)
    readout = nn.Linear(32, 1)

    def error(windows: Tensor) -> Tensor:
        x, y = windows.split(1, -1)
        return mse_loss(readout(layer(x)[0])[:, 32:], y[:, 32:])

    def scores() -> tuple[Tensor, Tensor]:
        return error(rows[None, 98_000:102_000]), error(rows[None, 106_000:110_000])

    network = nn.ModuleList([layer, readout])
    return network, lambda: error(_windows(rows[40_650:97_712], 64, 32)), scores


EXPERIMENTS = {"Koopman model, ETTh1": koopman, "nn.RNN, Silverbox": rnn}


def _trained(name: str, method: str, rate: float) -> tuple[float, float]:
    """The median validation and test errors over the seeds. One that is not finite is infinite."""
    outcomes = []
    for seed in SEEDS:
        torch.manual_seed(seed)
        network, loss, scores = EXPERIMENTS[name](method)
        optimizer = torch.optim.Adam(network.parameters(), rate, fused=True)
        for _ in range(STEPS):
            optimizer.zero_grad()
            value = loss()
            if not value.isfinite():
                break
            value.backward()
            optimizer.step()
        with torch.no_grad():
            outcomes.append([float(each.nan_to_num(math.inf, math.inf)) for each in scores()])
    validation, test = map(statistics.median, zip(*outcomes, strict=True))
    return validation, test


def rollouts(plot: Path = Path("outputs/weights.png")) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    with _pool() as pool:
        for ax, name in zip(axes, EXPERIMENTS, strict=True):
            print(f"\n| {name} | {' | '.join(map(str, RATES))} | chosen |\n|---|" + "---|" * 7)
            jobs = {x: [pool.submit(_trained, name, x, rate) for rate in RATES] for x in MAPS}
            for method, by_rate in jobs.items():
                errors = [job.result() for job in by_rate]
                cells = [f"{test:.3g}" for _, test in (*errors, min(errors))]
                print(f"| {method} | {' | '.join(cells)} |", flush=True)
                ax.loglog(RATES, [min(test, 30) for _, test in errors], "o-", label=method)
            ax.set(
                title=name, xlabel="learning rate", ylabel="test MSE of a long rollout (cut at 30)"
            )
    axes[0].legend()
    plot.parent.mkdir(exist_ok=True)
    figure.savefig(plot, dpi=80)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (steps, cost, rollouts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    for section in parser.parse_args().only:
        print(f"\n## {section}\n")
        sections[section]()
