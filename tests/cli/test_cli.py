import json
import subprocess
import sys

import pandas as pd
import pytest
from oracles import close

import torchvarma as tv
from torchvarma.cli import main


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = tv.data.load_macro()[["realgdp", "realcons", "tbilrate"]].rename(
        columns={"realcons": "=1+1"}
    )
    table.to_csv("macro.csv")
    return table


@pytest.fixture
def run(table, capsys):
    def call(command):
        assert main(command.split()) == 0
        output = capsys.readouterr().out
        return json.loads(output) if "--json" in command else output

    return call


def test_fit_save_and_forecast(run, table):
    flags = (
        "--columns realgdp =1+1 --transform logdiff --forecast 3 --save m.pt --plot f.png "
        "--output f.csv"
    )
    printed = run(f"fit macro.csv -p 1 -q 1 {flags} --diagnostics --irf 2 --json")
    result = tv.fit(table.iloc[:, :2], 1, 1, transform="logdiff")
    close(printed["log_likelihood"], result.log_likelihood)
    close(printed["stderr"]["ma"], result.stderr.ma)
    close(printed["forecast"]["upper"], result.forecast(3).interval()[1])
    close(printed["tests"]["normality"]["statistic"], result.test_normality().statistic)
    assert run("forecast m.pt macro.csv --steps 3 --json")["forecast"] == printed["forecast"]
    written = pd.read_csv("f.csv", index_col=0)
    assert written.columns[1] == "mean =1+1" and written.index[0] == "2009-10-01"
    with open("f.png", "rb") as image:
        assert image.read(4) == b"\x89PNG"


def test_automatic_orders_and_text(run, table):
    printed = run(
        "fit macro.csv --transform logdiff logdiff diff --max-p 2 --max-q 0 --forecast 2 --irf 1 "
        "--diagnostics"
    )
    best = tv.select_order(table, 2, transform=["logdiff", "logdiff", "diff"]).best
    assert best.summary() in printed and "2010-01-01" in printed


def test_inputs(run, table):
    table[:2].set_axis(pd.date_range("2009-10", periods=2, freq="QS")).to_csv("next.csv")
    printed = run(
        "fit macro.csv -p 1 --exog tbilrate --transform logdiff --save m.pt --forecast 2 --future "
        "next.csv --json"
    )
    result = tv.fit(table.iloc[:, :2], 1, exog=table.tbilrate, transform="logdiff")
    close(printed["forecast"]["mean"], result.forecast(2, exog=table.tbilrate[:2].to_numpy()).mean)
    assert (
        run("forecast m.pt macro.csv --steps 2 --future next.csv --json")["forecast"]
        == printed["forecast"]
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit macro.csv -p two", "invalid order"),
        ("fit macro.csv -p 100000", "too few rows"),
        ("fit macro.csv -p 1 --columns gdp", "no column 'gdp'"),
        ("fit macro.csv -p 1 --transform logdiff --forecast 1000000000", "limit of 16 GiB"),
        ("fit macro.csv -p 1 --save macro.csv", "would overwrite"),
        ("fit macro.csv -p 1 --save absent/m.pt", "folder that exists"),
        ("forecast macro.csv macro.csv", "not a torchvarma model"),
        ("train --config absent.yaml", "absent.yaml"),
    ],
)
def test_an_error_is_one_line(table, capsys, command, message):
    assert main(command.split()) == 2
    output = capsys.readouterr()
    assert output.out == "" and output.err.count("\n") == 1 and message in output.err


def test_as_a_program(table):
    done = subprocess.run(
        [sys.executable, "-m", "torchvarma", "fit", "."], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (2, "torchvarma: error: .: Is a directory\n")
