"""Checks each model's data, and standardises it into a `Problem`. The data stays on its device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._terms import Rows
from torchvarma._terms.calendar import calendar_columns
from torchvarma.data._table import Table
from torchvarma.estimation._problem.cost import check_cost
from torchvarma.estimation._problem.differencing import Series
from torchvarma.estimation._problem.problem import Extent, Problem, TermModes
from torchvarma.estimation._problem.structure import Structure
from torchvarma.functional._likelihood import WHY_COMPLETE


class Screened(NamedTuple):
    problem: Problem
    faults: tuple[str, ...]
    """Why each model's data cannot be fitted, or "". Such data is replaced by zeros."""
    missing: np.ndarray
    """Each model's most missing cells in a sequence."""


def collinear_share(dtype: torch.dtype) -> float:
    """A column whose variance the earlier ones explain to within this share is redundant."""
    return 1e-13 if dtype == torch.float64 else 1e-6


def residual_shares(gram: Tensor) -> Tensor:
    """The share of each column's sum of squares that the columns before it leave unexplained."""
    total = gram.diagonal(dim1=-2, dim2=-1).clamp(min=torch.finfo(gram.dtype).tiny)
    shares = []
    for i in range(gram.shape[-1]):
        shares.append(gram[..., 0, 0] / total[..., i])
        pivot = torch.where(shares[-1] > collinear_share(gram.dtype), gram[..., 0, 0], torch.inf)
        gram = gram[..., 1:, 1:] - gram[..., 1:, :1] * gram[..., :1, 1:] / pivot[..., None, None]
    return torch.stack(shares, -1)


class _Screen:
    """Collects, on the device, the faults of each column of each model."""

    def __init__(self) -> None:
        self.flags: list[Tensor] = []
        self.texts: list[str] = []

    def add(self, bad: Tensor, text: str) -> None:
        self.flags.append(bad)
        self.texts.append(text)

    def first(self) -> Tensor:
        """For each model, the place of its first fault among all (fault, column); -1 for none."""
        flags = torch.cat(self.flags, -1)
        return torch.where(flags.any(-1), flags.to(torch.int8).argmax(-1), -1)

    def describe(self, place: int, labels: Sequence[str]) -> str:
        fault, column = divmod(place, len(labels))
        return "" if place < 0 else f"{labels[column]} {self.texts[fault]}"


def _check_columns(
    x: Tensor, seen: Tensor, inside: Tensor, dim: int, has_mean: bool, screen: _Screen
) -> Tensor:
    """Check each column of x (models, columns, rows) alone. Returns its largest size.

    The first `dim` columns are series, and the others inputs.
    """
    is_input = torch.arange(x.shape[1], device=x.device) >= dim
    screen.add((x.isinf() & inside).any(-1), "holds inf. Use NaN for a missing value.")
    screen.add(
        (~seen & inside).any(-1) & is_input,
        "holds NaN. Inputs must be complete: fill it, or drop those rows.",
    )
    screen.add(~seen.any(-1), "is all missing (NaN). Drop it.")
    low = torch.where(seen, x, torch.inf).amin(-1).nan_to_num(0, 0, 0)
    high = torch.where(seen, x, -torch.inf).amax(-1).nan_to_num(0, 0, 0)
    size = torch.maximum(-low, high)
    limits = torch.finfo(x.dtype)
    flat = high / 2 - low / 2 <= limits.eps * size
    screen.add(
        flat if has_mean else flat & (~is_input | (size == 0)),
        "is constant, so it has no variance to model. Drop it.",
    )
    largest = limits.max**0.45
    screen.add(
        (size > largest) | (size < 1 / largest), "is too large or small to square. Rescale it."
    )
    return size


