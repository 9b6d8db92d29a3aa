"""What `resets` and `dt` cost, and whether `dt` beats passing the time step as a channel."""

import statistics

import numpy as np
import torch
from common import race
from scipy.signal import fftconvolve
from torch import Tensor, nn
from torch.nn.functional import mse_loss

import torchvarma as tv

_RATES = (0.003, 0.01, 0.03)
_STEPS = 400


def _cost(device: str) -> None:
    print(
        "| size | plain, resets | plain, both | selective, resets | selective, both |\n|---|"
        + "---|" * 4
    )
    for size in ((8, 400, 16), (32, 96, 64), (16, 2048, 64)):
        x = torch.randn(size, device=device, requires_grad=True)
        resets = {"resets": torch.rand(size[:2], device=device) < 0.02}
        both = resets | {"dt": 0.1 + 2 * torch.rand(size[:2], device=device)}
        plain, selective = (
            tv.nn.StateSpace(size[2], selective=s, device=device) for s in (False, True)
        )
        cases = [(selective, {}), *((a, b) for a in (plain, selective) for b in (resets, both))]
        calls = [lambda a=a, b=b, x=x: a(x, **b)[0].sum().backward() for a, b in cases]
        base, *others = (seconds for seconds, _ in race(*calls, seconds=0.1))
        print(f"| {size} | {' | '.join(f'{each / base:.2f}' for each in others)} |", flush=True)


def _cost_in_other_layers(device: str) -> None:
    """Here too the unit is the time of a selective layer, with heads of the same width."""
    print("\n| layer, (16, 512, 16) | without resets | with |\n|---|---|---|")
    x = torch.randn(16, 512, 16, device=device, requires_grad=True)
    resets = torch.rand(16, 512, device=device) < 0.02
    selective = tv.nn.StateSpace(16, head_dim=4, selective=True, device=device)
    layers = {
        "selective, `head_dim=4`": selective,
        "`head_dim=4`": tv.nn.StateSpace(16, head_dim=4, device=device),
        "`VARMAFilter(16, 16, 2, 1)`": tv.nn.VARMAFilter(16, 16, 2, 1, device=device),
    }
    for name, layer in layers.items():
        cases = [(selective, None), (layer, None), (layer, resets)]
        calls = [lambda a=a, b=b: a(x, resets=b)[0].sum().backward() for a, b in cases]
        base, *others = (seconds for seconds, _ in race(*calls, seconds=0.1))
        print(f"| {name} | {' | '.join(f'{each / base:.2f}' for each in others)} |", flush=True)


def _records(seed: int, count: int, mean_step: float) -> Tensor:
    """(count, 256, 3): a smooth input, a resonator's response, and random times between rows."""
    rng = np.random.default_rng(seed)
    time = np.arange(0, 600, 0.1)
    smoother = np.exp(-(((time[:400] - 20) / 4) ** 2))
    response = np.exp(-time / 40) * np.sin(0.15 * time)
    x = fftconvolve(
        rng.normal(size=(count, 12_000)), smoother[None] / np.linalg.norm(smoother), "same"
    )
    y = fftconvolve(x, response[None])[:, :12_000] / 150
    ticks = rng.geometric(0.1 / mean_step, (count, 256))
    rows = ticks.cumsum(1)
    columns = [np.take_along_axis(each, rows, 1) for each in (x, y)]
    return torch.tensor(np.stack([*columns, ticks / 10], -1), dtype=torch.float32)


def _errors(use: str, rate: float, seed: int) -> list[float]:
    """On validation data, on test data, and on test data with rows twice as far apart."""
    torch.manual_seed(seed)
    network = tv.nn.Stack(
        [
            nn.Linear(1 + (use == "a channel"), 16),
            tv.nn.StateSpaceBlock(16, norm=None, max_memory=256, selective=use == "a channel"),
            nn.Linear(16, 1),
        ]
    )

    def error(records: Tensor) -> Tensor:
        x, y, dt = records.split(1, -1)
        x = torch.cat([x, dt.log()], -1) if use == "a channel" else x
        output = network(x, dt=dt[..., 0] if use == "`dt`" else None)[0]
        return mse_loss(output, y) / y.var()

    train = _records(4 * seed, 128, 1)
    optimizer = torch.optim.Adam(network.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    for _ in range(_STEPS):
        optimizer.zero_grad()
        error(train[torch.randint(128, (8,))]).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        return [
            float(error(_records(4 * seed + i, 32, step))) for i, step in ((1, 1), (2, 1), (3, 2))
        ]


def irregular(device: str) -> None:
    _cost(device)
    _cost_in_other_layers(device)
    print(
        "\n| the time step goes in as | test error | with rows twice as far apart |\n|---|---|---|"
    )
    for use in ("nothing", "a channel", "`dt`"):
        rate = min(_RATES, key=lambda rate: _errors(use, rate, 0)[0])
        _, *columns = zip(*(_errors(use, rate, seed) for seed in range(3)), strict=True)
        print(
            f"| {use} | {' | '.join(f'{statistics.median(x):.3g}' for x in columns)} |", flush=True
        )
