"""Forecasts, predictions and smoothing for any `System`, with or without differences."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._engines import Columns, System
from torchvarma._engines.observations import known_path
from torchvarma._padding import Lengths, check_lengths, check_lengths_after, fill_padding, take_rows
from torchvarma._runtime import no_autocast, widen
from torchvarma._systems.integration import Difference, Differences
from torchvarma._systems.noise import positive_product
from torchvarma.functional import _inference, _integrated
from torchvarma.functional._arguments import Process, as_process, require_finite
from torchvarma.functional._estimates import Forecast


class Undifferenced(NamedTuple):
    """Levels that a transform differenced before the model saw them."""

    levels: Tensor
    difference: Difference


def _definite_cov(system: System) -> Tensor:
    return system.cov if system.factor is None else positive_product(system.factor)


def _checked_levels(
    system: System, x: Tensor, lengths: Lengths
) -> tuple[Tensor, int | Tensor, Process]:
    """x with NaN for padding, its rows that count, and the process of its differences."""
    count = check_lengths_after(system.differences.degree, lengths, x)
    x = fill_padding(widen(x), count, torch.nan)
    require_finite("y", x, gaps=True)
    return x, count, as_process(system.ar, system.ma, _definite_cov(system), y=x)


def shifted(forecast: Forecast, shift: Tensor, dtype: torch.dtype) -> Forecast:
    mean = (forecast.mean + shift).to(dtype)
    return replace(forecast, mean=mean, cov=forecast.cov.to(dtype).expand(*mean.shape, -1))


def forecast(
    system: System,
    columns: Columns,
    y: Tensor,
    lengths: Lengths,
    steps: int,
    dtype: torch.dtype,
    *,
    source: Undifferenced | None = None,
) -> Forecast:
    """The law of the `steps` rows after y; or after the `source` whose differences y holds.

    `columns` cover y's rows and the steps.
    """
    rows = y.shape[-2] + steps
    path = known_path(system, columns, rows)
    path = y.new_zeros(rows, 1) if path is None else path
    ends = torch.as_tensor(check_lengths(lengths, y), device=y.device)
    if source is not None:
        if not system.differences.factors:
            path = widen(path) + system.mean.unsqueeze(-2)
        path = source.difference.undo(pad(path, (0, 0, 1, 0)))
        differences = Differences((source.difference, *system.differences.factors))
        system = replace(system, differences=differences)
        y = source.levels
        ends = ends + 1
        lengths = None if lengths is None else ends
    x = y - path[..., : y.shape[-2], :]
    if system.differences.factors:
        x, count, process = _checked_levels(system, x, lengths)
        with no_autocast(x.device):
            centred = _integrated.forecast(x, count, process, system.differences, steps)
    else:
        parts = (system.ar, system.ma, _definite_cov(system))
        centred = _inference.forecast(x, *parts, steps, mean=system.mean, lengths=lengths)
    ahead = ends[..., None, None] + torch.arange(steps, device=y.device)[:, None]
    return shifted(centred, take_rows(path, ahead), dtype)


def in_sample(
    system: System, columns: Columns, y: Tensor, lengths: Lengths, smooths: bool
) -> Forecast:
    """Each row's law, in the widest dtype, given the rows before it or, if it `smooths`, all."""
    y = widen(y)
    path = known_path(system, columns, y.shape[-2])
    path = y.new_zeros(()) if path is None else path
    if system.differences.factors:
        x, _, process = _checked_levels(system, y - path, lengths)
        in_levels = _integrated.smooth if smooths else _integrated.predict
        with no_autocast(x.device):
            return shifted(in_levels(x, process, system.differences), path, y.dtype)
    function = _inference.smooth if smooths else _inference.predict
    parts = (system.ar, system.ma, _definite_cov(system))
    return shifted(function(y - path, *parts, mean=system.mean, lengths=lengths), path, y.dtype)