def _standardise(
    x: Tensor, seen: Tensor, centred: bool, size: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """x with zeros where it is not seen; its centres; its scales."""
    count = seen.sum(-1).clamp(min=1)
    unit = torch.where(size > 0, size.log2().floor().exp2(), 1)  # exact, and keeps squares in range
    x = torch.where(seen, x, 0) / unit[..., None]
    center = x.sum(-1) / count * centred
    x = torch.where(seen, x - center[..., None], 0)
    scale = (x.square().sum(-1) / count).sqrt()
    scale = torch.where(scale > 0, scale, 1)
    return x / scale[..., None], center * unit, scale * unit


def standardised_series(
    y: Tensor, has_mean: bool, least: int, labels: Sequence[str]
) -> tuple[Tensor, Tensor, Tensor]:
    """One model's y (..., T, m) in standard units, with zeros for NaN; its centres; its scales.

    Raises:
        ValueError: For a column that cannot be modelled, or has fewer than `least` values.
    """
    x = y.reshape(1, -1, y.shape[-1]).mT.contiguous()
    seen = x.isfinite()
    screen = _Screen()
    is_few = (seen.sum(-1) < least) & seen.any(-1)
    screen.add(is_few, f"has too few values: these orders need {least}. Drop it, or lower them.")
    size = _check_columns(x, seen, torch.ones_like(seen), y.shape[-1], has_mean, screen)
    if fault := screen.describe(int(screen.first()), labels):
        raise ValueError(fault)
    x, center, scale = _standardise(x, seen, has_mean, size)
    return x.mT.reshape(y.shape).contiguous(), center[0], scale[0]


def _check_rank(x: Tensor, seen: Tensor, terms: Tensor, s: Structure, screen: _Screen) -> None:
    """Check for a column that the calendar, the inputs and the earlier columns determine."""
    complete = seen.all(1, keepdim=True)
    design = torch.cat([terms.mT, x[:, s.dim :], x[:, : s.dim]], 1) * complete
    shares = residual_shares(design @ design.mT)[:, terms.shape[-1] :].roll(s.dim, 1)
    screen.add(
        (shares <= collinear_share(x.dtype)) & (complete.sum(-1) > design.shape[1]),
        "is collinear: a linear combination of other columns, inputs or trend terms. Drop it.",
    )


def _term_modes(terms: Tensor, s: Structure, model: int) -> TermModes:
    """Diagonalise the terms' autocorrelation at lag one, whose eigenvalues are cosines.

    Where each model has terms of its own, those of this one stand for all.
    """
    steps = terms.shape[-2]
    if s.terms == s.mean:
        frequency = terms.new_full((s.terms,), math.acos(1 - 1 / steps))
        return TermModes(terms.new_ones(s.terms, s.terms), frequency)
    first = terms if terms.dim() == 2 else terms[model, 0]
    moments = torch.stack([first.mT @ first, first[1:].mT @ first[:-1]]).cpu().double() / steps
    sizes, vectors = torch.linalg.eigh(moments[0])
    whiten = vectors * sizes.clamp(min=1e-12).rsqrt()
    cosines, rotation = torch.linalg.eigh(whiten.mT @ (moments[1] + moments[1].mT) @ whiten / 2)
    return TermModes((whiten @ rotation).to(terms), cosines.clamp(-1, 1).acos().to(terms))


def _too_few_rows(rows: int, s: Structure) -> str:
    if rows >= s.rows_needed:
        return ""
    p, q = s.orders
    season = f", with seasonal_order={tuple(s.season)}," if s.season.period else ""
    lost = s.differences.degree
    if lost:
        return (
            f"y has too few rows for its differences: they use up {lost}, and then p={p} and "
            f"q={q}{season} need {s.rows_needed} more. Lower the orders, or take fewer differences."
        )
    return (
        f"y has too few rows: {rows}, where p={p} and q={q}{season} with {s.dim} series need "
        f"{s.rows_needed}. Lower the orders, or add a penalty."
    )


def _checked_lengths(s: Structure, y: Table, shape: tuple[int, int]) -> tuple[Tensor, np.ndarray]:
    """The sequences' lengths, on the device and on the host."""
    steps = y.values.shape[-2]
    if y.lengths is None:
        lengths = y.values.new_full(shape, steps, dtype=torch.long)
        known = np.full(shape, steps)
    else:
        lengths = y.lengths.reshape(shape).contiguous()
        known = lengths.numpy(force=True)
    if known.sum(1).max() < s.rows_needed:
        raise ValueError(_too_few_rows(int(known[0].sum()), s))
    check_cost(s, steps)
    if s.method == "conditional" and known.min() <= s.rows_given:
        raise ValueError(
            f'method="conditional" needs more than p={s.rows_given} rows in every sequence.'
        )
    return lengths, known


def _calendar_terms(
    s: Structure, series: Series, shape: tuple[int, int], like: Tensor
) -> tuple[Tensor, Tensor]:
    """The constant and the calendar's terms, scaled to at most 1; and their scales."""
    *batch, steps, _ = series.y.values.shape
    terms = calendar_columns(s.spec.terms, Rows.of(steps, like, series.clock))
    terms = torch.cat([terms.new_ones(*terms.shape[:-1], int(s.mean)), terms], -1)
    scale = terms.abs().flatten(0, -2).amax(0).clamp(min=1)
    terms = terms / scale
    if terms.dim() > 2:
        terms = terms.expand(*batch, steps, -1).reshape(*shape, *terms.shape[-2:])
    return terms, scale


def _standardised_levels(levels: Tensor, s: Structure, center: Tensor, scale: Tensor) -> Tensor:
    """For (models, sequences, K + T, m), whose differences were standardised by these."""
    drift = center[:, None, None].expand_as(levels)
    return (levels - s.differences.undo(drift)) / scale[:, None, None]


def build_problem(s: Structure, series: Series, pooled: bool, labels: Sequence[str]) -> Screened:
    """`labels` name the columns of y and then of its inputs, as the subject of a sentence."""
    y = series.y
    *batch, steps, m = y.values.shape
    shape = (1, math.prod(batch)) if pooled else (math.prod(batch), 1)
    lengths, known_lengths = _checked_lengths(s, y, shape)

    tables = [x for x in (series.exog, series.level_columns) if x is not None]
    x = torch.cat([y.values, *(each.values.expand(*batch, -1, -1) for each in tables)], -1)
    # With rows last, a column's sums do not depend on its place among the columns.
    x = x.reshape(shape[0], -1, x.shape[-1]).mT.contiguous()
    inside = (torch.arange(steps, device=x.device) < lengths[..., None]).reshape(shape[0], 1, -1)
    seen = x.isfinite() & inside
    screen = _Screen()
    size = _check_columns(x, seen, inside, s.dim, s.mean, screen)
    screen.add(
        seen.sum(-1) < s.rows_needed - (0 if s.diagonal or s.penalty else m - 1),
        "has too few observed rows for these orders. Lower them, or drop the column.",
    )
    absent = ~seen & inside
    if s.method != "exact":
        reason = f'has missing cells, which need method="exact". {WHY_COMPLETE[s.method]}'
        screen.add(absent.any(-1), reason + y.describe_skips())
    x, center, scale = _standardise(x, seen, s.mean, size)
    terms, term_scale = _calendar_terms(s, series, shape, x)
    _check_rank(x, seen, terms.expand(*shape, steps, -1).flatten(1, 2), s, screen)

    place = screen.first()
    bad = ((place >= 0) | (lengths.sum(1) < s.rows_needed))[:, None]
    x = torch.where(bad[..., None], 0, x.masked_fill(absent, torch.nan))
    center = torch.where(bad, 0, center)
    scale = torch.where(bad, 1, scale)
    widths = [m, s.exog_dim, s.spec.width("level")]
    values, exog, level_columns = x.mT.reshape(*shape, steps, -1).split(widths, -1)
    centers = center.split(widths, -1)
    scales = scale.split(widths, -1)
    is_estimated = s.lags.estimates_unit_roots
    if is_estimated:  # the first row is given, so its inputs move nothing
        exog = exog * (torch.arange(steps, device=x.device) > 0)[:, None]
    elif widths[2]:  # they have been differenced as y has, and so move its mean
        terms = torch.cat([terms.expand(*shape, steps, -1), level_columns], -1)
    levels = None
    if series.levels is not None:
        levels = series.levels.reshape(*shape, -1, m)
        levels = _standardised_levels(levels, s, centers[0], scales[0])
        levels = torch.where(bad[..., None, None], 0, levels)

    by_row = (values if levels is None else levels).isnan().sum(-1)
    in_runs = torch.nn.functional.pad(by_row, (0, s.p)).unfold(-1, s.p + 1, 1).sum(-1)
    facts = torch.stack([place, by_row.sum(-1).amax(1), in_runs.amax((1, 2))])
    places, known_missing, densest = facts.int().numpy(force=True)
    faults = tuple(
        _too_few_rows(rows, s) or screen.describe(at, labels)
        for rows, at in zip(known_lengths.sum(1).tolist(), places.tolist(), strict=True)
    )
    problem = Problem(
        structure=s,
        y=values.contiguous(),
        lengths=lengths,
        exog=exog.contiguous(),
        terms=terms,
        center=centers[0],
        scale=scales[0],
        exog_center=centers[1],
        exog_scale=scales[1],
        term_scale=term_scale,
        extent=Extent(int(known_lengths.min()), int(known_missing.max()), int(densest.max())),
        modes=_term_modes(terms, s, faults.index("") if "" in faults else 0),
        levels=levels,
        level_center=centers[2] if widths[2] else None,
        level_scale=scales[2] if widths[2] else None,
        level_columns=level_columns.contiguous() if widths[2] and is_estimated else None,
    )
    return Screened(problem.with_prior(), faults, known_missing)
