"""The command line's flags."""

import argparse
from typing import Any, NoReturn

from torchvarma import __version__
from torchvarma._defaults import Default

READER_OPTIONS = (
    "date_column",
    "id_columns",
    "frequency",
    "block",
    "dayfirst",
    "duplicates",
    "na_values",
    "decimal",
    "delimiter",
    "encoding",
    "header",
    "sheet",
    "skip_lines",
)

_EXAMPLES = {
    "fit": (
        "torchvarma fit macro.csv -p 1 -q 1 --transform logdiff --forecast 8",
        "torchvarma fit sales.csv -p 0 -q 1 -d 1 --seasonal-order 0 1 1 12 --save model.pt",
        "torchvarma fit panel.csv --factors 3 -p 2 --forecast 6 --output forecast.csv",
    ),
    "auto": ("torchvarma auto sales.csv --period 12 --forecast 12 --output forecast.csv",),
    "forecast": ("torchvarma forecast model.pt sales.csv --steps 12 --plot forecast.png",),
}

DIFFERENCING_OPTIONS = ("d", "seasonal_order", "cointegration_rank")
"""The options that can give a model unit roots, as its config names them."""


def _examples(*lines: str) -> dict[str, Any]:
    """The arguments that end a parser's help with these lines, unwrapped."""
    epilog = "\n  ".join(["examples:", *lines])
    return {"epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def order(text: str) -> int | None:
    return None if text == "auto" else int(text)


def periods(text: str) -> int | tuple[float, ...]:
    return tuple(map(float, text.split(","))) if "," in text or "." in text else int(text)


def rank(text: str) -> int | str:
    return text if text == "auto" else int(text)


def _add_shared(parser: argparse.ArgumentParser, is_one_model: bool = True) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="tables, joined on their dates")
    add = parser.add_argument_group("results").add_argument
    if is_one_model:
        add("--future", metavar="FILE", help="the inputs and regressors over the forecast's steps")
    add("--level", type=float, default=0.95, help="of the intervals (default 0.95)")
    add(
        "--estimation-error",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="whether the intervals allow for the coefficients being estimated",
    )
    if is_one_model:
        add(
            "--plot", metavar="FILE", help="draw the forecast, or else the residuals or the factors"
        )
    add("--output", metavar="FILE", help="write the forecast, in the format of its name")
    add("--json", action="store_true", help="print JSON instead of text")
    add = parser.add_argument_group("reading files, where they are ambiguous").add_argument
    add("--date-column", metavar="NAME", help="the column of dates")
    add("--id-columns", nargs="+", metavar="NAME", help="the columns that name each row's series")
    add(
        "--frequency",
        choices=["year", "half", "quarter", "month", "week", "day"],
        help="the rows to read, where several kinds are mixed",
    )
    add("--block", type=int, metavar="N", help="the table to read, where a file has several")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is 1 February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="it is 2 January")
    add("--duplicates", choices=["first", "last", "mean", "sum"], help="what a repeated date keeps")
    add("--na-values", nargs="+", default=(), metavar="TEXT", help="more marks for missing")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--header", action=argparse.BooleanOptionalAction, help="whether there is a row of names")
    add("--sheet", metavar="NAME", help="the workbook's sheet, or the archive's member")
    add("--skip-lines", nargs="+", type=int, default=(), metavar="N", help="lines to leave out")


