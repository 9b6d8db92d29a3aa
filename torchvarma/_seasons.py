"""A model's two kinds of seasons: effects in its mean, and factors of its polynomials."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from torchvarma._checks import check_count

SeasonalSpec = int | Sequence[float] | Mapping[float, int]
Seasonal = int | dict[float, int]
"""One period, whose seasons each have an effect; or the number of harmonics of several periods."""

_LONGEST_FULL_PERIOD = 200
_HARMONICS = 10
"""Of a period too long for an effect in each season, or one that is no whole number."""


def _check_period(period: Any) -> float:
    if (
        isinstance(period, bool)
        or not isinstance(period, Real)
        or not 2 <= float(period) < math.inf
    ):
        raise ValueError(f"Each period of seasonal must be at least 2 rows, got {period!r}.")
    return int(float(period)) if float(period).is_integer() else float(period)


def check_seasonal(spec: Any) -> Seasonal:
    if isinstance(spec, str) or not (isinstance(spec, Mapping) or hasattr(spec, "__len__")):
        return check_count("seasonal (a period)", spec)
    harmonics = {}
    for given in spec:
        period = _check_period(given.item() if hasattr(given, "item") else given)
        most = int(period // 2)
        if isinstance(spec, Mapping):
            harmonics[period] = check_count(f"The harmonics of period {period}", spec[given], 1)
            if harmonics[period] > most:
                raise ValueError(
                    f"A period of {period} rows has {most} harmonics; {spec[given]} were asked for."
                )
        else:
            is_full = isinstance(period, int) and period <= _LONGEST_FULL_PERIOD
            harmonics[period] = most if is_full else min(most, _HARMONICS)
    return dict(sorted(harmonics.items())) or 0


class Wave(NamedTuple):
    period: float
    harmonic: int
    is_sine: bool

    def __str__(self) -> str:
        return f"{'sin' if self.is_sine else 'cos'} {self.harmonic}/{self.period:g}"


def waves(harmonics: Mapping[float, int]) -> list[Wave]:
    """A cosine and a sine for each frequency. One that two periods share goes to the shorter."""
    found = []
    frequencies = set()
    for period, count in harmonics.items():
        for harmonic in range(1, count + 1):
            frequency = round(harmonic / period, 12)
            if frequency not in frequencies:
                frequencies.add(frequency)
                found.append(Wave(period, harmonic, False))
                if frequency < 0.5:  # at one half, the sine is zero in every row
                    found.append(Wave(period, harmonic, True))
    return found


def effect_count(seasonal: Seasonal) -> int:
    """The columns of `seasonal_coef`."""
    return max(seasonal - 1, 0) if isinstance(seasonal, int) else len(waves(seasonal))


def effect_names(seasonal: Seasonal) -> list[str]:
    if isinstance(seasonal, int):
        return [f"season {number}" for number in range(1, seasonal)]
    return [str(wave) for wave in waves(seasonal)]


def shortest_period(seasonal: Seasonal) -> int:
    """The one that decides which clock the seasons follow."""
    return seasonal if isinstance(seasonal, int) else round(min(seasonal))


class SeasonalOrder(NamedTuple):
    """(P, D, Q, period). All are zero for a model that has no seasonal factor."""

    p: int = 0
    d: int = 0
    q: int = 0
    period: int = 0

    @classmethod
    def parse(cls, given: Any) -> "SeasonalOrder":
        if given is None:
            return cls()
        if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != 4:
            raise ValueError(f"seasonal_order must be (P, D, Q, period), got {given!r}.")
        labels = (f"{letter} of seasonal_order" for letter in ("P", "D", "Q", "The period"))
        order = cls(*map(check_count, labels, given))
        if not any(order[:3]):
            return cls()
        if order.period < 2:
            raise ValueError(
                f"The period of seasonal_order must be at least 2, got {order.period}. It is the "
                "number of rows in a cycle, such as 12 for months."
            )
        return order
