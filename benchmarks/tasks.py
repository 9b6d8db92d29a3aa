"""Small learning tasks, each with training batches, a validation score and a test score."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from common import data_file
from scipy.signal import fftconvolve
from torch import Tensor
from torch.nn.functional import cross_entropy, mse_loss, one_hot

import torchvarma as tv

Split = Literal["validation", "test"]
Network = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Task:
    inputs: int
    outputs: int
    channels: int
    blocks: int
    """Residual blocks; 0 is one bare layer between two linear maps."""
    window: int | None
    """What `StateSpace` gets as `max_memory`. With None it keeps its default."""
    seconds: float
    loss: Callable[[Network], Tensor]
    """On a new training batch."""
    score: Callable[[Network, Split], float]
    """Lower is better."""
    selective: bool = False


def _windows(rows: Tensor, window: int, count: int) -> Tensor:
    starts = torch.randint(len(rows) - window + 1, (count, 1))
    return rows[starts + torch.arange(window)]


def _regression_loss(rows: Tensor, window: int, count: int, warmup: int) -> Callable[..., Tensor]:
    """Of the second column on the first, once the state has settled."""

    def loss(network: Network) -> Tensor:
        x, y = _windows(rows, window, count).split(1, -1)
        return mse_loss(network(x)[:, warmup:], y[:, warmup:])

    return loss


def _simulation_error(network: Network, rows: Tensor, warmup: int) -> float:
    x, y = rows[None].split(1, -1)
    return float(mse_loss(network(x)[:, warmup:], y[:, warmup:]))


def delay(seed: int) -> Task:
    """y is a smooth average of white noise 1,000 to 1,400 steps ago. Scored by MSE."""
    rows = torch.tensor(tv.data.make_delay_task(seed=seed).to_numpy(), dtype=torch.float32)
    parts = {"validation": rows[160_000:180_000], "test": rows[180_000:]}

    def score(network: Network, split: Split) -> float:
        return _simulation_error(network, parts[split], 1500)

    return Task(1, 1, 32, 0, None, 4, _regression_loss(rows[:160_000], 4000, 2, 1500), score)


def resonances(seed: int) -> Task:
    """Six damped cosines of equal energy. Scored by the impulse response's relative error."""
    rng, lags = np.random.default_rng(seed), np.arange(2000)
    radii, angles = rng.uniform(0.95, 0.995, (6, 1)), rng.uniform(0.05, 2.5, (6, 1))
    modes = radii**lags * np.cos(angles * lags)
    response = (modes / np.linalg.norm(modes, axis=1, keepdims=True)).sum(0)
    response /= np.linalg.norm(response)
    x = rng.standard_normal(110_000)
    rows = torch.tensor(np.stack([x, fftconvolve(x, response)[: len(x)]], 1), dtype=torch.float32)

    def score(network: Network, split: Split) -> float:
        if split == "validation":
            return _simulation_error(network, rows[100_000:], 500)
        pulse = torch.eye(len(lags), 1)[None]
        found = (network(pulse) - network(0 * pulse)).flatten().numpy()
        return float(((found - response) ** 2).sum())

    return Task(1, 1, 32, 0, 1500, 3, _regression_loss(rows[:100_000], 1500, 2, 500), score)


def selective_copy(seed: int) -> Task:
    """Repeat in order 4 tokens of 8 kinds, hidden among 60 steps. Scored by the share wrong."""
    blank, cue = 8, 9

    def draw(count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        tokens = torch.randint(8, (count, 4), generator=generator)
        places = torch.rand(count, 60, generator=generator).topk(4).indices.sort().values
        steps = torch.full((count, 64), blank).scatter(1, places, tokens)
        steps[:, 60:] = cue
        return one_hot(steps, 10).float(), tokens

    def loss(network: Network) -> Tensor:
        x, tokens = draw(32)
        return cross_entropy(network(x)[:, 60:].flatten(0, 1), tokens.flatten())

    def score(network: Network, split: Split) -> float:
        x, tokens = draw(1000, torch.Generator().manual_seed(2 * seed + (split == "test")))
        return float((network(x)[:, 60:].argmax(-1) != tokens).float().mean())

    return Task(10, 8, 32, 2, 64, 24, loss, score, selective=True)


def osu_leaf(seed: int) -> Task:
    """Outlines of six kinds of leaf, from the UCR archive. Scored by the share wrong."""

    def read(name: str) -> tuple[Tensor, Tensor]:
        lines = data_file(name).read_text().split("@data")[1].split()
        series, labels = zip(*(line.split(":") for line in lines), strict=True)
        values = np.array([each.split(",") for each in series], np.float32)
        return torch.from_numpy(values)[..., None], torch.tensor(list(map(int, labels))) - 1

    x, labels = read("OSULeaf_TRAIN.ts")
    held, used = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed)).split(
        [40, 160]
    )
    parts = {"validation": (x[held], labels[held]), "test": read("OSULeaf_TEST.ts")}

    def loss(network: Network) -> Tensor:
        some = used[torch.randint(len(used), (16,))]
        return cross_entropy(network(x[some]).mean(1), labels[some])

    def score(network: Network, split: Split) -> float:
        series, truth = parts[split]
        return float((network(series).mean(1).argmax(-1) != truth).float().mean())

    return Task(1, 6, 16, 2, x.shape[1], 6, loss, score)


