"""Plots. Each returns its matplotlib axes, and draws on `axes` if given."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from torch import Tensor

from torchvarma import functional as F
from torchvarma._checks import check_count
from torchvarma._systems.doubling import companion
from torchvarma.analysis._responses import Bands
from torchvarma.analysis._summary import printable
from torchvarma.data._table import as_table
from torchvarma.functional._estimates import default_names, normal_quantile

Names = Sequence[str] | None

_MOST_PANELS = 150


def _grid(rows: int, columns: int, axes: Any, size: tuple[float, float], **shared: Any) -> Any:
    if axes is not None:
        if np.size(axes) != rows * columns:
            raise ValueError(f"This plot needs {rows} by {columns} axes, got {np.size(axes)}.")
        return np.reshape(axes, (rows, columns))
    if rows * columns > _MOST_PANELS:
        raise ValueError(
            f"{rows} by {columns} panels cannot be read; plot fewer series, or pass axes."
        )
    import matplotlib.pyplot as plt

    figsize = (size[0] * columns + 0.6, size[1] * rows + 0.6)
    return plt.subplots(
        rows, columns, squeeze=False, figsize=figsize, layout="constrained", **shared
    )[1]


def _title(ax: Any, text: str) -> None:
    ax.set_title(printable(text), fontsize=10, parse_math=False, usetex=False)  # names stay text


def _single(name: str, x: Tensor, dims: int) -> np.ndarray:
    if x.dim() != dims:
        raise ValueError(
            f"A plot shows one model, but {name} has shape {tuple(x.shape)}; index its batch."
        )
    return x.numpy(force=True)


def _positions(index: Any, start: int, count: int) -> Any:
    if hasattr(index, "to_timestamp") and hasattr(index, "year"):
        return index.to_timestamp()
    usable = (index is not None and np.asarray(index).dtype.kind in "iufM") or hasattr(
        index, "year"
    )
    return index if usable else np.arange(start, start + count)


def _tidy_dates(ax: Any, positions: Any) -> None:
    if hasattr(positions, "year"):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def columns_of(series: Sequence[str | int] | None, names: Sequence[str]) -> list[int]:
    """The positions of these series; of all, for None."""
    chosen = (
        range(len(names)) if series is None else [series] if isinstance(series, str) else series
    )
    for each in chosen:
        if each not in names and each not in range(len(names)):
            raise ValueError(f"There is no series {each!r}; the first are {', '.join(names[:8])}.")
    return [names.index(each) if isinstance(each, str) else each for each in chosen]


def plot_factors(mean: Tensor, std: Tensor, index: Any = None, *, axes: Any = None) -> Any:
    """Each factor over time, with a 95% band. Returns k axes."""
    centres = _single("the factors", mean, 2)
    halves = normal_quantile(0.95) * std.numpy(force=True)
    positions = _positions(index, 0, len(centres))
    axes = _grid(centres.shape[1], 1, axes, (7, 1.6), sharex=True)[:, 0]
    names = default_names(len(axes), "f")
    for ax, name, centre, half in zip(axes, names, centres.T, halves.T, strict=True):
        ax.axhline(0, color="0.6", lw=0.8)
        ax.fill_between(positions, centre - half, centre + half, alpha=0.25, linewidth=0)
        ax.plot(positions, centre, color="C0", lw=1)
        _title(ax, name)
        _tidy_dates(ax, positions)
    return axes


def plot_forecast(
    forecast: F.Forecast,
    y: Any = None,
    *,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    history: int | None = None,
    series: Sequence[str | int] | None = None,
    axes: Any = None,
) -> Any:
    """A fan chart for each series, after the last `history` rows of `y`. Returns their axes.

    `series` picks some of them, by name or by position.
    """
    mean = _single("the forecast", forecast.mean, 2)
    table = None
    steps, dim = mean.shape
    rows = 0
    if y is not None:
        table = as_table(y)
        if set(forecast.names or ()) & set(table.names or ()):
            table = table.select(forecast.names)
        rows = len(_single("y", table.values, 2))
    ahead = _positions(forecast.index, rows, steps)
    if table is not None:
        before = _positions(table.dates, 0, rows)
        if hasattr(before, "year") != hasattr(ahead, "year"):
            before = np.arange(rows)
            ahead = np.arange(rows, rows + steps)
        recent = slice(
            -check_count("history", max(40, 4 * steps) if history is None else history, 1), None
        )
    names = forecast.names or (table and table.names) or default_names(dim)
    chosen = columns_of(series, names)
    axes = _grid(len(chosen), 1, axes, (7, 2), sharex=True)[:, 0]
    for i, ax in zip(chosen, axes, strict=True):
        if table is not None:
            ax.plot(
                before[recent],
                table.values[recent, i].cpu(),
                ".-",
                color="0.2",
                lw=1,
                ms=2,
                label="data",
            )
        for rank, level in enumerate(sorted(levels, reverse=True)):
            lower, upper = (end[:, i].numpy(force=True) for end in forecast.interval(level))
            width = {"linewidth": 6 if steps == 1 else 0}
            ax.fill_between(
                ahead,
                lower,
                upper,
                color="C0",
                alpha=0.15 + 0.08 * rank,
                label=f"{100 * level:g}%",
                **width,
            )
        ax.plot(ahead, mean[:, i], ".-", color="C0", ms=3, label="forecast")
        _title(ax, names[i])
        _tidy_dates(ax, ahead)
    axes[0].legend(fontsize=8, ncols=len(levels) + 2, frameon=False)
    return axes


def plot_impulse_response(
    response: Tensor | Bands, *, names: Names = None, shocks: Names = None, axes: Any = None
) -> Any:
    """Row i, column j shows series i's response to shock j. Returns the grid of axes."""
    estimate = _single(
        "the response", response.estimate if isinstance(response, Bands) else response, 3
    )
    steps, dim, count = estimate.shape
    names = names or default_names(dim)
    shocks = shocks or (names if count == dim else default_names(count, "x"))
    axes = _grid(dim, count, axes, (2.8, 2), sharex=True)
    for (i, j), ax in np.ndenumerate(axes):
        if isinstance(response, Bands):
            lower, upper = (end[:, i, j].numpy(force=True) for end in response[1:])
            ax.fill_between(range(steps), lower, upper, color="C0", alpha=0.2, linewidth=0)
        ax.axhline(0, color="0.6", lw=0.8)
        ax.plot(estimate[:, i, j], color="C0")
        ax.locator_params(axis="x", integer=True)
        _title(ax, f"{shocks[j]} → {names[i]}")
    for ax in axes[-1]:
        ax.set_xlabel("steps after the shock")
    return axes


