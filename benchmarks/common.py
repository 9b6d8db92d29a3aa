"""Simulated data, timing, and the rows of the tables."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchvarma import functional as F

Size = tuple[int, int, int, int]

COMPARISON = (
    "| work | peer | peer's time | ours | ratio | target | check |\n|---|---|---|---|---|---|---|"
)


def random_model(
    m: int, p: int, q: int, seed: int = 0, ma_radius: float = 0.7
) -> tuple[Tensor, ...]:
    """(ar, ma, cov), with AR radius 0.9."""
    generator = torch.Generator().manual_seed(seed)

    def lags(order: int, radius: float) -> Tensor:
        raw = torch.randn(order, m, m, dtype=torch.float64, generator=generator)
        return raw * (radius / F.spectral_radius(raw)) ** torch.arange(1, order + 1)[:, None, None]

    factor = torch.randn(m, m, dtype=torch.float64, generator=generator)
    return lags(p, 0.9), -lags(q, ma_radius), factor @ factor.T / m + torch.eye(m) / 2


def simulated(size: Size, seed: int = 0) -> tuple[Tensor, ...]:
    """(y, ar, ma, cov)."""
    model = random_model(*size[:3], seed)
    return F.simulate(*model, size[3], generator=torch.Generator().manual_seed(seed)), *model


def timed(
    function: Callable[[], Any], seconds: float = 1.5, warm: bool = True
) -> tuple[float, Any]:
    """The best time of as many calls as fit in `seconds`, after one to warm up; and the result."""
    if warm:
        function()
    times: list[float] = []
    while sum(times) < seconds:
        start = time.perf_counter()
        result = function()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def race(
    *functions: Callable[[], Any], rounds: int = 4, seconds: float = 0.4
) -> list[tuple[float, Any]]:
    """`timed` for several functions, which take turns, since a shared machine's speed drifts."""
    laps = [[timed(each, seconds, warm=lap == 0) for each in functions] for lap in range(rounds)]
    return [min(column, key=lambda lap: lap[0]) for column in zip(*laps, strict=True)]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def compare(
    work: str, peer: str, theirs: float, ours: float, target: float | None, check: str = ""
) -> None:
    ratio = theirs / ours
    goal = "" if target is None else f"{round(target, 2):g}x" + " (missed)" * (ratio < target)
    shown = f"{ratio:.0f}" if ratio >= 10 else f"{ratio:.2g}"
    print(
        f"| {work} | {peer} | {duration(theirs)} | {duration(ours)} | {shown}x | "
        f"{goal} | {check} |",
        flush=True,
    )


def require(condition: Any, message: str) -> None:
    if not condition:
        raise SystemExit(f"The answers disagree: {message}")


def value_and_grad(y: Tensor, *model: Tensor, **options: Any) -> Callable[[], tuple[Tensor, ...]]:
    parts = [part.to(y.device).clone().requires_grad_() for part in model]

    def call() -> tuple[Tensor, ...]:
        value = F.log_likelihood(y, *parts, **options)
        value = value.sum() if value.dim() else value
        return value.detach(), *torch.autograd.grad(value, parts)

    return call


def data_file(name: str) -> Path:
    path = Path(os.environ.get("TORCHVARMA_DATA", "")) / name
    if not path.is_file():
        raise FileNotFoundError(f"This benchmark needs {name} in the folder TORCHVARMA_DATA.")
    return path


def sample_crps(draws: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """E|X - y| - E|X - X'| / 2, for draws along the first axis. Sorting gives the second term."""
    count = len(draws)
    ranks = (2 * torch.arange(count) - count + 1).to(draws).reshape(-1, *[1] * truth.dim())
    return (draws - truth).abs().mean(0) - (ranks * draws.sort(0).values).mean(0) / (count - 1)
