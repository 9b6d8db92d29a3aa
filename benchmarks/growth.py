"""How time and memory grow, and what a first call costs. Each measurement has its own process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import latent
import torch
from common import duration, random_model, timed, value_and_grad
from layers import forward_and_backward

import torchvarma as tv

_LAYERS = {
    "StateSpace": lambda: tv.nn.StateSpace(8),
    "selective": lambda: tv.nn.StateSpace(8, selective=True),
    "VARMAFilter": lambda: tv.nn.VARMAFilter(8, 8, 4, 4),
}


def _work(kind: str, batch: int, steps: int, radius: float, device: str) -> Callable[[], Any]:
    if kind.startswith("latent"):  # here the batch is the number of series
        return latent.step(steps, batch, kind.removeprefix("latent, "), 0, device)
    if kind in _LAYERS:
        return forward_and_backward(
            _LAYERS[kind]().to(device), torch.randn(batch, steps, 8, device=device)
        )
    y = torch.randn(batch, steps, 8, dtype=torch.float64, device=device)
    return value_and_grad(y, *random_model(8, 2, 1, ma_radius=radius), backend=kind)


def _resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def _measure(kind: str, batch: int, steps: int, radius: float, device: str) -> tuple[float, int]:
    """The time, and the peak of memory beyond the data's."""
    _work(kind, 8, 5000, radius, device)()
    call = _work(kind, batch, steps, radius, device)
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        return timed(call)[0], torch.cuda.max_memory_allocated() - before
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = _resident("VmRSS")
    return timed(call, 3)[0], _resident("VmHWM") - before


def _apart(*arguments: Any) -> tuple[float, int]:
    # Freed blocks go back to the system at once, so that both sizes pay for their pages alike.
    environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": "131072"}
    command = [sys.executable, __file__, json.dumps(arguments)]
    return json.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def growth(device: str) -> None:
    print(
        "| work | ten times the | time | memory | the larger's extra memory over its data "
        "|\n|---|---|---|---|---|"
    )
    cases = [
        ("(8, 2, 1, 1000000)", "auto", 0.7, (1, 100_000), (1, 1_000_000)),
        ("the same, MA radius 0.9999", "auto", 0.9999, (1, 100_000), (1, 1_000_000)),
        ('the same, `backend="torch"`', "torch", 0.9999, (1, 100_000), (1, 1_000_000)),
        ("1,000 of (8, 2, 1, 1000)", "auto", 0.7, (100, 1000), (1000, 1000)),
        *(
            (f"`{name}`, 8 channels, T = 200000", name, 0, (2, 20_000), (2, 200_000))
            for name in _LAYERS
        ),
        *(
            (f"`LatentProcess`, {rows} rows of {series}, {gaps}", f"latent, {gaps}", 0, *sizes)
            for gaps in ("complete", "a tenth missing")
            for rows, series, sizes in (
                (2000, 3000, ((300, 2000), (3000, 2000))),
                (20000, 300, ((300, 2000), (300, 20_000))),
            )
        ),
    ]
    for work, kind, radius, small, large in cases:
        (t0, m0), (t1, m1) = (_apart(kind, *size, radius, device) for size in (small, large))
        data = large[0] * large[1] * 8 * (4 if kind in _LAYERS else 8)
        memory = f"{m1 / m0:.1f}x" if m0 > 2**21 else f"{m1 / 2**20:.0f} MiB in all"
        wider = "series" if "Latent" in work else "batch"
        print(
            f"| {work} | {wider if large[0] > small[0] else 'length'} | {t1 / t0:.1f}x | "
            f"{memory} | {m1 / data:.1f}x |",
            flush=True,
        )


SCRIPT = """
import torch, torchvarma as tv
layer = tv.parametrizations.stable(torch.nn.Linear(16, 16))
block, loss = tv.nn.StateSpaceBlock(16), tv.nn.VARMALoss(16)
for _ in range(5):
    loss(layer(block(torch.randn(8, 24, 16))[0]), torch.randn(8, 24, 16)).backward()
print(tv.fit(tv.data.load_macro()[["realgdp", "realcons"]], 1, 1, transform="logdiff").summary())
"""


def startup(device: str) -> None:
    """Whole processes, one after another, which share a cache that begins empty."""
    runs = {
        "a map, a block, the loss and a fit, on an empty cache": ["-c", SCRIPT],
        "the same again": ["-c", SCRIPT],
        "`torchvarma compile`": ["-m", "torchvarma", "compile"],
        "the script, on that filled cache": ["-c", SCRIPT],
        "importing torch alone": ["-c", "import torch"],
    }
    print("| process | time |\n|---|---|")
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for work, arguments in runs.items():
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], env=environment, capture_output=True, check=True
            )
            print(f"| {work} | {duration(time.perf_counter() - start)} |", flush=True)


if __name__ == "__main__":
    print(json.dumps(_measure(*json.loads(sys.argv[1]))))