def _add_fit(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    add("-p", type=order, help="AR lags, or auto (the default)")
    add("-q", type=order, default=argparse.SUPPRESS, help="MA lags, or auto; 0 if -p is a number")
    add("-d", type=int, default=0, help="differences; forecasts are of the series itself")
    add(
        "--seasonal-order",
        nargs=4,
        type=int,
        metavar=("P", "D", "Q", "PERIOD"),
        help="seasonal AR lags, differences and MA lags",
    )
    add(
        "--cointegration-rank",
        type=rank,
        metavar="RANK",
        help="or auto, for the trace test at -p lags",
    )
    add("--factors", type=int, metavar="K", help="fit K latent factors, with -p 1 by default")
    add("--noise-lags", type=int, default=0, metavar="L", help="AR lags of each series' own noise")
    add("--max-p", type=int, default=4, help="for automatic orders (default 4)")
    add("--max-q", type=int, default=1, help="for automatic orders (default 1)")
    add("--criterion", choices=["aic", "bic", "hqic"], default="bic", help="for automatic orders")
    add("--columns", nargs="+", metavar="NAME", help="the series to model (default all)")
    add("--exog", nargs="+", default=[], metavar="NAME", help="columns that are inputs")
    add("--regressors", nargs="+", default=[], metavar="NAME", help="columns to regress on")
    add(
        "--transform",
        nargs="+",
        choices=["none", "log", "diff", "logdiff"],
        help="one, or one for each series",
    )
    add("--trend", type=int, default=0, metavar="DEGREE", help="a polynomial trend")
    add(
        "--seasonal",
        type=periods,
        default=0,
        metavar="PERIOD",
        help="seasonal effects, as 12 or 24,168",
    )
    add("--no-mean", dest="mean", action="store_false", help="fix the mean at zero")
    add("--covariance", choices=["full", "diagonal"], default="full")
    add("--parametrization", choices=["pacf", "vq", "radial"], default="pacf")
    add("--sandwich", action="store_true", help="robust standard errors")
    add("--diagnostics", action="store_true", help="add residual and Granger tests")
    add("--irf", type=int, metavar="STEPS", help="add orthogonal impulse responses")
    add("--forecast", type=int, dest="steps", metavar="STEPS", help="add a forecast")
    add("--save", metavar="FILE", help="write the model, for the forecast command")
    _add_shared(fit)


def _add_auto(auto: argparse.ArgumentParser) -> None:
    add = auto.add_argument
    add(
        "--period",
        type=int,
        default=Default(1),
        help="rows in a seasonal cycle (default 1, for none)",
    )
    add("-d", type=int, help="differences (default by the KPSS test)")
    add(
        "--seasonal-d",
        type=int,
        metavar="D",
        help="seasonal differences (default by their strength)",
    )
    add("--max-p", type=int, default=5, help="(default 5)")
    add("--max-q", type=int, default=5, help="(default 5)")
    add("--criterion", choices=["aicc", "aic", "bic"], default="aicc")
    add("--transform", choices=["log"], help="model the logarithms")
    add("--columns", nargs="+", metavar="NAME", help="the series to model (default all)")
    add("--forecast", type=int, dest="steps", metavar="STEPS", help="add a forecast of each")
    _add_shared(auto, is_one_model=False)


def _add_forecast(forecast: argparse.ArgumentParser) -> None:
    forecast.add_argument(
        "model", metavar="MODEL", help="written by fit --save, or a checkpoint of train"
    )
    forecast.add_argument(
        "--steps",
        type=int,
        default=Default(8),
        help="the horizon (default 8, or a network's own)",
    )
    _add_shared(forecast)


def build_parser() -> argparse.ArgumentParser:
    # No abbreviations: a flag added later would break the scripts that use one.
    parser = _Parser(
        prog="torchvarma",
        description="Stable VAR and VARMA models.",
        allow_abbrev=False,
        **_examples(_EXAMPLES["fit"][0], *_EXAMPLES["auto"]),
    )
    parser.add_argument("--version", action="version", version=f"torchvarma {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    for name, purpose, add_arguments in (
        ("fit", "fit a model by exact maximum likelihood", _add_fit),
        ("auto", "choose and fit a seasonal ARIMA model for each series", _add_auto),
        ("forecast", "forecast from a saved model", _add_forecast),
    ):
        examples = _examples(*_EXAMPLES[name])
        add_arguments(commands.add_parser(name, help=purpose, allow_abbrev=False, **examples))
    commands.add_parser("compile", help="compile the CPU kernels now, and cache them")
    commands.add_parser("train", help="train with LightningCLI; see train --help", add_help=False)
    return parser