def bouc_wen(seed: int) -> Task:
    """A hysteretic oscillator (Noel and Schoukens 2016). Scored by RMSE, in units of 1e-5 m."""
    train, test = (
        torch.tensor(tv.data.read_series(data_file(name), columns=["u", "y"]).to_numpy()).float()
        for name in ("boucwen_train_multisine.csv", "boucwen_test_multisine.csv")
    )
    cut = int(0.85 * len(train))
    scale = train[:cut].std(0)
    parts = {"validation": train[cut:] / scale, "test": test / scale}

    def score(network: Network, split: Split) -> float:
        return 1e5 * float(scale[1]) * _simulation_error(network, parts[split], 300) ** 0.5

    loss = _regression_loss(train[:cut] / scale, 512, 8, 100)
    return Task(1, 1, 16, 2, 512, 25, loss, score, selective=True)


def adding(seed: int) -> Task:
    """Add the two marked numbers among 50 (Hochreiter and Schmidhuber 1997). Scored by MSE."""

    def draw(count: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        values, order = torch.rand(2, count, 50, generator=generator)
        marks = torch.zeros_like(values).scatter(1, order.topk(2).indices, 1.0)
        return torch.stack([values, marks], -1), (values * marks).sum(1)

    def loss(network: Network) -> Tensor:
        x, total = draw(16)
        return mse_loss(network(x)[:, -1, 0], total)

    def score(network: Network, split: Split) -> float:
        x, total = draw(500, torch.Generator().manual_seed(2 * seed + (split == "test")))
        return float(mse_loss(network(x)[:, -1, 0], total))

    return Task(2, 1, 16, 2, 50, 6, loss, score, selective=True)


def electricity(seed: int) -> Task:
    """Each ETTh1 series 24 hours ahead, from its own past (Zhou et al. 2021). Scored by MSE."""
    rows = torch.tensor(tv.data.read_series(data_file("ETTh1.csv")).to_numpy()).float()
    rows = (rows - rows[:8640].mean(0)) / rows[:8640].std(0)
    parts = {"validation": rows[8640:11520], "test": rows[11520:14400]}

    def error(network: Network, windows: Tensor) -> Tensor:
        x = windows.mT.flatten(0, 1)
        ahead = x[:, 1:].unfold(1, 24, 1)
        level = x[:, :168].mean(1)[:, None, None]
        return mse_loss((network(x[:, :-24, None] - level) + level)[:, 168:], ahead[:, 168:])

    def score(network: Network, split: Split) -> float:
        return float(error(network, parts[split].unfold(0, 408, 48).mT))

    return Task(1, 24, 16, 2, 384, 6, lambda net: error(net, _windows(rows[:8640], 408, 2)), score)


def short_record(seed: int) -> Task:
    """500 rows of the Silverbox, in windows of 200. Scored by the relative RMSE of 1,500 others."""
    rows = torch.tensor(tv.data.read_series(data_file("silverbox.csv")).to_numpy()).float()
    rows = rows[60_000 + 4000 * seed :]
    rows = (rows - rows[:500].mean(0)) / rows[:500].std(0)
    parts = {"validation": rows[500:2000], "test": rows[2000:3500]}

    def score(network: Network, split: Split) -> float:
        return _simulation_error(network, parts[split], 30) ** 0.5

    return Task(1, 1, 16, 2, None, 1, _regression_loss(rows[:500], 200, 8, 30), score)


def tanks(seed: int) -> Task:
    """1,024 simulated rows of two tanks that can overflow, in windows of 256. Scored likewise."""
    rng = np.random.default_rng(100 + seed)
    harmonics = np.arange(1, 16)
    records = []
    for _ in range(3):
        phases = 2 * np.pi * (harmonics * np.arange(1024)[:, None] / 1024 + rng.random(15))
        pump = (np.cos(phases) / np.sqrt(harmonics)).sum(1)
        upper = lower = 4.0
        record = []
        for flow in np.clip(2.8 + pump / pump.std(), 0, None):
            upper = np.clip(upper + 0.16 * flow - 0.18 * upper**0.5, 0, 10)
            lower = np.clip(lower + 0.18 * (upper**0.5 - lower**0.5), 0, 10)
            record.append([flow, lower + 0.02 * rng.normal()])
        records.append(record)
    rows = torch.tensor(records, dtype=torch.float32)
    train, validation, test = (rows - rows[0].mean(0)) / rows[0].std(0)

    def score(network: Network, split: Split) -> float:
        return _simulation_error(network, validation if split == "validation" else test, 30) ** 0.5

    return Task(1, 1, 16, 2, None, 1, _regression_loss(train, 256, 8, 30), score)


TASKS = {
    each.__name__: each
    for each in (
        delay,
        selective_copy,
        resonances,
        osu_leaf,
        bouc_wen,
        adding,
        electricity,
        short_record,
        tanks,
    )
}
