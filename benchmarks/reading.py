"""`read_series` beside `pandas.read_csv` on clean files of 200 MB. Each read has a new process."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

SIZE = 200e6
MEASURE = """
import json, re, sys, time
import pandas, torchvarma.data

def kibibytes(key):
    return int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])

def pivoted(path):
    return pandas.read_csv(path, parse_dates=["date"]).pivot(index="date", columns="id")

readers = {"read_csv": pandas.read_csv, "pivot": pivoted, "ours": torchvarma.data.read_series}
read = readers[sys.argv[1]]
before = kibibytes("VmRSS")
start = time.perf_counter()
read(sys.argv[2])
print(json.dumps([time.perf_counter() - start, (kibibytes("VmHWM") - before) / 1024]))
"""


def dated(rows: int, series: int) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(size=(rows, series)).round(6)
    dates = pd.date_range("2001", periods=rows, freq="min", name="date")
    return pd.DataFrame(values, dates).add_prefix("x")


def long(rows: int) -> pd.DataFrame:
    return dated(rows // 100, 100).melt(var_name="id", ignore_index=False)


def ragged(rows: int) -> pd.DataFrame:
    """A tenth of the rows is absent, so that no two series have the same dates."""
    table = long(rows)
    return table[np.random.default_rng(0).random(len(table)) > 0.1]


WIDE: dict[str, Callable[[int], str]] = {
    "dates and 2 series": lambda rows: dated(rows, 2).to_csv(),
    "dates and 20 series": lambda rows: dated(rows, 20).to_csv(),
    "dates and 1,000 series": lambda rows: dated(rows, 1000).to_csv(),
    "day-first dates and 20 series": lambda rows: dated(rows, 20).to_csv(
        date_format="%d/%m/%Y %H:%M"
    ),
    "20 series without dates": lambda rows: dated(rows, 20).to_csv(index=False),
}
LONG: dict[str, Callable[[int], str]] = {
    "100 series, one value a row": lambda rows: long(rows).to_csv(),
    "the same, with a tenth of the rows absent": lambda rows: ragged(rows).to_csv(),
}


def measure(reader: str, path: Path) -> np.ndarray:
    """Seconds, and the rise of peak memory in MiB."""
    command = [sys.executable, "-c", MEASURE, reader, str(path)]
    return np.array(json.loads(subprocess.check_output(command)))


def report(name: str, peer: str, path: Path) -> None:
    runs = [[measure(reader, path) for reader in (peer, "ours")] for _ in range(5)]
    theirs, ours = np.median(runs, axis=0)
    cells = [f"{seconds:.2f} s, {memory:.0f} MiB" for seconds, memory in (theirs, ours)]
    cells += [f"{ratio:.2f}x" for ratio in ours / theirs]
    print(f"| {name} | `{peer}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print("| file | peer | pandas | ours | time | memory |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, text in (WIDE | LONG).items():
            path.write_text(text(int(10_000 * SIZE / len(text(10_000)))))
            report(name, "read_csv", path)
            if name in LONG:
                report(name, "pivot", path)
