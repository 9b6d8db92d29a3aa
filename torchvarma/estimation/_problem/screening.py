"""Checks each model's data, and standardises it into a `Problem`."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchvarma._checks import check_memory
from torchvarma.data._calendar import Clock
from torchvarma.data._table import Table
from torchvarma.estimation._problem.structure import Array, Problem, Structure
from torchvarma.functional._regression import calendar

_COLLINEAR = 1e-13
"""A column whose variance the earlier ones explain to within this share is redundant."""


def _moments(x: Array, seen: Array, centred: bool, size: Array) -> tuple[Array, Array, Array]:
    """x standardised, with zeros where not seen; its centres; its scales. `size` is max|x|."""
    count = np.maximum(seen.sum(1), 1)
    unit = np.exp2(np.frexp(size)[1] - 1.0)  # exact, and keeps the squares in range
    x = np.where(seen, x, 0.0) / unit[:, None]
    center = np.einsum("btm->bm", x) / count * centred
    x -= center[:, None] * seen
    scale = np.sqrt(np.einsum("btm,btm->bm", x, x) / count)
    scale = np.where(scale > 0, scale, 1.0)
    x /= scale[:, None]
    return x, center * unit, scale * unit


def residual_shares(gram: Array) -> Array:
    """The share of each column's sum of squares that the columns before it leave unexplained."""
    rest, total = gram.copy(), np.maximum(np.einsum("bii->bi", gram), 1e-300)
    shares = np.empty(total.shape)
    for i in range(gram.shape[-1]):
        shares[:, i] = rest[:, i, i] / total[:, i]
        pivot = np.where(shares[:, i] > _COLLINEAR, rest[:, i, i], np.inf)
        rest[:, i:, i:] -= rest[:, i:, i, None] * rest[:, None, i, i:] / pivot[:, None, None]
    return shares


class _Screen:
    """Collects the first fault of each model."""

    def __init__(self, models: int, labels: Sequence[str]) -> None:
        self.faults, self.labels = [""] * models, labels

    def columns(self, bad: Array, fault: str) -> None:
        for model, column in zip(*bad.nonzero(), strict=True):
            self.faults[model] = self.faults[model] or f"{self.labels[column]} {fault}"

    def values(self, x: Array, inside: Array, structure: Structure) -> tuple[Array, Array]:
        """Check each column alone. Returns the usable cells, and each column's largest size."""
        seen, is_input = np.isfinite(x), np.arange(x.shape[-1]) >= structure.dim
        if not seen.all():
            self.columns(np.isinf(x).any(1), "holds inf. Use NaN for a missing value.")
            gaps = (~seen & inside).any(1) & is_input
            self.columns(gaps, "holds NaN. Inputs must be complete: fill it, or drop those rows.")
            self.columns(~seen.any(1), "is all missing (NaN). Drop it.")
        by_column = np.ascontiguousarray(np.where(seen, x, np.nan).swapaxes(1, 2))
        low, high = (np.nan_to_num(f.reduce(by_column, 2)) for f in (np.fmin, np.fmax))
        size = np.maximum(-low, high)
        flat = high / 2 - low / 2 <= 2e-16 * size
        self.columns(
            flat & (structure.mean | ~is_input | (size == 0)),
            "is constant, so it has no variance to model. Drop it.",
        )
        self.columns(
            (size > 1e140) | (size < 1e-140), "is too large or small to square. Rescale it."
        )
        return seen, size

    def rank(self, x: Array, seen: Array, terms: Array, structure: Structure) -> None:
        """Check for a column that the calendar, the inputs and the earlier columns determine."""
        m, complete = structure.dim, seen.all(-1, keepdims=True)
        design = np.concatenate([terms, x[..., m:], x[..., :m]], -1)
        if not complete.all():
            design *= complete
        shares = np.roll(
            residual_shares(design.swapaxes(1, 2) @ design)[:, structure.terms :], m, 1
        )
        self.columns(
            (shares <= _COLLINEAR) & (complete.sum(1) > design.shape[-1]),
            "is collinear: a linear combination of other columns, inputs or trend terms. Drop it.",
        )


def build_problem(
    structure: Structure,
    y: Table,
    exog: Table | None,
    pooled: bool,
    labels: Sequence[str],
    clock: Clock | None,
) -> Problem:
    """`labels` name y's columns and then exog's, as the subject of a sentence."""
    *batch, steps, m = y.values.shape
    shape = (1, math.prod(batch)) if pooled else (math.prod(batch), 1)
    state = m * max(structure.p, structure.q)
    lengths = np.full(shape, steps) if y.lengths is None else y.lengths.cpu().numpy().reshape(shape)
    joined = (
        y.values if exog is None else torch.cat([y.values, exog.values.expand(*batch, -1, -1)], -1)
    )
    x: Array = joined.numpy(force=True).astype(np.float64, copy=False)
    x = x.reshape(shape[0], -1, x.shape[-1])
    inside = (np.arange(steps) < lengths[..., None]).reshape(shape[0], -1, 1)
    if y.lengths is not None:
        x = np.where(inside, x, np.nan)

    screen, rows = _Screen(shape[0], labels), lengths.sum(1)
    for model in (rows < structure.rows_needed).nonzero()[0]:
        screen.faults[model] = (
            f"y has too few rows: {rows[model]}, where p={structure.p} and "
            f"q={structure.q} with {m} "
            f"series need {structure.rows_needed}. Lower the orders, or add a penalty."
        )
    if all(screen.faults):
        raise ValueError(screen.faults[0])
    check_memory(
        f"A fit with p={structure.p} and q={structure.q}", 50 * state**2 + 12 * shape[0] * state**2
    )
    if structure.method == "conditional" and lengths.min() <= structure.p:
        raise ValueError(
            f'method="conditional" needs more than p={structure.p} rows in every sequence.'
        )

    seen, size = screen.values(x, inside, structure)
    screen.columns(
        seen.sum(1)
        < structure.rows_needed - (0 if structure.diagonal or structure.penalty else m - 1),
        "has too few observed rows for these orders. Lower them, or drop the column.",
    )
    if structure.method != "exact":
        screen.columns(
            (~seen & inside).any(1),
            f'has missing cells, which need method="exact".{y.describe_skips()}',
        )
    x, center, scale = _moments(x, seen, structure.mean, size)
    on_host = torch.zeros(0, device="cpu")
    terms = calendar(steps, structure.trend, structure.seasonal, on_host, clock).numpy()
    terms = np.concatenate([np.ones((*terms.shape[:-1], int(structure.mean))), terms], -1)
    term_scale = np.abs(terms).max(tuple(range(terms.ndim - 1)), initial=1)
    terms /= term_scale
    if terms.ndim > 2:
        terms = np.broadcast_to(terms, (*batch, *terms.shape[-2:])).reshape(*shape, steps, -1)
    each_row = np.broadcast_to(terms, (*shape, steps, structure.terms))
    screen.rank(x, seen, each_row.reshape(*x.shape[:2], structure.terms), structure)

    if not seen.all():
        x[~seen & inside] = np.nan
    bad = np.array([bool(fault) for fault in screen.faults])
    x[bad], center[bad], scale[bad] = 0.0, 0.0, 1.0
    x = x.reshape(*shape, steps, -1)
    return Problem(
        structure,
        np.ascontiguousarray(x[..., :m]),
        lengths.astype(np.int64),
        x[..., m:],
        terms,
        center[:, :m],
        scale[:, :m],
        center[:, m:],
        scale[:, m:],
        term_scale,
        tuple(screen.faults),
        y.values.device,
    )
