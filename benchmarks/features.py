"""What each feature adds to a training step, and what a few gaps add to a wide likelihood."""

from collections.abc import Callable
from typing import Any

import torch
from common import duration, race, simulated, value_and_grad
from torch import Tensor

import torchvarma as tv


def _training_step(y: Tensor, options: dict[str, Any], **arguments: Any) -> Callable[[], None]:
    """Of a VARMA(2, 1) whose raw weights are of a trained model's size."""
    torch.manual_seed(0)
    model = tv.VARMA(y.shape[-1], 2, 1, dtype=y.dtype, **options)
    for parameter in model.parameters():
        parameter.data.normal_(std=0.2)
    model.to(y.device)
    return lambda: model(y, **arguments).backward()


def _report(work: str, plain: Callable[[], Any], harder: Callable[[], Any], most: float) -> None:
    (base, _), (cost, _) = race(plain, harder)
    goal = f"{most:g}" + " (missed)" * (cost / base > most)
    print(
        f"| {work} | {duration(base)} | {duration(cost)} | {cost / base:.1f} | {goal} |", flush=True
    )


def features(device: str) -> None:
    print("| work | without | with | multiple | at most |\n|---|---|---|---|---|")
    y = simulated((4, 2, 1, 2000))[0].to(device)
    bare = _training_step(y, {})
    lengths = torch.tensor(1900, device=device)
    _report("a step with `lengths`", bare, _training_step(y, {}, lengths=lengths), 2)
    for options in (
        {"trend": 1},
        {"d": 1},
        {"seasonal_order": (1, 0, 0, 4)},
        {"seasonal_order": (1, 0, 0, 12)},
        {"cointegration_rank": 2},
    ):
        ((name, value),) = options.items()
        _report(f"a step with `{name}={value}`", bare, _training_step(y, options), 2)
    for rows in (500, 2000):
        complete, ar, ma, cov = simulated((30, 2, 0, rows))
        gappy = complete.clone()
        gappy[[5, 100, 200, 400], [0, 7, 19, 29]] = torch.nan
        plain = value_and_grad(complete.to(device), ar, ma, cov)
        harder = value_and_grad(gappy.to(device), ar, ma, cov, missing=True)
        _report(f"four gaps in (30, 2, 0, {rows})", plain, harder, 4)
