"""`auto_fit`: a seasonal ARIMA model for each of many series."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import torch

from torchvarma._checks import check_choice, check_count
from torchvarma._defaults import Default
from torchvarma._progress import Progress
from torchvarma._runtime import no_autocast
from torchvarma._warnings import ConvergenceWarning, warn
from torchvarma.data._panel import Columns, Member, read_panel
from torchvarma.estimation._auto.calendars import (
    own_period,
    spacing_of,
    usual_cycle,
    with_holidays_as_gaps,
)
from torchvarma.estimation._auto.candidates import Layout, Orders
from torchvarma.estimation._auto.differences import choose_differences
from torchvarma.estimation._auto.result import AutoFitResult
from torchvarma.estimation._auto.selection import Rules, observed_span, padded, select, structure_of
from torchvarma.estimation._auto.stepwise import CRITERIA
from torchvarma.estimation._problem.cost import check_cost

_NO_PERIOD = Default(1)
_SERIES_LOOKED_AT = 50


def _within_reach(largest: Orders, members: list[Member], period: int) -> Orders:
    """The limits, cut to a third of the longest series' rows or cycles, as each series' will be."""
    third = max(len(member.values) for member in members) // 3
    cycles = third // min(own_period(member, period) for member in members)
    return Orders(*map(min, largest, (third, cycles, third, cycles, 1)))


def _check_cost(layout: Layout, members: list[Member]) -> None:
    """Of the least seasonal model, if any series is long enough to be given one."""
    rows = max(len(member.values) for member in members)
    if layout.period > 1 and rows >= 2 * layout.period:
        check_cost(structure_of(layout, 0, 0, Orders(0, 0, 0, 1, 0)), rows)


def _warn_of_ignored_seasons(members: list[Member]) -> None:
    """Where no period was given, though the dates suggest one and the series show it."""
    sample = members[:: -(-len(members) // _SERIES_LOOKED_AT)]
    for member in sample:
        cycle = usual_cycle(spacing_of(member))
        if cycle is None or member.fault:
            continue
        frequency, period = cycle
        x, lengths = padded([observed_span(member.values).nan_to_num(torch.nan, 0, 0)])
        if choose_differences(x, lengths, own_period(member, period), 0, None)[1].any():
            warn(
                f"The series are {frequency} and seasonal, and no period was given, so the "
                f"forecasts have no seasons. Pass period={period} (--period {period}).",
                UserWarning,
            )
            return


def _warn_of_messages(result: AutoFitResult) -> None:
    has_message = torch.tensor([bool(message) for message in result.messages], device="cpu")
    for chosen, what, category in (
        (~result.converged, "failed or did not converge", ConvergenceWarning),
        (result.converged & has_message, "come with a note", UserWarning),
    ):
        if chosen.any():
            index = int(chosen.int().argmax())
            first = f"Series {result.ids.tolist()[index]!r}: {result.messages[index]}"
            if result.failed.all():
                raise ValueError(f"No series could be fitted. {first}")
            count = f"{int(chosen.sum())} of {len(result)}"
            warn(f"{count} fits {what}; see result.messages. {first}", category)


def auto_fit(
    y: Any,
    *,
    period: int = _NO_PERIOD,
    d: int | None = None,
    seasonal_d: int | None = None,
    max_p: int = 5,
    max_q: int = 5,
    max_seasonal_p: int = 2,
    max_seasonal_q: int = 2,
    criterion: Literal["aicc", "aic", "bic"] = "aicc",
    transform: Literal["log"] | None = None,
    lengths: Any = None,
    id_column: Hashable | Sequence[Hashable] | None = None,
    time_column: Hashable | None = None,
    value_column: Hashable | None = None,
    progress: bool = True,
) -> AutoFitResult:
    """Choose differences, orders and a constant for each series, and fit it by exact likelihood.

    Each series gets a model of its own, and the candidates of all series are fitted together in
    batches. No series changes another's result. One that cannot be fitted is flagged, with a
    `ConvergenceWarning`. A constant, or a straight line, is continued with intervals of no width.

    Args:
        y: A list or a dict of series of any lengths; a long table, with a row for each id and date;
            or a frame, array or tensor `(..., T, m)`, each of whose columns is a series. NaN, and a
            date that is skipped, is missing.
        period: The rows in a seasonal cycle, such as 12 for months; 1 for none. Where a series'
            dates skip closed days or hours, a week or a day counts its open ones alone.
        d: The differences. None chooses 0, 1 or 2 by the KPSS test.
        seasonal_d: The seasonal differences. None takes one where the seasons are strong.
        max_p: The most AR lags.
        max_q: The most MA lags.
        max_seasonal_p: The most seasonal AR lags.
        max_seasonal_q: The most seasonal MA lags.
        criterion: What the orders are to minimise.
        transform: `"log"` models the logarithms. Forecasts come back in the original units.
        lengths: For a padded tensor.
        id_column: In a long table, the column or columns that name a series. By default they are
            the columns of text, and any that is named as an id.
        time_column: By default the column of dates.
        value_column: By default the one other column of numbers, or that named y or value.
        progress: As for `fit`.

    Raises:
        ValueError: If no series can be fitted.

    Examples:
        >>> result = tv.auto_fit(tv.data.load_macro()[["realgdp", "unemp"]], period=4)
        >>> list(result.orders.columns), result.forecast(8).mean.shape
        (['p', 'd', 'q', 'P', 'D', 'Q', 'constant'], torch.Size([8, 2]))
    """
    check_choice("criterion", criterion, CRITERIA)
    check_choice("transform", transform, (None, "log"))
    is_seasonal = check_count("period (1 for no seasons)", period, 1) > 1
    if seasonal_d and not is_seasonal:
        raise ValueError(f"seasonal_d={seasonal_d} needs a period of at least 2, got {period}.")
    largest = Orders(
        p=check_count("max_p", max_p),
        seasonal_p=check_count("max_seasonal_p", max_seasonal_p) * is_seasonal,
        q=check_count("max_q", max_q),
        seasonal_q=check_count("max_seasonal_q", max_seasonal_q) * is_seasonal,
        constant=1,
    )
    panel = read_panel(y, lengths, Columns(id_column, time_column, value_column))
    panel = panel._replace(members=with_holidays_as_gaps(panel.members, period))
    rules = Rules(
        layout=Layout(_within_reach(largest, panel.members, period), int(period)),
        d=None if d is None else check_count("d", d),
        seasonal_d=None if seasonal_d is None else check_count("seasonal_d", seasonal_d),
        criterion=criterion,
        logs=transform == "log",
    )
    _check_cost(rules.layout, panel.members)
    if isinstance(period, Default):
        _warn_of_ignored_seasons(panel.members)
    with (
        Progress("auto_fit", progress) as bar,
        no_autocast(panel.members[0].values.device),
        torch.inference_mode(False),
        torch.no_grad(),
    ):
        result = AutoFitResult(panel, select(panel.members, rules, bar), rules)
    _warn_of_messages(result)
    return result
