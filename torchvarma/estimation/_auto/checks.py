"""What is settled about each series before any search: its faults, and whether it needs a model.

Series are the rows of (series, T), with NaN in their gaps and after their ends.
"""

import numpy as np
import torch
from torch import Tensor

from torchvarma._systems.integration import Differences
from torchvarma.estimation._auto.differences import by_season
from torchvarma.estimation._problem.differencing import constant_but_for, rounding_of_differences

Array = np.ndarray

_LEAST_ROWS = 3
"""A mean and a variance, with a degree of freedom to spare, need this many differences."""
_ROWS_TO_DROP_THE_MEAN = 10
_ROWS_TO_DROP_THE_DRIFT = 30


def faults_in_values(x: Tensor, logs: bool) -> list[str]:
    checks = [
        (x.isinf().any(1), "The series holds inf. Use NaN for a missing value."),
        (x.isnan().all(1), "The series is all missing (NaN). Drop it."),
        ((x <= 0).any(1) & logs, "The series has a value of 0 or less, which has no logarithm."),
    ]
    flags = torch.stack([flag for flag, _ in checks], 1).tolist()
    return [
        next((text for hit, (_, text) in zip(row, checks, strict=True) if hit), "") for row in flags
    ]


def flag_too_short(x: Tensor, differences: Array, period: int, faults: list[str]) -> None:
    lost = differences @ [1, period]
    seen = (~x.isnan()).sum(1).numpy(force=True)
    for i in np.flatnonzero(seen - lost < _LEAST_ROWS):
        faults[i] = faults[i] or (
            f"The series has too few rows: {seen[i]}, where the least model needs {_LEAST_ROWS}"
            + f", and {lost[i]} more for its differences" * bool(lost[i])
            + ". Drop it."
        )


def exact_constants(x: Tensor, differences: Array, period: int) -> Array:
    """The constant that each series' differences equal, to rounding; NaN where they vary.

    Across a gap the series must go on as that constant says.
    """
    constants = np.full(len(x), np.nan)
    for kind in np.unique(differences, axis=0):
        members = np.flatnonzero((differences == kind).all(1))
        levels = x[torch.from_numpy(members).to(x.device), :, None]
        operator = Differences.of(int(kind[0]), int(kind[1]), period)
        rounding = rounding_of_differences(levels, operator)
        changes = operator.apply(levels)[:, operator.degree :]
        is_flat, constant = constant_but_for(changes, rounding)
        # Less the constant's path, what the last difference is taken of no longer moves.
        rest = levels - operator.undo(constant.expand_as(levels))
        lag = operator.factors[-1].lag if operator.factors else 1
        inner = Differences(operator.factors[:-1])
        rest = inner.apply(rest)[:, inner.degree :, 0]
        by_place = by_season(rest, lag).mT
        goes_on = constant_but_for(by_place, rounding * levels.shape[1])[0]
        goes_on = (goes_on | by_place.isnan().all(1, keepdim=True)).all(2, keepdim=True)
        exact = torch.where(is_flat & goes_on, constant, torch.nan)
        constants[members] = exact.flatten().numpy(force=True)
    return constants


def seasonal_notes(x: Tensor, lengths: Tensor, seasonal_d: Array, period: int) -> list[str]:
    unseen = by_season(x, period).isnan().all(2).sum(1)
    notes = []
    for rows, never, differences in zip(lengths.tolist(), unseen.tolist(), seasonal_d, strict=True):
        if differences and never:
            notes.append(
                f"{never} of the {period} seasons are never observed, so their forecasts are NaN. "
                "If nothing happens in them, fill them with 0."
            )
        elif not differences and period > 1 and rows < 2 * period:
            notes.append(
                f"The seasons were left out: the series has {rows} rows, and two cycles of "
                f"{period} are needed to tell seasons from noise."
            )
        else:
            notes.append("")
    return notes


def constant_choices(x: Tensor, differences: Array) -> tuple[Array, Array]:
    """Which series must have a constant, and which may.

    A mean of zero is impossible for values of one sign, and a few rows cannot show it. A short
    series is differenced only if it trends plainly, so it keeps its drift. After two differences a
    constant would be a quadratic trend.
    """
    rows = (~x.isnan()).sum(1).numpy(force=True)
    has_both_signs = ((x > 0).any(1) & (x < 0).any(1)).numpy(force=True)
    total = differences.sum(1)
    keeps_mean = (total == 0) & ~(has_both_signs & (rows >= _ROWS_TO_DROP_THE_MEAN))
    keeps_drift = (differences == [1, 0]).all(1) & (rows < _ROWS_TO_DROP_THE_DRIFT)
    return keeps_mean | keeps_drift, total < 2
