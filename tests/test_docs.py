import os
import runpy

import matplotlib.pyplot as plt
import pytest
from code_blocks import assert_same_output, run_page
from oracles import ROOT, close

from torchvarma.cli import main

WITH_DASK = ROOT / "docs" / "auto-fit.md"
WITH_FRAMEWORKS = ROOT / "docs" / "frameworks.md"  # run by `make test-frameworks`
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "```" in page.read_text() and page not in (WITH_DASK, WITH_FRAMEWORKS)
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


@pytest.mark.slow
def test_two_dask_workers_give_what_one_call_gives():
    names = {}
    run_page(WITH_DASK, main, names)
    found = names["forecasts"].astype({"id": str}).set_index(["id", "date"]).sort_index()
    expected = names["result"].forecast(8).to_frame().sort_index()
    assert found.index.tolist() == expected.index.tolist()
    close(found, expected, 1e-6)


def test_the_demo(capsys, tmp_path):
    runpy.run_path(ROOT / "examples" / "demo.py")
    printed = capsys.readouterr().out
    assert "std. error" in printed and "2011-07-01" in printed
    assert (tmp_path / "outputs" / "demo.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "printed", ["a 1.004 b\n", "a 1.000 c\n", "a 1.000 b 2\n", "a -1.000 b\n", ""]
)
def test_a_stale_output_is_noticed(printed):
    assert_same_output("a   1.001 b\n", "a 1.000 b\n", "")
    with pytest.raises(AssertionError):
        assert_same_output(printed, "a 1.000 b\n", "")


@pytest.mark.parametrize("name", ["stable_rollout", "stable_region"])
def test_the_examples_that_draw_the_manuals_pictures(name, tmp_path):
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    assert (tmp_path / "outputs" / f"{name}.png").stat().st_size > 10_000
