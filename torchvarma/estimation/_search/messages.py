"""What a fit tells its user: each finding, with its cause and a next step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchvarma._warnings import (
    ConvergenceWarning,
    InferenceWarning,
    OutlierWarning,
    StabilityWarning,
    warn,
)
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._search.outliers import Outliers

ON_BOUNDARY = (
    "The AR part ended on the boundary of the stable region, so the series may not be stationary: "
    "difference it, or add a trend.",
    "The MA part ended on the boundary of the invertible region: the series may be "
    "over-differenced, or the orders too high.",
)
STALLED = (
    "The fit did not converge: it stalled where the likelihood is flat, as when AR and MA factors "
    'nearly cancel, or a root is near the unit circle. Lower the orders, or pass penalty="auto".'
)
NO_LIKELIHOOD = (
    "The likelihood cannot be computed at any start: the series are too nearly collinear or "
    "deterministic. Drop or difference some columns."
)


def out_of_steps(max_iter: int) -> str:
    return (
        f"The fit did not converge in {max_iter} steps. Raise max_iter. If that is not enough, the "
        'data says too little about some coefficients: lower the orders, or pass penalty="auto".'
    )


def predicted_exactly(label: str) -> str:
    return (
        f"{label} is predicted exactly by the past and the other columns, so the likelihood has no "
        "maximum. Drop or difference it, or lower the orders."
    )


def never_together(first: str, second: str) -> str:
    return (
        f"The series {first!r} and {second!r} are never observed in the same row, so the data "
        "says little or nothing about how they are related. Check that their dates agree, or "
        "model each alone, as auto_fit does."
    )


def describe_outliers(
    sample: Sample, labels: Sequence[str], rows_given: int, model: int, found: Outliers
) -> str:
    """`rows_given` are the first rows of the transformed series, which differences use up."""
    axes = sample.y.axes
    places = []
    for sequence, modelled in found.cells:
        row = modelled + sample.transform.rows_lost + rows_given
        axis = axes[(sequence if sample.pooled else model) % len(axes)] if axes else None
        place = (
            str(axis.labels[[row]].astype(str)[0])
            if axis is not None and axis.is_dated
            else f"row {row}"
        )
        places.append(f"{place} of sequence {sequence}" if sample.pooled else place)
    more = f" and {found.total - len(places)} more" if found.total > len(places) else ""
    return (
        f"{labels[found.column]} has outliers, at {', '.join(places)}{more}. They make "
        f"its innovations' standard deviation {found.inflation:.1f} times as large. If they are "
        "not typical of the process, set them to NaN, which is missing."
    )


class Findings(NamedTuple):
    """For one model. Each is "" if there is nothing to say."""

    convergence: str
    boundary: str
    outliers: str
    inference: str
    """What the data cannot tell."""

    def __str__(self) -> str:
        return " ".join(filter(None, self))


_WARNINGS = (
    (ConvergenceWarning, "failed or did not converge"),
    (StabilityWarning, "ended on the boundary"),
    (OutlierWarning, "met outliers"),
    (InferenceWarning, "have series that share no row"),
)


def warn_of(
    findings: Sequence[Findings], batch: tuple[int, ...], holder: str = "result.messages"
) -> None:
    """One warning of each kind. For a batch it gives a count and the first case."""
    for texts, (category, what) in zip(zip(*findings, strict=True), _WARNINGS, strict=True):
        affected = [index for index, text in enumerate(texts) if text]
        if not affected:
            continue
        text = texts[affected[0]]
        if batch:
            where = tuple(map(int, np.unravel_index(affected[0], batch)))
            text = f"{len(affected)} of {len(texts)} fits {what}; see {holder}. At {where}: {text}"
        warn(text, category)
