"""The mock device and Triton's interpreter each change a whole process, so they get their own."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from torch.utils import backend_registration

pytestmark = pytest.mark.slow
needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="Triton is for Linux")


def run_tests(name, **environment):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*command, Path(__file__).with_name(name)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch cannot host a device written in Python.",
)
def test_on_the_mock_device():
    run_tests("on_mock_device.py")


@needs_triton
def test_every_back_end_of_the_selective_scan():
    run_tests("on_interpreter.py", TRITON_INTERPRET="1")


@needs_triton
@pytest.mark.parametrize("architecture", [80, 90])
def test_the_triton_kernels_compile_with_no_spills(architecture, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from torchvarma._kernels.gpu import section

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    dump = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    for kernel in (section.forward_kernel, section.adjoint_kernel):
        for dtype in ("*fp32", "*fp64"):
            signature = dict.fromkeys(kernel.arg_names, dtype)
            signature |= {"steps": "i32", "channels": "i32", "BLOCK": "constexpr"}
            built = triton.compile(
                ASTSource(kernel, signature, {"BLOCK": section.BLOCK}),
                target=GPUTarget("cuda", architecture, 32),
                options={"num_warps": 1},
            )
            (tmp_path / "kernel.cubin").write_bytes(built.asm["cubin"])
            usage = subprocess.check_output(
                [dump, "-res-usage", tmp_path / "kernel.cubin"], text=True
            )
            assert "STACK:0 " in usage
            assert "LOCAL:0 " in usage
