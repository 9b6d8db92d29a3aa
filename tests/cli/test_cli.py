import gzip
import json
import resource
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import openpyxl
import pandas as pd
import pytest
import torch
from oracles import close
from stored_cases import STORED

import torchvarma as tv
from torchvarma.cli import main
from torchvarma.cli._arguments import build_parser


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
    close(printed["forecast"]["upper"], result.forecast(3, estimation_error=True).interval()[1])
    close(printed["forecast"]["median"], result.forecast(3).median)
    known = run("forecast m.pt macro.csv --steps 3 --json --no-estimation-error")["forecast"]
    close(known["upper"], result.forecast(3).interval()[1])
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
        ("fit macro.csv -p 1 --forecast 1 --output f.xls", "format .xls cannot be written"),
        ("fit macro.csv -p 1 --seasonal-order 0 1 1 1", "must be at least 2"),
        ("fit macro.csv --cointegration-rank auto", "add -p"),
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


def test_seasons_differences_and_regressors(run, table):
    table[:2].set_axis(pd.date_range("2009-10", periods=2, freq="QS")).to_csv("next.csv")
    flags = "-p 1 -d 1 --seasonal-order 0 0 1 4 --regressors tbilrate --seasonal 4,8"
    ahead = "--future next.csv --json"
    printed = run(f"fit macro.csv {flags} --transform log --save m.pt --forecast 2 {ahead}")
    options = {"seasonal_order": (0, 0, 1, 4), "seasonal": (4, 8), "transform": "log"}
    result = tv.fit(table.iloc[:, :2], 1, d=1, regressors=table.tbilrate, **options)
    close(printed["stderr"]["seasonal_ma"], result.stderr.seasonal_ma)
    expected = result.forecast(2, regressors=table.tbilrate[:2].to_numpy())
    close(printed["forecast"]["mean"], expected.mean)
    assert run(f"forecast m.pt macro.csv --steps 2 {ahead}")["forecast"] == printed["forecast"]


def test_a_tested_cointegration_rank(run):
    table = tv.data.load_macro()[["realgdp", "realcons", "realinv"]]
    table.to_csv("macro.csv")
    printed = run(
        "fit macro.csv -p 3 --transform log --cointegration-rank auto --diagnostics --json"
    )
    # statsmodels' trace statistics are 30.64 and 10.55, against critical values of 29.80 and 15.49.
    assert printed["cointegration_rank"] == 1 and len(printed["johansen"]) == 3
    result = tv.fit(table, 3, transform="log", cointegration_rank=1)
    close(printed["loadings"], result.error_correction().loadings)


def test_auto_forecasts_each_series_from_its_own_end(run, table):
    table.assign(realgdp=table.realgdp[:-4]).to_csv("ragged.csv")
    printed = run("auto ragged.csv --period 4 --forecast 2 --output f.csv --json")
    expected = tv.auto_fit([table.realgdp[:-4]], period=4)
    assert printed["models"][0]["p"] == expected.orders.p[0]
    written = pd.read_csv("f.csv")
    close(written["mean"][:2], expected.forecast(2).mean.flatten(), 1e-6)
    assert written.time[::2].tolist() == ["2008-10-01", "2009-10-01", "2009-10-01"]
    assert written.id[2] == "'=1+1"
    assert "aicc" in run("auto macro.csv --columns tbilrate")


READERS = {
    "f.csv": pd.read_csv,
    "f.csv.gz": lambda name: pd.read_csv(gzip.open(name)),  # noqa: SIM115
    "f.tsv": lambda name: pd.read_csv(name, sep="\t"),
    "f.xlsx": pd.read_excel,
    "f.parquet": pd.read_parquet,
    "f.feather": pd.read_feather,
    "f.dta": pd.read_stata,
    "f.json": pd.read_json,
}


@pytest.mark.parametrize("name", READERS)
def test_the_output_has_the_format_of_its_name(run, name):
    printed = run(f"fit macro.csv --columns tbilrate -p 1 --forecast 3 --output {name} --json")
    written = READERS[name](name)
    close(written.iloc[:, [1]], printed["forecast"]["mean"], 1e-12)
    assert str(written.date[0]).startswith("2009-10-01")