def plot_roots(ar: Tensor | None, ma: Tensor | None = None, *, axes: Any = None) -> Any:
    """The companion matrices' eigenvalues, and the unit circle. Returns one axes."""
    ax = _grid(1, 1, axes, (4, 4))[0, 0]
    angle = np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(angle), np.sin(angle), color="0.5", lw=1)
    for name, lags, sign, style in (("AR", ar, 1, "xC0"), ("MA", ma, -1, "oC1")):
        if lags is not None and len(_single(name.lower(), lags, 3)):
            roots = np.linalg.eigvals(companion(sign * lags.flatten(0, 1)).numpy(force=True))
            label = f"{name}, radius {np.abs(roots).max():.3f}"
            ax.plot(roots.real, roots.imag, style, fillstyle="none", label=label)
    ax.set(aspect="equal", xlabel="real part", ylabel="imaginary part", title="Inverse roots")
    ax.set_ylim(bottom=min(-1.35, ax.get_ylim()[0]))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=8, ncols=2, loc="lower center", frameon=False)
    return ax


def _stems(ax: Any, values: np.ndarray, bound: float) -> None:
    ax.axhspan(-bound, bound, color="C0", alpha=0.15, linewidth=0)
    ax.axhline(0, color="0.6", lw=0.8)
    lags = np.arange(1, len(values) + 1)
    ax.vlines(lags, 0, values, color="C0")
    ax.plot(lags, values, ".", color="C0")
    ax.locator_params(axis="x", integer=True)


