"""The form of the model that is to be fitted."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from torchvarma._seasons import Seasonal, SeasonalOrder
from torchvarma._systems.integration import Differences
from torchvarma._terms import Spec
from torchvarma._terms.calendar import SeasonalMeans
from torchvarma._terms.covariance import InnovationCovariance
from torchvarma._terms.lags import Autoregression
from torchvarma.estimation._problem.restrictions import Penalty, Subspace, without_last_lags

Array = np.ndarray

_with_prepared_columns = lru_cache(maxsize=256)(Spec.with_prepared_columns)


@dataclass(frozen=True)
class Structure:
    """A model's `Spec`, with the likelihood and the restrictions under which it is fitted.

    The properties say how `Coefficients` lays the model out.
    """

    spec: Spec
    method: str = "exact"
    max_radius: float = 1.0
    ar_space: Subspace | None = None
    ma_space: Subspace | None = None
    penalty: Penalty | None = None
    dummies: int = 0
    """Columns of the mean that a search has added, such as one for each row with a gap."""

    @cached_property
    def searched(self) -> Spec:
        """The model of a `Problem`'s data, which has been differenced."""
        return _with_prepared_columns(self.spec, self.terms - self.mean)

    @property
    def dim(self) -> int:
        return self.spec.dim

    @property
    def lags(self) -> Autoregression:
        return self.spec.lags

    @property
    def season(self) -> SeasonalOrder:
        return self.spec.season

    @property
    def orders(self) -> tuple[int, int]:
        """p and q as the user gave them, without the seasonal lags."""
        return self.spec.orders

    @property
    def p(self) -> int:
        """The matrices in `Coefficients.ar`: the ordinary lags, and then any seasonal ones."""
        return self.spec.orders[0] + self.spec.season.p

    @property
    def q(self) -> int:
        """The same for `ma`."""
        return self.spec.orders[1] + self.spec.season.q

    @cached_property
    def mean(self) -> bool:
        return self.spec.width("constant") > 0

    @cached_property
    def exog_dim(self) -> int:
        return self.spec.width("drive")

    @cached_property
    def diagonal(self) -> bool:
        return self.spec.term(InnovationCovariance).diagonal

    @property
    def seasonal(self) -> Seasonal:
        return self.spec.term(SeasonalMeans).seasonal

    @property
    def differences(self) -> Differences:
        """Those that are taken before the search."""
        return self.spec.differences

    @property
    def has_factors(self) -> bool:
        """Whether the lags must be multiplied out, or unpacked, for the likelihood."""
        return bool(self.season.p or self.season.q) or self.lags.estimates_unit_roots

    @property
    def delays(self) -> tuple[list[int], list[int]]:
        """How many rows back each matrix of `ar`, and of `ma`, reaches in its own factor."""
        period = self.season.period
        ar, ma = (
            [*range(1, order + 1), *(period * (lag + 1) for lag in range(seasonal))]
            for order, seasonal in zip(self.orders, (self.season.p, self.season.q), strict=True)
        )
        return ar, ma

    @property
    def degrees(self) -> tuple[int, int]:
        """The lags of the two polynomials, once their factors are multiplied."""
        return self.spec.form.p, self.spec.form.q

    @property
    def rows_given(self) -> int:
        """The first rows of the problem's data, which the likelihood does not count."""
        return self.degrees[0] if self.method == "conditional" else self.searched.rows_given

    @cached_property
    def calendar_terms(self) -> int:
        return self.spec.width("mean")

    @cached_property
    def inputs(self) -> int:
        """The last of the `linear` columns, which a search weighs together with the lags.

        They are those that drive the recursion, after any that an estimated difference acts on.
        """
        return self.exog_dim + self.spec.width("level") * self.lags.estimates_unit_roots

    @property
    def terms(self) -> int:
        """The first of the `linear` columns, which move the mean of the problem's data directly."""
        return self.linear - self.inputs

    @cached_property
    def linear(self) -> int:
        return self.spec.width("constant", "mean", "level", "drive") + self.dummies

    @property
    def ordinary_spaces(self) -> tuple[Subspace | None, Subspace | None]:
        """The user's own restrictions, which are on the ordinary lags of `ar` and of `ma`."""
        ar_space = None if self.lags.estimates_unit_roots else self.ar_space
        return without_last_lags(ar_space, self.season.p), without_last_lags(
            self.ma_space, self.season.q
        )

    @property
    def parts(self) -> tuple[tuple[int, int, Subspace | None], ...]:
        """The order, the sign that makes it stable, and the restriction of `ar` and of `ma`."""
        return (self.p, 1, self.ar_space), (self.q, -1, self.ma_space)

    @cached_property
    def active_lags(self) -> list[int]:
        """The matrices of `ar`, from 1, that may be nonzero."""
        used = (
            range(self.p)
            if self.ar_space is None
            else np.flatnonzero(self.ar_space.mask.any((1, 2)))
        )
        return [int(lag) + 1 for lag in used]

    @cached_property
    def active_delays(self) -> list[int]:
        """The lags, from 1, at which the multiplied `ar` may be nonzero."""
        ordinary = [lag for lag in self.active_lags if lag <= self.orders[0]]
        seasonal = self.delays[0][self.orders[0] :]
        return sorted({a + b for a in (0, *ordinary) for b in (0, *seasonal)} - {0})

    @property
    def is_restricted(self) -> bool:
        return self.ar_space is not None or self.ma_space is not None

    @property
    def allows_reflection(self) -> bool:
        """Whether reflecting an MA root in the circle keeps the likelihood and the form."""
        free = self.ma_space is None and self.max_radius == 1
        # Reflecting the outer of two factors changes the noise that the inner one has coloured.
        has_one_factor = self.season.q in (0, self.q)
        keeps_form = self.dim == 1 or (has_one_factor and not self.diagonal)
        return self.q > 0 and self.method == "exact" and free and keeps_form

    @property
    def lag_count(self) -> int:
        return sum(order * self.dim**2 if s is None else s.size for order, _, s in self.parts)

    def free_in_block(self, rows: list[int], columns: list[int]) -> int:
        """The dimension in which these entries of `ar` and `ma` can vary."""
        total = 0
        for order, _, space in self.parts:
            block = np.zeros((order, self.dim, self.dim), bool)
            block[np.ix_(range(order), rows, columns)] = True
            if space is None or space.basis is None:
                total += int((block if space is None else block & space.mask).sum())
            elif space.size:
                total += int(np.linalg.matrix_rank(space.basis[block.ravel()]))
        return total

    @property
    def parameter_count(self) -> int:
        m = self.dim
        return self.lag_count + m * self.linear + (m if self.diagonal else m * (m + 1) // 2)

    @property
    def rows_needed(self) -> int:
        """With fewer, some equation can be fitted without error."""
        reach = self.season.period * max(self.season.p, self.season.q) + 1
        if self.penalty is not None:
            return max(self.p + self.linear + 2, reach)
        lags = sum(
            order * self.dim if s is None else s.per_equation() for order, _, s in self.parts
        )
        return max(self.p + lags + self.linear + (1 if self.diagonal else self.dim), reach)
