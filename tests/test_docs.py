import os
import runpy

import matplotlib.pyplot as plt
import pytest
from code_blocks import run_page
from oracles import ROOT

from torchvarma.cli import main

PAGES = [
    pytest.param(page, marks=[pytest.mark.slow] * ("dask.distributed" in page.read_text()))
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "```" in page.read_text()
]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHVARMA_TRACEBACK", "1")
    monkeypatch.setattr(os, "environ", os.environ.copy())  # seed_everything writes there
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_code_block_runs(page):
    assert 2 * run_page(page, main) == page.read_text().count("```")


def test_the_demo(capsys, tmp_path):
    runpy.run_path(ROOT / "examples" / "demo.py")
    printed = capsys.readouterr().out
    assert "std. error" in printed and "2011-07-01" in printed
    assert (tmp_path / "outputs" / "demo.png").stat().st_size > 10_000
