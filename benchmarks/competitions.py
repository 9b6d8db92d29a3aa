"""The accuracy and the coverage of `auto_fit` and AutoARIMA, on every series of M1 and Tourism.

The peer takes half an hour of one core, so its forecasts are kept in outputs/.
"""

import argparse
import os
from pathlib import Path

import numpy as np
from m3 import Forecasts, Task, ours, peer

KEPT = Path(__file__).parents[1] / "outputs" / "autoarima"


def kept_or_computed(task: Task, name: str, python: str, processes: int) -> Forecasts:
    path = KEPT / f"{name}.npz"
    if not path.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        np.savez(path, **peer(task, python, processes)._asdict())
    return Forecasts(**np.load(path))


def coverage(task: Task, forecasts: Forecasts) -> float:
    """The share of future values that lie within their intervals."""
    return ((forecasts.lower <= task.future) & (task.future <= forecasts.upper)).mean()


def main(python: str, processes: int) -> None:
    print("| series | MASE: AutoARIMA | ours | 95% coverage: AutoARIMA | ours |")
    print("|---|---|---|---|---|")
    for competition in ("M1", "Tourism"):
        for kind in ("yearly", "quarterly", "monthly"):
            task = Task.load(competition, kind)
            both = [kept_or_computed(task, f"{competition}_{kind}", python, processes), ours(task)]
            cells = [f"{competition}, {len(task.past)} {kind}"]
            cells += [f"{task.mase(each.mean).mean():.3f}" for each in both]
            cells += [f"{coverage(task, each):.0%}" for each in both]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="of an environment with statsforecast")
    parser.add_argument("--processes", type=int, default=os.cpu_count(), help="for the peer")
    options = parser.parse_args()
    main(options.python, options.processes)
