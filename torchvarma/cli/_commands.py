"""`torchvarma fit` and `torchvarma forecast`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torchvarma as tv
from torchvarma._checks import check_count, check_level
from torchvarma.cli._arguments import READER_OPTIONS, DefaultSteps
from torchvarma.cli._models import open_model
from torchvarma.cli._output import Report, write_forecast, write_plot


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
    taken = [
        Path(x).resolve()
        for x in (*options.files, options.future, getattr(options, "model", None))
        if x
    ]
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
    if options.plot and Path(options.plot).suffix.lower() not in (
        ".png",
        ".pdf",
        ".svg",
        ".jpg",
        ".jpeg",
    ):
        raise ValueError(f"--plot {options.plot} must end in .png, .pdf, .svg or .jpg.")


def _add_forecast(report: Report, options: Namespace, forecaster: tv.analysis.Forecaster) -> None:
    inputs, future = forecaster.model.metadata.get("exog_names"), None
    if forecaster.model.exog_dim:
        if options.future is None:
            raise ValueError(
                f"The model has inputs; give their next {options.steps} rows with --future FILE."
            )
        future = _read(options, options.future, inputs)
    _show_forecast(
        report, options, forecaster.forecast(options.steps, exog=future), forecaster._original
    )


def _show_forecast(report: Report, options: Namespace, forecast: tv.Forecast, past: Any) -> None:
    report.add_forecast(forecast, options.level)
    if options.output:
        write_forecast(options.output, forecast, options.level)
    if options.plot:
        write_plot(options.plot, lambda: tv.analysis.plot_forecast(forecast, past))


def fit(options: Namespace) -> None:
    _check_outputs(options)
    table = _read(options, options.files, options.columns and [*options.columns, *options.exog])
    for name in options.exog:
        if name not in table.columns:
            raise ValueError(
                f"There is no column {name!r} for --exog; "
                f"the columns are {', '.join(table.columns)}."
            )
    y, transform = table.drop(columns=options.exog), options.transform
    shared = {
        key: getattr(options, key)
        for key in ("mean", "covariance", "parametrization", "trend", "seasonal")
    }
    shared["exog"] = table[options.exog] if options.exog else None
    shared["transform"] = transform[0] if transform and len(transform) == 1 else transform
    p, q = options.p, getattr(options, "q", None if options.p is None else 0)
    report = Report(options.json)
    if p is None or q is None:
        tops = (options.max_p if p is None else p, options.max_q if q is None else q)
        result = tv.select_order(
            y, *tops, min_p=p or 0, min_q=q or 0, criterion=options.criterion, **shared
        ).best
        report.add("selection", options.criterion, f"Orders chosen by {options.criterion.upper()}.")
    else:
        result = tv.fit(y, p, q, **shared)
    if options.save:
        result.model.save(options.save)
    report.add_fit(result, "sandwich" if options.sandwich else "hessian")
    if options.diagnostics:
        report.add_diagnostics(result)
    if options.irf is not None:
        report.add_responses(result, options.irf)
    if options.steps is not None:
        _add_forecast(report, options, result)
    elif options.plot:
        write_plot(options.plot, result.plot_residuals)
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
    steps = None if isinstance(options.steps, DefaultSteps) else options.steps
    forecast = module.forecast(table, steps, future=future)
    _show_forecast(report, options, forecast, table.drop(columns=[*inputs, *known]))
    report.show()


def forecast(options: Namespace) -> None:
    _check_outputs(options)
    model = open_model(options.model)
    if not isinstance(model, tv.VARMA):
        _forecast_by_network(options, model)
        return
    if model.batch_shape:
        raise ValueError(f"{options.model} holds a batch of models; forecast from it in Python.")
    names, inputs = model.metadata.get("names"), model.metadata.get("exog_names", [])
    if model.exog_dim and not inputs:
        raise ValueError(f"{options.model} has inputs without names; forecast from it in Python.")
    table = _read(options, options.files, names and [*names, *inputs])
    report = Report(options.json)
    forecaster = tv.analysis.Forecaster(
        model, table.drop(columns=inputs), exog=table[inputs] if inputs else None
    )
    _add_forecast(report, options, forecaster)
    report.show()
