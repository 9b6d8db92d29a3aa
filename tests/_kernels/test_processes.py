"""Threads, forks, interrupts, imports and installs."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from oracles import ROOT, close, simulated

import torchvarma as tv


def python(script, *arguments, **options):
    return subprocess.run(
        [sys.executable, "-c", script, *arguments],
        capture_output=True,
        text=True,
        check=True,
        **options,
    ).stdout


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)


def likelihoods(y):
    return tv.fit(y, 1, 1).log_likelihood


class Fits(torch.utils.data.Dataset):
    def __init__(self, y):
        self.y = y

    def __len__(self):
        return len(self.y)

    def __getitem__(self, index):
        return likelihoods(self.y[index])


def test_threads_and_forked_workers_fit_the_same(two_threads):
    _, y = simulated(2, 1, 1, 500, batch=(4, 12))
    expected = torch.stack([likelihoods(each) for each in y])
    with ThreadPoolExecutor(4) as pool:
        close(torch.stack(list(pool.map(likelihoods, y))), expected)
    loader = torch.utils.data.DataLoader(
        Fits(y), None, num_workers=2, multiprocessing_context="fork", timeout=120
    )
    close(torch.stack(list(loader)), expected)


@pytest.mark.parametrize(
    "call", ["tv.fit(y, 3, 3, starts=20)", "tv.sample_posterior(y[0], 1, 1, draws=50_000)"]
)
def test_ctrl_c_stops_long_work(call):
    script = f"import torch, torchvarma as tv; y = torch.randn(50, 300, 3); {call}"
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=subprocess.PIPE, **restore
    ) as process:
        try:
            while (chunk := process.stderr.read1()) and b"steps" not in chunk:
                pass  # until the progress bar shows that the work is under way
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()


def test_importing_loads_nothing_heavy():
    loaded = python("import sys, torchvarma as tv; tv.VARMA(2, 1, 1); print(*sys.modules)").split()
    assert not {"numba", "pandas", "matplotlib", "pytorch_lightning", "scipy", "sympy"} & set(
        loaded
    )


def test_a_wheel_runs_where_nothing_is_writable(tmp_path):
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", tmp_path / "site", ROOT], check=True)
    # A file in a folder's place stops root too, which permissions would not.
    for cache in list((tmp_path / "site").rglob("__pycache__")):
        shutil.rmtree(cache)
        cache.touch()
    environment = os.environ | dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull
    )
    script = (
        "import torchvarma as tv; print(tv.__file__, tv.fit(tv.data.load_macro().unemp, "
        "2).log_likelihood.item())"
    )
    where, value = python(
        script, cwd=tmp_path, env=environment | {"PYTHONPATH": str(tmp_path / "site")}
    ).split()
    assert where.startswith(str(tmp_path)) and (tmp_path / "site/torchvarma/py.typed").exists()
    close(float(value), tv.fit(tv.data.load_macro().unemp, 2).log_likelihood)
