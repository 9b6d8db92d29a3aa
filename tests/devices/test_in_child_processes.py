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
def test_every_back_end_of_the_cascade():
    run_tests("on_interpreter.py", TRITON_INTERPRET="1")


@needs_triton
@pytest.mark.parametrize("architecture", [80, 90])
def test_the_triton_kernels_compile_with_no_spills(architecture, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from torchvarma._kernels.gpu import cascade, product

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    dump = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    sizes = [name for name in product.product_kernel.arg_names[3:] if name.islower()]
    types = dict.fromkeys(["steps", "channels", *sizes], "i32") | {
        "lengths": "*i64",
        "resets": "*i1",
    }
    plain = dict.fromkeys(["control", "lengths", "resets", "dt", "d_final"])
    cases = [(product.product_kernel, "*fp32", {"SPAN": 4096, "TILE": product.TILE}, 4)] + [
        (kernel, dtype, cascade.tile_of(order) | absent, 1)
        for kernel in (cascade.forward_kernel, cascade.adjoint_kernel)
        for dtype, order, absent in (("*fp32", 4, plain), ("*fp32", 7, {}), ("*fp64", 4, {}))
    ]
    for kernel, dtype, constants, warps in cases:
        constants = {name: x for name, x in constants.items() if name in kernel.arg_names}
        signature = {name: types.get(name, dtype) for name in kernel.arg_names}
        built = triton.compile(
            ASTSource(kernel, signature | dict.fromkeys(constants, "constexpr"), constants),
            target=GPUTarget("cuda", architecture, 32),
            options={"num_warps": warps},
        )
        (tmp_path / "kernel.cubin").write_bytes(built.asm["cubin"])
        usage = subprocess.check_output([dump, "-res-usage", tmp_path / "kernel.cubin"], text=True)
        assert "STACK:0 " in usage and "LOCAL:0 " in usage, (kernel, dtype, constants, usage)
