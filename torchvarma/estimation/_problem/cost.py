"""Refuses a fit that would not fit in memory, and warns at once of one that would take long."""

from collections.abc import Sequence

from torchvarma._checks import check_memory
from torchvarma._warnings import warn
from torchvarma.estimation._problem.structure import Structure

_SLOW = 1e14
"""Operations: about half an hour on two cores."""
_OPERATIONS_FOR_A_CUBED_STATE = 2e4
"""A search takes some hundreds of steps, each with two Lyapunov solves of twenty doublings."""

HARMONICS = (
    "For a long period, put a few harmonics in the mean instead, as with fit(seasonal={{{0}: 10}}) "
    "or torchvarma fit --seasonal {0}.0."
)


def _operations(structure: Structure) -> float:
    """For the lags, and for factoring the mean's terms one column at a time."""
    state = structure.dim * max(structure.degrees)
    return _OPERATIONS_FOR_A_CUBED_STATE * (state**3 + structure.calendar_terms**3 / 5)


def warn_of_cost(request: str, structures: Sequence[Structure], advice: str) -> None:
    if sum(map(_operations, structures)) > _SLOW:
        warn(f"{request} may take hours. {advice}", UserWarning)


def check_cost(structure: Structure, rows: int) -> None:
    """For a fit to sequences of this many rows."""
    p, q = structure.degrees
    state = structure.dim * max(p, q)
    terms = structure.calendar_terms
    if terms > state:
        request = f"A fit with {terms} seasonal and trend terms"
        seasonal = structure.seasonal
        advice = HARMONICS.format(seasonal if isinstance(seasonal, int) else round(max(seasonal)))
    else:
        request = f"A fit with p={p} and q={q}"
        season = structure.season
        advice = HARMONICS.format(season.period) if season.p or season.q else "Use fewer lags."
    check_memory(request, 62 * state**2 + 12 * terms * (rows + terms), advice)
    warn_of_cost(request, [structure], advice)
