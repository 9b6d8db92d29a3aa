"""`torchvarma fit`, `torchvarma auto` and `torchvarma forecast`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torchvarma as tv
from torchvarma._checks import check_count, check_level
from torchvarma._defaults import Default
from torchvarma._terms import NAME_KEYS
from torchvarma.cli._arguments import READER_OPTIONS
from torchvarma.cli._files import check_table_name, write_forecast, write_plot, write_table
from torchvarma.cli._models import open_model
from torchvarma.cli._output import Report
from torchvarma.models._estimation_error import EVIDENCE_KEY
from torchvarma.models._factor_parameters import refuse_beside_factors

_MODEL_OPTIONS = (
    "mean",
    "covariance",
    "parametrization",
    "trend",
    "seasonal",
    "d",
    "seasonal_order",
    "cointegration_rank",
)

_MOST_PLOTTED = 30
_FIRST_PLOTTED = 8
"""Of a table that is wider than `_MOST_PLOTTED`, a plot shows this many series."""


def _read(options: Namespace, files: Any, columns: Any) -> Any:
    return tv.data.read_series(
        files, columns=columns, **{key: getattr(options, key) for key in READER_OPTIONS}
    )


def _check_outputs(options: Namespace) -> None:
    """Before the work, so that none is lost to a mistyped flag."""
    check_level(options.level)
    if options.steps is not None:
        check_count("The forecast's steps", options.steps, 1)
    elif options.output:
        raise ValueError("--output writes the forecast; add --forecast STEPS.")
    if options.output:
        check_table_name(options.output)
    sources = [*options.files, getattr(options, "future", None), getattr(options, "model", None)]
    taken = [Path(name).resolve() for name in sources if name]
    for flag in ("save", "plot", "output"):
        if name := getattr(options, flag, None):
            path = Path(name).resolve()
            if not path.parent.is_dir() or path.is_dir():
                raise ValueError(f"--{flag} {name} must name a file in a folder that exists.")
            if path in taken:
                raise ValueError(
                    f"--{flag} {name} would overwrite another of this command's files."
                )
            taken.append(path)
    plot = getattr(options, "plot", None)
    if plot and Path(plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"--plot {plot} must end in .png, .pdf, .svg or .jpg.")


def _input_names(model: tv.VARMA | tv.FactorVARMA) -> dict[str, list[str]]:
    return {kind: model.metadata.get(NAME_KEYS[kind], []) for kind in ("exog", "regressors")}


def _all_of(names: dict[str, list[str]]) -> list[str]:
    return [name for some in names.values() for name in some]


def _inputs(table: Any, names: dict[str, list[str]]) -> dict[str, Any]:
    return {kind: table[some] if some else None for kind, some in names.items()}


def _add_forecast(report: Report, options: Namespace, forecaster: tv.analysis.Forecaster) -> None:
    names = _input_names(forecaster.model)
    future = None
    if _all_of(names):
        if options.future is None:
            raise ValueError(
                f"The model has inputs; give their next {options.steps} rows with --future FILE."
            )
        future = _read(options, options.future, _all_of(names))
    # A model that was not made by fit, or is from an older release, has no record to go by.
    widens = options.estimation_error and EVIDENCE_KEY in forecaster.model.metadata
    forecast = forecaster.forecast(options.steps, **_inputs(future, names), estimation_error=widens)
    _show_forecast(report, options, forecast, forecaster._original)


def _show_forecast(report: Report, options: Namespace, forecast: tv.Forecast, past: Any) -> None:
    report.add_forecast(forecast, options.level)
    if options.output:
        with report.writing():
            write_forecast(options.output, forecast, options.level)
    if options.plot:
        dim = forecast.mean.shape[-1]
        shown = range(dim if dim <= _MOST_PLOTTED else _FIRST_PLOTTED)
        with report.writing():
            write_plot(
                options.plot, lambda: tv.analysis.plot_forecast(forecast, past, series=shown)
            )


def _tested_rank(report: Report, y: Any, p: int | None, shared: dict[str, Any]) -> int:
    if p is None:
        raise ValueError("--cointegration-rank auto tests at a given number of lags; add -p.")
    choices = {key: shared[key] for key in ("mean", "exog", "seasonal", "transform")}
    test = tv.analysis.johansen_test(y, p, **choices)
    report.add_table("johansen", "Trace tests that the rank is at most", test.to_frame())
    return int(test.rank)


def _transform(options: Namespace) -> str | list[str] | None:
    kinds = options.transform
    return kinds[0] if kinds and len(kinds) == 1 else kinds


def _fitted_factors(options: Namespace) -> tv.FactorFitResult:
    shared = {key: getattr(options, key) for key in ("mean", "parametrization")}
    others = [key for key in (*_MODEL_OPTIONS, "exog", "regressors") if key not in shared]
    refuse_beside_factors({key: getattr(options, key) for key in others})
    for flag in ("sandwich", "diagnostics", "irf"):
        if getattr(options, flag) not in (None, False):
            raise ValueError(f"--{flag} is not available for a factor model; leave it out.")
    q = getattr(options, "q", 0)
    if q is None:
        raise ValueError("The orders of factors are not chosen automatically; give -q a number.")
    return tv.fit_factors(
        _read(options, options.files, options.columns),
        options.factors,
        1 if options.p is None else options.p,
        q,
        noise_lags=options.noise_lags,
        transform=_transform(options),
        **shared,
    )


def _fitted(report: Report, options: Namespace) -> tv.FitResult:
    if options.noise_lags:
        raise ValueError("--noise-lags belongs to a factor model; add --factors K.")
    names = {"exog": options.exog, "regressors": options.regressors}
    table = _read(options, options.files, options.columns and [*options.columns, *_all_of(names)])
    for kind, some in names.items():
        if absent := [name for name in some if name not in table.columns]:
            raise ValueError(
                f"There is no column {absent[0]!r} for --{kind}; "
                f"the columns are {', '.join(table.columns)}."
            )
    y = table.drop(columns=_all_of(names))
    shared = {key: getattr(options, key) for key in _MODEL_OPTIONS} | _inputs(table, names)
    shared["transform"] = _transform(options)
    p = options.p
    q = getattr(options, "q", None if p is None else 0)
    if options.cointegration_rank == "auto":
        shared["cointegration_rank"] = _tested_rank(report, y, p, shared)
    if p is not None and q is not None:
        return tv.fit(y, p, q, **shared)
    tops = (options.max_p if p is None else p, options.max_q if q is None else q)
    report.add("selection", options.criterion, f"Orders chosen by {options.criterion.upper()}.")
    return tv.select_order(
        y, *tops, min_p=p or 0, min_q=q or 0, criterion=options.criterion, **shared
    ).best


def fit(options: Namespace) -> None:
    _check_outputs(options)
    report = Report(options.json)
    result = _fitted(report, options) if options.factors is None else _fitted_factors(options)
    if options.save:
        with report.writing():
            result.model.save(options.save)
    if isinstance(result, tv.FactorFitResult):
        report.add_factor_fit(result)
        draw = result.plot_factors
    else:
        report.add_fit(result, "sandwich" if options.sandwich else "hessian")
        if options.diagnostics:
            report.add_diagnostics(result)
        if options.irf is not None:
            report.add_responses(result, options.irf)
        draw = result.plot_residuals
    if options.steps is not None:
        _add_forecast(report, options, result)
    elif options.plot:
        with report.writing():
            write_plot(options.plot, draw)
    report.show()


def auto(options: Namespace) -> None:
    """Each series is forecast from its own last observation."""
    _check_outputs(options)
    table = _read(options, options.files, options.columns)
    series = {
        name: x.loc[x.first_valid_index() : x.last_valid_index()] for name, x in table.items()
    }
    keys = ("period", "d", "seasonal_d", "max_p", "max_q", "criterion", "transform")
    result = tv.auto_fit(series, **{key: getattr(options, key) for key in keys})
    report = Report(options.json)
    report.add_table("models", "Models", result.to_frame().rename_axis("id"))
    if options.steps is not None:
        ahead = result.forecast(options.steps, estimation_error=options.estimation_error)
        forecast = ahead.to_frame(options.level)
        title = f"Forecast, with {100 * options.level:g}% intervals"
        report.add_table("forecast", title, forecast)
        if options.output:
            with report.writing():
                write_table(options.output, forecast)
    report.show()


def _forecast_by_network(options: Namespace, module: Any) -> None:
    metadata = module._metadata
    names, inputs, known = (
        metadata.get(key, []) for key in ("names", "exog_names", "future_names")
    )
    if len(inputs) + len(known) != module.hparams["past_inputs"] + module.hparams["future_inputs"]:
        raise ValueError(f"{options.model} has inputs without names; forecast from it in Python.")
    if known and options.future is None:
        rows = module.hparams["horizon"]
        raise ValueError(f"The model has inputs; give their next {rows} rows with --future FILE.")
    table = _read(options, options.files, [*names, *inputs, *known] if names else None)
    future = _read(options, options.future, known) if known else None
    report = Report(options.json)
    steps = None if isinstance(options.steps, Default) else options.steps
    forecast = module.forecast(table, steps, future=future)
    _show_forecast(report, options, forecast, table.drop(columns=[*inputs, *known]))
    report.show()


def forecast(options: Namespace) -> None:
    _check_outputs(options)
    model = open_model(options.model)
    if not isinstance(model, tv.VARMA | tv.FactorVARMA):
        _forecast_by_network(options, model)
        return
    if model.batch_shape:
        raise ValueError(f"{options.model} holds a batch of models; forecast from it in Python.")
    names = model.metadata.get("names")
    inputs = _input_names(model)
    if len(_all_of(inputs)) != model.exog_dim + model.regressor_dim:
        raise ValueError(f"{options.model} has inputs without names; forecast from it in Python.")
    table = _read(options, options.files, names and [*names, *_all_of(inputs)])
    report = Report(options.json)
    y = table.drop(columns=_all_of(inputs))
    forecaster = tv.analysis.Forecaster(model, y, **_inputs(table, inputs))
    _add_forecast(report, options, forecaster)
    report.show()
