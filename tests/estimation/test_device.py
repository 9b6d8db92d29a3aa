"""A fit stays on the data's device. The mock changes torch, so it runs in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch cannot host a device written in Python.",
)
def test_a_fit_moves_little_and_waits_once_a_pass():
    here = Path(__file__).parent
    path = os.pathsep.join(filter(None, [str(here.parent), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, here / "on_mock_device.py"],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": path},
        check=False,
    )
    assert done.returncode == 0, done.stderr
    for report in json.loads(done.stdout).values():
        assert report["device"] == "mock"
        assert report["gap"] < 1e-8
        assert report["stderr_gap"] < 1e-6
        assert report["moved"] < 0.25
        assert report["waits_in_search"] <= report["passes"] + 2
        assert report["waits"] - report["waits_in_search"] < 50  # checks, and building the model
