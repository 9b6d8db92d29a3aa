"""The window at the end of a table, from which a trained forecaster goes on."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import check_shape
from torchvarma._padding import take_rows
from torchvarma._runtime import moved_to
from torchvarma.data._alignment import aligned_inputs, future_inputs
from torchvarma.data._table import Table, as_table, is_labelled
from torchvarma.data._transforms import Transform
from torchvarma.data._windows import typical_spread
from torchvarma.functional._arguments import require_finite
from torchvarma.functional._estimates import default_names
from torchvarma.lightning._shared.forecast_parts import Sizes, Window
from torchvarma.lightning._shared.static import Coding, constant_columns, encode


class LastWindow(NamedTuple):
    window: Window
    """With the data's leading axes merged into one."""
    batch: tuple[int, ...]
    index: Any
    """The labels of the horizon's rows."""
    names: tuple[str, ...]


def _inputs_of(data: Any, inputs: Any, y: Table, sizes: Sizes, metadata: dict[str, Any]) -> Table:
    """The past inputs and then the future inputs, on y's rows."""
    count = sizes.past_inputs + sizes.future_inputs
    names = [*metadata.get("exog_names", ()), *metadata.get("future_names", ())]
    are_named = len(names) == count
    if inputs is None and not (are_named and is_labelled(data)):
        raise ValueError(
            f"The forecaster has {count} inputs; pass them over the rows of data, as inputs=."
        )
    if inputs is None:
        return as_table(data, name="data", names=names)
    table = aligned_inputs(inputs, y, names if are_named else None, "inputs")
    check_shape("inputs", table.values, T=None, inputs=count)
    return table


def _static_of(data: Any, static: Any, count: int, coding: Coding | None) -> Tensor:
    if static is None:
        names = [name for name, _ in coding or ()]
        first = data[0] if isinstance(data, list | tuple) else data
        if not (names and set(names) <= set(getattr(first, "columns", ()))):
            raise ValueError(
                "The forecaster has static attributes; pass a row for each sequence, as static=."
            )
        static = constant_columns(as_table(data, name="data", names=names))
    return encode(static, count, coding)[0]


def last_window(
    data: Any,
    inputs: Any,
    future: Any,
    static: Any,
    sizes: Sizes,
    metadata: dict[str, Any],
    device: torch.device,
) -> LastWindow:
    y = as_table(data, name="data", names=metadata.get("names"))
    check_shape("data", y.values, T=None, dim=sizes.dim)
    names = tuple(metadata.get("names") or y.names or default_names(sizes.dim))
    batch = tuple(y.values.shape[:-2])
    ends = torch.tensor(y.values.shape[-2]) if y.lengths is None else y.lengths.cpu()
    if ends.min() < sizes.context:
        raise ValueError(
            f"data has {ends.min()} rows, and the forecaster needs context={sizes.context}."
        )
    rows = (ends[..., None] + torch.arange(-sizes.context, 0)).unsqueeze(-1).to(y.values.device)

    def as_batch(values: Tensor) -> Tensor:
        return moved_to(values.expand(*batch, -1, -1).reshape(-1, *values.shape[-2:]), device)

    values = Transform.parse(metadata.get("transform"), names).take_logs(y, names)
    spread = typical_spread(
        values.nan_to_num(torch.nan, torch.nan, torch.nan), values.shape[-2], sizes.context
    )
    window = Window(as_batch(take_rows(values, rows)), spread=as_batch(spread.unsqueeze(-2))[:, 0])
    require_finite("The context", window.past, gaps=True)
    if window.past.isnan().all(1).any():
        name = names[int(window.past.isnan().all(1).any(0).int().argmax())]
        raise ValueError(
            f"{name!r} is missing in all of the last {sizes.context} rows. End the data earlier."
        )
    index = y.following(sizes.horizon)
    if sizes.past_inputs + sizes.future_inputs:
        given = as_batch(take_rows(_inputs_of(data, inputs, y, sizes, metadata).values, rows))
        require_finite("The inputs' context", given)
        past, known = given.split([sizes.past_inputs, sizes.future_inputs], -1)
        window = window._replace(x=past if sizes.past_inputs else None)
    if sizes.future_inputs:
        if future is None:
            raise ValueError(
                f"The forecaster has future inputs; pass their next {sizes.horizon} rows as future."
            )
        ahead = future_inputs(future, y, sizes.horizon, metadata.get("future_names"), "future")
        check_shape("future", ahead.values, horizon=sizes.horizon, inputs=sizes.future_inputs)
        require_finite("future", ahead.values)
        window = window._replace(known=torch.cat([known, as_batch(ahead.values).to(known)], 1))
        index = index if ahead.dates is None else ahead.dates
    if sizes.static_inputs or static is not None:
        attributes = _static_of(data, static, len(window.past), metadata.get("static"))
        window = window._replace(static=moved_to(attributes, device))
    return LastWindow(window, batch, index, names)