def _autocorrelations(values: Tensor, lags: int | None) -> Tensor:
    rows = len(_single("y", values, 2))
    acov = F.sample_autocovariance(values, min(20, rows // 3) if lags is None else lags)
    scale = acov[0].diagonal().sqrt()
    return acov / scale / scale[:, None]


def plot_correlations(
    y: Any, lags: int | None = None, *, partial: bool = False, names: Names = None, axes: Any = None
) -> Any:
    """Sample correlations of series i with lags of series j, with 95% bounds for white noise.

    `partial` shows the partial autocorrelations, by symmetric roots. Returns the grid of axes.
    """
    table = as_table(y)
    values = _autocorrelations(table.values, lags)
    rows, dim = table.values.shape[-2:]
    values = F.partial_autocorrelation(values) if partial else values[1:]
    names = names or table.names or default_names(dim)
    axes = _grid(dim, dim, axes, (2.8, 2), sharex=True, sharey=True)
    for (i, j), ax in np.ndenumerate(axes):
        _stems(ax, values[:, i, j].numpy(force=True), normal_quantile(0.95) / rows**0.5)
        _title(ax, f"{names[i]}, lagged {names[j]}")
    for bottom, left in zip(axes[-1], axes[:, 0], strict=True):
        bottom.set_xlabel("lag")
        left.set_ylabel("partial correlation" if partial else "correlation")
    return axes


def plot_canonical_correlations(y: Any, lags: int | None = None, *, axes: Any = None) -> Any:
    """The singular values of the sample canonical PACF at each lag. Returns one axes.

    Beyond a VAR's order, their root sum of squares stays under the line 95% of the time.
    """
    from scipy.special import chdtri

    values = as_table(y).values
    ax = _grid(1, 1, axes, (6, 3))[0, 0]
    found = F.canonical_correlations(_autocorrelations(values, lags))
    for lag, each in enumerate(found, 1):
        ax.plot(
            [lag] * len(each),
            each.cpu(),
            ".",
            color="C0",
            label="canonical correlations" * (lag == 1),
        )
    sizes = [float(each.norm()) for each in found]
    ax.plot(range(1, len(found) + 1), sizes, "_", color="0.2", ms=10, label="root sum of squares")
    bound = (chdtri(len(found[0]) ** 2, 0.05) / len(values)) ** 0.5
    ax.axhline(bound, color="C3", ls="--", lw=1, label="95% bound")
    ax.set(xlabel="lag", ylim=(0, None), title="Canonical partial autocorrelations")
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize=8, frameon=False)
    return ax


def plot_residuals(
    residuals: Any, *, names: Names = None, index: Any = None, axes: Any = None
) -> Any:
    """Standardised residuals over time, against normal quantiles, and their autocorrelations.

    Returns m by 3 axes.
    """
    table = as_table(residuals, name="residuals")
    values = _single("residuals", table.values, 2)
    correlations = _autocorrelations(table.values, None)
    rows, dim = values.shape
    names = names or table.names or default_names(dim)
    positions = _positions(table.dates if index is None else index, 0, rows)
    axes = _grid(dim, 3, axes, (3.3, 2.2))
    for i, (path, quantiles, stems) in enumerate(axes):
        path.axhline(0, color="0.6", lw=0.8)
        path.plot(positions, values[:, i], ".-", lw=0.7, ms=1.5)
        _tidy_dates(path, positions)
        ordered = np.sort(values[~np.isnan(values[:, i]), i])
        normal = [NormalDist().inv_cdf((k + 0.5) / len(ordered)) for k in range(len(ordered))]
        quantiles.axline((0, 0), slope=1, color="0.6", lw=0.8)
        quantiles.plot(normal, ordered, ".", ms=3)
        _stems(
            stems,
            correlations[1:, i, i].numpy(force=True),
            normal_quantile(0.95) / len(ordered) ** 0.5,
        )
        for ax, what in zip(
            axes[i], ("residuals", "normal quantiles", "autocorrelation"), strict=True
        ):
            _title(ax, f"{names[i]}: {what}")
    return axes
