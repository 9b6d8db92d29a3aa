"""Checks each model's data, and standardises it into a `Problem`. The data stays on its device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._checks import check_memory
from torchvarma.data._calendar import Clock
from torchvarma.data._table import Table
from torchvarma.estimation._problem.problem import Extent, Problem, TermModes
from torchvarma.estimation._problem.structure import Structure
from torchvarma.functional._regression import calendar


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
    x: Tensor, seen: Tensor, inside: Tensor, s: Structure, screen: _Screen
) -> Tensor:
    """Check each column of x (models, columns, rows) alone. Returns its largest size."""
    is_input = torch.arange(x.shape[1], device=x.device) >= s.dim
    screen.add((x.isinf() & inside).any(-1), "holds inf. Use NaN for a missing value.")
    screen.add(
        (~seen & inside).any(-1) & is_input,
        "holds NaN. Inputs must be complete: fill it, or drop those rows.",
    )
    screen.add(~seen.any(-1), "is all missing (NaN). Drop it.")
    low = torch.where(seen, x, torch.inf).amin(-1).nan_to_num(0, 0, 0)
    high = torch.where(seen, x, -torch.inf).amax(-1).nan_to_num(0, 0, 0)
    size, limits = torch.maximum(-low, high), torch.finfo(x.dtype)
    flat = high / 2 - low / 2 <= limits.eps * size
    screen.add(
        flat if s.mean else flat & (~is_input | (size == 0)),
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


def _check_rank(x: Tensor, seen: Tensor, terms: Tensor, s: Structure, screen: _Screen) -> None:
    """Check for a column that the calendar, the inputs and the earlier columns determine."""
    complete = seen.all(1, keepdim=True)
    design = torch.cat([terms.mT, x[:, s.dim :], x[:, : s.dim]], 1) * complete
    shares = residual_shares(design @ design.mT)[:, s.terms :].roll(s.dim, 1)
    screen.add(
        (shares <= collinear_share(x.dtype)) & (complete.sum(-1) > design.shape[1]),
        "is collinear: a linear combination of other columns, inputs or trend terms. Drop it.",
    )


def _term_modes(terms: Tensor, s: Structure) -> TermModes:
    """Diagonalise the terms' autocorrelation at lag one, whose eigenvalues are cosines."""
    steps = terms.shape[-2]
    if s.terms == s.mean:
        frequency = terms.new_full((s.terms,), math.acos(1 - 1 / steps))
        return TermModes(terms.new_ones(s.terms, s.terms), frequency)
    first = terms.reshape(-1, steps, s.terms)[0]
    moments = torch.stack([first.mT @ first, first[1:].mT @ first[:-1]]).cpu().double() / steps
    sizes, vectors = torch.linalg.eigh(moments[0])
    whiten = vectors * sizes.clamp(min=1e-12).rsqrt()
    cosines, rotation = torch.linalg.eigh(whiten.mT @ (moments[1] + moments[1].mT) @ whiten / 2)
    return TermModes((whiten @ rotation).to(terms), cosines.clamp(-1, 1).acos().to(terms))


def _too_few_rows(rows: int, s: Structure) -> str:
    if rows >= s.rows_needed:
        return ""
    return (
        f"y has too few rows: {rows}, where p={s.p} and q={s.q} with {s.dim} series need "
        f"{s.rows_needed}. Lower the orders, or add a penalty."
    )


def build_problem(
    s: Structure,
    y: Table,
    exog: Table | None,
    pooled: bool,
    labels: Sequence[str],
    clock: Clock | None,
) -> Screened:
    """`labels` name y's columns and then exog's, as the subject of a sentence."""
    *batch, steps, m = y.values.shape
    shape = (1, math.prod(batch)) if pooled else (math.prod(batch), 1)
    if y.lengths is None:
        lengths = y.values.new_full(shape, steps, dtype=torch.long)
        known_lengths = np.full(shape, steps)
    else:
        lengths = y.lengths.reshape(shape).contiguous()
        known_lengths = lengths.numpy(force=True)
    faults = [_too_few_rows(rows, s) for rows in known_lengths.sum(1).tolist()]
    if all(faults):
        raise ValueError(faults[0])
    check_memory(f"A fit with p={s.p} and q={s.q}", 62 * (m * max(s.p, s.q)) ** 2)
    if s.method == "conditional" and known_lengths.min() <= s.p:
        raise ValueError(f'method="conditional" needs more than p={s.p} rows in every sequence.')

    x = y.values if exog is None else torch.cat([y.values, exog.values.expand(*batch, -1, -1)], -1)
    # With rows last, a column's sums do not depend on its place among the columns.
    x = x.reshape(shape[0], -1, x.shape[-1]).mT.contiguous()
    inside = (torch.arange(steps, device=x.device) < lengths[..., None]).reshape(shape[0], 1, -1)
    seen, screen = x.isfinite() & inside, _Screen()
    size = _check_columns(x, seen, inside, s, screen)
    screen.add(
        seen.sum(-1) < s.rows_needed - (0 if s.diagonal or s.penalty else m - 1),
        "has too few observed rows for these orders. Lower them, or drop the column.",
    )
    absent = ~seen & inside
    if s.method != "exact":
        screen.add(
            absent.any(-1), f'has missing cells, which need method="exact".{y.describe_skips()}'
        )
    x, center, scale = _standardise(x, seen, s.mean, size)

    terms = calendar(steps, s.trend, s.seasonal, x, clock)
    terms = torch.cat([terms.new_ones(*terms.shape[:-1], int(s.mean)), terms], -1)
    term_scale = terms.abs().flatten(0, -2).amax(0).clamp(min=1)
    terms = terms / term_scale
    if terms.dim() > 2:
        terms = terms.expand(*batch, steps, s.terms).reshape(*shape, steps, s.terms)
    _check_rank(x, seen, terms.expand(*shape, steps, s.terms).flatten(1, 2), s, screen)

    place = screen.first()
    bad = ((place >= 0) | (lengths.sum(1) < s.rows_needed))[:, None]
    by_row = (absent.sum(1) * ~bad).unflatten(-1, (-1, steps))
    in_runs = torch.nn.functional.pad(by_row, (0, s.p)).unfold(-1, s.p + 1, 1).sum(-1)
    facts = torch.stack([place, by_row.sum(-1).amax(1), in_runs.amax((1, 2))])
    places, known_missing, densest = facts.int().numpy(force=True)
    x = torch.where(bad[..., None], 0, x.masked_fill(absent, torch.nan)).mT.reshape(
        *shape, steps, -1
    )
    center, scale = torch.where(bad, 0, center), torch.where(bad, 1, scale)
    problem = Problem(
        structure=s,
        y=x[..., :m].contiguous(),
        lengths=lengths,
        exog=x[..., m:].contiguous(),
        terms=terms,
        center=center[:, :m],
        scale=scale[:, :m],
        exog_center=center[:, m:],
        exog_scale=scale[:, m:],
        term_scale=term_scale,
        extent=Extent(int(known_lengths.min()), int(known_missing.max()), int(densest.max())),
        modes=_term_modes(terms, s),
    )
    faults = [
        fault or screen.describe(at, labels)
        for fault, at in zip(faults, places.tolist(), strict=True)
    ]
    return Screened(problem.with_prior(), tuple(faults), known_missing)
