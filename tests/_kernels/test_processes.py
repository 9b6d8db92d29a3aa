"""Threads, forks, interrupts, imports and installs."""

import contextlib
import gc
import os
import queue
import shutil
import signal
import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from oracles import ROOT, close, simulated

import torchvarma as tv
from torchvarma._kernels.threads import spread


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
    loader = torch.utils.data.DataLoader(
        Fits(y), None, num_workers=2, multiprocessing_context="fork", timeout=120
    )
    close(torch.stack(list(loader)), expected)
    # The threads come last. One that is ending holds a lock of MKL's, and a process that is
    # forked at that moment waits for the lock for ever.
    with ThreadPoolExecutor(4) as pool:
        close(torch.stack(list(pool.map(likelihoods, y))), expected)


@pytest.mark.parametrize(
    "call", ["tv.fit(y, 3, 3, starts=20)", "tv.sample_posterior(y[0], 1, 1, draws=50_000)"]
)
@pytest.mark.slow
def test_ctrl_c_stops_long_work(call):
    script = (
        "import sys, torch, torchvarma as tv; sys.stderr.isatty = lambda: True; "
        f"y = torch.randn(50, 300, 3); {call}"
    )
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


@pytest.mark.parametrize("work", ["likelihood", "gaps", "selective"])
@pytest.mark.slow
def test_interrupts_at_any_moment_leave_the_process_sound(work):
    child = subprocess.run(
        [sys.executable, ROOT / "tests" / "_kernels" / "interrupted_run.py", work],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert child.returncode == 0, child.stderr
    assert int(child.stdout) >= 10


def test_an_error_in_one_thread_frees_nothing_that_another_uses(two_threads):
    began, failed, alive = threading.Event(), threading.Event(), queue.Queue()
    array = np.zeros(3)
    watcher = weakref.ref(array)

    def task(start, stop, array):
        if threading.current_thread() is threading.main_thread():
            began.wait(30)
            raise KeyboardInterrupt
        del array
        began.set()
        failed.wait(30)
        alive.put(watcher() is not None)

    with contextlib.suppress(KeyboardInterrupt):
        spread(task, 2, 1e9, array)
    del array
    gc.collect()
    failed.set()
    assert alive.get(timeout=30)


SMALL_KERNEL = """
import numpy as np
from torchvarma._kernels.cpu.recursion import autoregress
x = np.ones((1, 1, 3, 1))
autoregress(x, np.full((1, 1, 1, 1), 0.5))
print(x.ravel()[-1])
"""


@pytest.mark.slow
def test_compiling_is_announced_and_a_damaged_cache_is_compiled_again(tmp_path):
    def run():
        child = subprocess.run(
            [sys.executable, "-c", SMALL_KERNEL],
            capture_output=True,
            text=True,
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        )
        assert child.stdout.strip() == "1.75", child.stderr
        return child.stderr.splitlines()

    (line,) = run()
    assert "compiling" in line
    for pattern, content in (("*.nbi", b""), ("*.nbc", b"\x80\x04junk")):
        (damaged,) = tmp_path.rglob(pattern)
        damaged.write_bytes(content)
        assert run() == [line]
    assert run() == []


RACE = """
import glob, os, torch, torchvarma as tv
layer, x = tv.nn.StateSpace(4).requires_grad_(False), torch.randn(30, 4)
expected = layer(x)[0]
for index in glob.glob(os.environ["NUMBA_CACHE_DIR"] + "/*/*.nbi"):
    os.remove(index)  # as the other process saw it, before this one wrote
assert (layer.double()(x.double())[0] - expected).abs().max() < 1e-5
"""
CHECK = """
import torch, torchvarma as tv
layer, x = tv.nn.StateSpace(4).double().requires_grad_(False), torch.randn(30, 4).double()
A, B, C, D = layer.system()
assert (layer(x)[0][1] - C @ B @ x[0] - D @ x[1]).abs().max() < 1e-12
"""


@pytest.mark.slow
def test_two_signatures_never_share_a_file_and_checked_bounds_change_nothing(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    python(RACE, env=environment)
    single, double = sorted(tmp_path.rglob("*.nbc"), key=lambda path: path.stat().st_mtime)
    shutil.copy(single, double)
    python(CHECK, env=environment)
    python(CHECK, env=environment | {"NUMBA_BOUNDSCHECK": "1"})
    assert len(list(tmp_path.rglob("*.nbc"))) == 3


EVERYTHING = """
import torch, torchvarma as tv
torch.manual_seed(0)
y = torch.randn(40, 2).double()
gappy = y.index_fill(0, torch.tensor(5), torch.nan)
layers = [tv.nn.StateSpace(2), tv.nn.StateSpace(2, head_dim=2, selective=True)]
values = [
    tv.functional.log_likelihood(y, 0.5 * torch.eye(2)[None], None, torch.eye(2)),
    tv.parametrizations.stable(torch.nn.Linear(2, 2))(y.float()),
    *(layer(y)[0] for layer in layers),
    tv.VARMA(2, 1, 1).log_prob(gappy),
    tv.fit(y, 1).forecast(2).mean,
    tv.sample_posterior(y, 1, sampler="metropolis", draws=4, warmup=4, seed=0).forecast(1).mean,
]
print(*(x.sum().item() for x in values))
"""


@pytest.mark.slow
def test_everything_runs_without_numba():
    expected, disabled, absent = (
        torch.tensor([float(word) for word in printed.split()])
        for printed in (
            python(EVERYTHING),
            python(EVERYTHING, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}),
            python("import sys; sys.modules['numba'] = None" + EVERYTHING),
        )
    )
    close(disabled, expected, 1e-4)
    close(absent, expected, 1e-4)


def test_the_torch_backend_does_not_import_numba():
    script = "import sys, torch, torchvarma as tv\n"
    script += "tv.VARMA(2, 1, 1).log_prob(torch.randn(9, 2), backend='torch').backward()\n"
    assert python(script + "print('numba' in sys.modules)").strip() == "False"


AT_EXIT = """
import atexit, torch, torchvarma as tv
torch.set_num_threads(2)
y, lags = torch.randn(64, 2000, 4), 0.3 * torch.eye(4)[None]
def show():
    print(tv.functional.log_likelihood(y, lags, lags, torch.eye(4)).sum().item())
show()
atexit.register(show)
"""


def test_a_batch_runs_while_python_shuts_down():
    during, at_exit = python(AT_EXIT).split()
    assert during == at_exit


WIDE_BLAS = """
import ctypes, numba, numpy as np
from llvmlite import binding
from torchvarma._kernels.cpu import dense, native

def dgemm(transa, transb, *others):
    print(*(ctypes.cast(others[i], ctypes.POINTER(ctypes.c_int64))[0] for i in (0, 1, 2, 5, 7, 10)))

stand_in = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(dgemm)
binding.add_symbol(native._DGEMM, ctypes.cast(stand_in, ctypes.c_void_p).value)
shapes = [dense.Matrix(0, down, wide, wide, 1, 1) for down, wide in ((5, 6), (6, 7), (5, 7))]
numba.njit(lambda a, b, c: dense.add_product(1.0, a, b, c, False))(*shapes)
"""


def test_a_blas_with_64_bit_integers_reads_the_right_sizes():
    assert python(WIDE_BLAS).split() == ["7", "5", "6", "7", "6", "7"]


def test_importing_loads_nothing_heavy():
    loaded = python("import sys, torchvarma as tv; tv.VARMA(2, 1, 1); print(*sys.modules)").split()
    assert not {"numba", "pandas", "matplotlib", "pytorch_lightning", "scipy", "sympy"} & set(
        loaded
    )


def test_the_commands_help_does_not_import_torch():
    code = "import sys, runpy; sys.argv[1:] = ['--help']\n"
    code += "try: runpy.run_module('torchvarma', run_name='__main__')\n"
    code += "except SystemExit: print('torch' in sys.modules)"
    printed = python(code).split()
    assert (printed[0], printed[-1]) == ("usage:", "False")


@pytest.mark.slow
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


SHORT_SCRIPT = """
import sys, torch, torchvarma as tv
torch.manual_seed(0)
layer, block = tv.parametrizations.stable(torch.nn.Linear(4, 4)), tv.nn.StateSpaceBlock(4)
x = torch.randn(2, 9, 4)
loss = tv.nn.VARMALoss(4)(layer(block(x)[0]), x)
loss.backward()
result = tv.fit(tv.data.load_macro()[["realgdp", "realcons"]], 1, 1, transform="logdiff")
slope = layer.parametrizations.weight.original.grad.sum()
print(loss.item(), slope.item(), result.log_likelihood.item())
"""
LONG_SCRIPT = """
import torch, torchvarma as tv
layer = tv.nn.StateSpace(2).requires_grad_(False)
x = torch.randn(1, 3, 2)
with torch.no_grad():
    {}
"""


@pytest.mark.slow
def test_compiling_waits_until_it_pays_and_changes_nothing(tmp_path):
    plain = {name: x for name, x in os.environ.items() if name != "TORCHVARMA_COMPILE_AT_ONCE"}

    def on_empty_cache(script, name):
        printed = python(script, env=plain | {"NUMBA_CACHE_DIR": str(tmp_path / name)})
        return printed, any((tmp_path / name).rglob("*.nbi"))

    printed, has_compiled = on_empty_cache(SHORT_SCRIPT, "short")
    assert not has_compiled
    compiled = python(SHORT_SCRIPT)
    np.testing.assert_allclose(*(np.array(x.split(), float) for x in (printed, compiled)), 1e-5)
    assert on_empty_cache(LONG_SCRIPT.format("[layer(x) for _ in range(300)]"), "long")[1]
    hooked = "with torch.autograd.graph.save_on_cpu(): layer(x)"
    assert on_empty_cache(LONG_SCRIPT.format(hooked), "hooked")[1]


@pytest.mark.slow
def test_the_command_compiles_every_kernel():
    script = """
import gc, pkgutil, importlib, numba, torchvarma._kernels.cpu as cpu
from torchvarma.cli import main
assert main(["compile"]) == 0
for module in pkgutil.walk_packages(cpu.__path__, cpu.__name__ + "."):
    for name, x in vars(importlib.import_module(module.name)).items():
        is_kernel = type(getattr(x, "_cache", None)).__name__ == "_DiskCache"
        assert not is_kernel or x.signatures, name
"""
    assert "cached" in python(script)