def test_a_name_cannot_break_a_plot(run, table):
    table[["tbilrate"]].set_axis(["a\x01b $\\bad{$ <&>"], axis=1).to_csv("odd.csv")
    for flags in ("", "--forecast 2"):
        run(f"fit odd.csv -p 1 {flags} --plot f.svg")
        assert ElementTree.parse("f.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize("flag", ["--output old.csv", "--output old.xlsx", "--plot old.png"])
def test_a_failed_write_keeps_the_old_file_and_prints_the_fit(table, capsys, flag):
    old = Path(flag.split()[1])
    old.write_text("as it was")
    command = f"fit macro.csv --columns tbilrate -p 1 --forecast 200 {flag}".split()
    assert main([*command[:-1], "new" + old.suffix]) == 0  # so that all caches are written
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    capsys.readouterr()
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1]))
    try:
        status = main(command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    output = capsys.readouterr()
    assert status == 2 and f"{old}: Cannot save" in output.err and "std. error" in output.out
    assert old.read_text() == "as it was" and len(list(Path().iterdir())) == 3


def test_a_checkpoint_is_a_local_file_and_names_no_code(run, table, capsys):
    checkpoint = torch.load(STORED / "v3" / "LitForecaster.ckpt", weights_only=True)
    tv.data.load_macro().to_csv("macro.csv")
    torch.save(checkpoint, "http_requests.ckpt")
    assert "Forecast" in run("forecast http_requests.ckpt macro.csv")
    checkpoint["hyper_parameters"]["_instantiator"] = "builtins.print"
    torch.save(checkpoint, "other.ckpt")
    assert main(["forecast", "other.ckpt", "macro.csv"]) == 2
    assert "_instantiator='builtins.print'" in capsys.readouterr().err


def test_ids_and_names_stay_distinct_in_every_output(run, table):
    ids = ["-5C", "+44", "@home", "=A1", "'=A1"]
    pd.DataFrame(dict.fromkeys(ids, table.tbilrate)).to_csv("ids.csv")
    for name in ("o.xlsx", "o.csv"):
        run(f"auto ids.csv --max-p 1 --max-q 0 --forecast 1 --output {name}")
    cells = openpyxl.load_workbook("o.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(each, "s") for each in ids]
    assert pd.read_csv("o.csv").id.is_unique

    names = ["a b", "a-b", "x" * 30 + "1", "x" * 30 + "2"]
    tv.data.load_macro().iloc[:, :4].diff().set_axis(names, axis=1).to_csv("names.csv")
    run("fit names.csv -p 0 --forecast 2 --output o.dta")
    with pd.read_stata("o.dta", iterator=True) as reader:
        labels = reader.variable_labels()
    assert (labels["mean_a_b"], labels["upper_a_b_2"]) == ("mean a b", "upper a-b")
    assert len({name.partition("_")[2] for name in labels}) == 5
    assert f"lower {names[3]}" in labels.values()


@pytest.mark.parametrize("command", ["", "fit", "auto", "forecast"])
def test_help_has_an_example_that_parses(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    lines = capsys.readouterr().out.partition("examples:")[2].strip().splitlines()
    assert lines and all(build_parser().parse_args(line.split()[1:]) for line in lines)


@pytest.mark.parametrize(
    "command", ["auto long.csv --period 8760", "fit long.csv -p 1 --seasonal 8760"]
)
def test_a_year_of_hours_is_refused_at_once(table, capsys, command):
    pd.DataFrame({"y": torch.randn(30_000).numpy()}).to_csv("long.csv")
    assert main(command.split()) == 2
    assert "--seasonal 8760.0" in capsys.readouterr().err


def test_a_factor_model_is_fitted_saved_and_forecast(run, table):
    fit = "fit macro.csv --factors 1 -p 2 --transform logdiff logdiff diff"
    report = run(f"{fit} --forecast 3 --save factors.pt --json")
    result = tv.fit_factors(table, 1, 2, transform=["logdiff", "logdiff", "diff"])
    close(report["log_likelihood"], result.log_likelihood)
    close(report["smoothed_factors"], result.factors.mean)
    close(report["forecast"]["upper"], result.forecast(3).interval()[1])
    assert run("forecast factors.pt macro.csv --steps 3 --json")["forecast"] == report["forecast"]
    assert "loading f1" in run(f"{fit} --plot factors.png") and Path("factors.png").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--factors 3", "too many for 3 series"),
        ("--factors 1 -d 1", "d=1 does not go with factors"),
        ("--factors 1 --irf 4", "--irf is not available"),
        ("--noise-lags 1", "add --factors"),
    ],
)
def test_flags_that_do_not_go_with_factors(table, capsys, flags, message):
    assert main(f"fit macro.csv {flags}".split()) == 2
    assert message in capsys.readouterr().err
