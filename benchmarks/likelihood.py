"""Value and gradient, against dynamax and statsmodels; and the distance to the machine's limits."""

import numpy as np
import peers
import torch
from common import (
    COMPARISON,
    Size,
    compare,
    duration,
    race,
    require,
    simulated,
    timed,
    value_and_grad,
)

import torchvarma as tv

TARGETS = {
    (2, 3, 1, 672): (50, 3),
    (4, 2, 1, 2000): (200, 10),
    (8, 2, 1, 10000): (400, 30),
    (3, 1, 1, 100000): (1000, 50),
}


def _agreement(ours: tuple[torch.Tensor, ...], value: float, by_ar: np.ndarray) -> str:
    errors = (
        abs(ours[0].item() / value - 1),
        np.abs(ours[1].cpu().numpy() - by_ar).max() / np.abs(by_ar).max(),
    )
    require(errors[0] < 1e-7 and errors[1] < 1e-4, f"value and gradient differ by {errors}")
    return f"gradient to {errors[1]:.0e}"


def _beside_statsmodels(ours: tuple[torch.Tensor, ...], theirs: tuple[float, np.ndarray]) -> str:
    p, m, _ = ours[1].shape
    return _agreement(
        ours, theirs[0], np.stack(np.hsplit(theirs[1][: p * m * m].reshape(m, -1), p))
    )


def _gaps_and_statsmodels(size: Size, device: str) -> None:
    y, *model = simulated(size)
    holes = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.1
    gaps, arrays = y.masked_fill(holes, torch.nan), [x.numpy() for x in model]
    dynamax, missing, statsmodels, complete = race(
        peers.dynamax_value_and_grad(y.numpy(), *arrays),
        value_and_grad(gaps.to(device), *model, missing=True),
        peers.statsmodels_value_and_grad(y.numpy(), *arrays),
        value_and_grad(y.to(device), *model),
    )
    check = _beside_statsmodels(complete[1], statsmodels[1])
    compare(str(size), "statsmodels", statsmodels[0], complete[0], 200, check)
    check = _beside_statsmodels(
        missing[1], peers.statsmodels_value_and_grad(gaps.numpy(), *arrays)()
    )
    compare(f"{size}, 10% missing", "dynamax, none missing", dynamax[0], missing[0], 10, check)


def _training_step(size: Size, device: str) -> None:
    y, *parts = simulated(size)
    model = tv.VARMA.from_coefficients(*parts, torch.zeros(size[0]).double()).to(device)
    on_device = y.to(device)

    def step() -> torch.Tensor:
        model.zero_grad()
        value = model(on_device)
        value.backward()
        return value

    (theirs, (value, _)), (ours, found) = race(
        peers.dynamax_value_and_grad(*(x.numpy() for x in (y, *parts))), step, rounds=6
    )
    error = abs(found.item() / float(value) - 1)
    require(error < 1e-7, f"the values differ by {error}")
    work = f"{size}, `model(y).backward()`"
    compare(work, "dynamax", theirs, ours, 100, f"value to {error:.0e}")


def likelihood(device: str) -> None:
    print(COMPARISON)
    for size, targets in TARGETS.items():
        y, *model = simulated(size)
        (theirs, (value, gradients)), *laps = race(
            peers.dynamax_value_and_grad(*(x.numpy() for x in (y, *model))),
            *(value_and_grad(y.to(device), *model, backend=name) for name in ("auto", "torch")),
            rounds=2 if len(y) > 50_000 else 6,
        )
        for label, target, (ours, found) in zip(
            ("", ', `backend="torch"`'), targets, laps, strict=True
        ):
            check = _agreement(found, float(value), np.asarray(gradients[0]))
            compare(f"{size}{label}", "dynamax", theirs, ours, target, check)
    _training_step((4, 2, 1, 2000), device)
    _gaps_and_statsmodels((4, 2, 1, 2000), device)


def limits(device: str) -> None:
    """The arithmetic counted is the filter, its adjoint and the gradient's products."""
    square = torch.randn(1500, 1500, dtype=torch.float64, device=device)
    rate = 2 * 1500**3 / timed(lambda: square @ square)[0]
    print(f"Matrix products run at {rate / 1e9:.0f} GFLOP/s in float64.\n")
    print("| size | ours | one read of the data | the arithmetic at that rate |\n|---|---|---|---|")
    for size in TARGETS:
        (y, *model), (m, p, q, steps) = simulated(size), size
        y = y.to(device)
        times = (
            timed(value_and_grad(y, *model))[0],
            timed(y.sum, 0.2)[0],
            2 * steps * m * m * (2 * p + 3 * q + 2) / rate,
        )
        print(f"| {size} | " + " | ".join(map(duration, times)) + " |")
