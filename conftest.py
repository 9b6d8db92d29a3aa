"""What the tests and the docstrings' examples share."""

import os

import pytest
import torch

import torchvarma as tv

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("TORCHVARMA_COMPILE_AT_ONCE", "1")  # whatever the cache holds


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    torch.distributions.Distribution.set_default_validate_args(True)  # compiling turns it off
    doctest_namespace.update(torch=torch, tv=tv, F=tv.functional)
