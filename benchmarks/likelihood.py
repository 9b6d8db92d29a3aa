"""Value and gradient, against dynamax and statsmodels; and the distance to the machine's limits."""

import numpy as np
import peers
import torch
from common import COMPARISON, compare, duration, require, simulated, timed, value_and_grad

TARGETS = {
    (2, 3, 1, 672): (40, 3),
    (4, 2, 1, 2000): (100, 10),
    (8, 2, 1, 10000): (100, 30),
    (3, 1, 1, 100000): (100, 50),
}


def _agreement(ours: tuple[torch.Tensor, ...], value: float, by_ar: np.ndarray) -> str:
    errors = (
        abs(ours[0].item() / value - 1),
        np.abs(ours[1].cpu().numpy() - by_ar).max() / np.abs(by_ar).max(),
    )
    require(errors[0] < 1e-7 and errors[1] < 1e-4, f"value and gradient differ by {errors}")
    return f"gradient to {errors[1]:.0e}"


def likelihood(device: str) -> None:
    print(COMPARISON)
    for size, targets in TARGETS.items():
        y, *model = simulated(size)
        arrays = [x.numpy() for x in (y, *model)]
        theirs, (value, gradients) = timed(peers.dynamax_value_and_grad(*arrays))
        for backend, target in zip(("auto", "torch"), targets, strict=True):
            ours, found = timed(value_and_grad(y.to(device), *model, backend=backend))
            work = f"{size}" + ', `backend="torch"`' * (backend == "torch")
            compare(
                work,
                "dynamax",
                theirs,
                ours,
                target,
                _agreement(found, float(value), np.asarray(gradients[0])),
            )
        if size == (4, 2, 1, 2000):
            gaps = y.masked_fill(
                torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.1, torch.nan
            )
            ours, found = timed(value_and_grad(gaps.to(device), *model, missing=True))
            expected = peers.statsmodels_value_and_grad(gaps.numpy(), *arrays[1:])()
            check = _agreement(
                found, expected[0], np.stack(np.hsplit(expected[1][:32].reshape(4, 8), 2))
            )
            compare(f"{size}, 10% missing", "dynamax, none missing", theirs, ours, 10, check)
            theirs, expected = timed(peers.statsmodels_value_and_grad(*arrays))
            ours, found = timed(value_and_grad(y.to(device), *model))
            check = _agreement(
                found, expected[0], np.stack(np.hsplit(expected[1][:32].reshape(4, 8), 2))
            )
            compare(f"{size}", "statsmodels", theirs, ours, 200, check)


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
