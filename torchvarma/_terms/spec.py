"""The description of a model, and the one function that assembles it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from torchvarma._engines import Columns, Form, System
from torchvarma._seasons import SeasonalOrder
from torchvarma._systems.algebra import TorchAlgebra, Value, algebra_of
from torchvarma._systems.integration import Differences
from torchvarma._terms.base import Declared, Named, Role, Rows, Term
from torchvarma._terms.differences import Differencing
from torchvarma._terms.lags import Autoregression, MovingAverage
from torchvarma._terms.mean import PreparedColumns
from torchvarma._terms.seasonal_factors import SeasonalFactors

LINEAR_ROLES: tuple[Role, ...] = ("constant", "mean", "level", "drive")
"""The roles in which y's mean is linear, in the order in which a fit lays them out."""

_Kind = TypeVar("_Kind", bound=Term)


class Coefficient(NamedTuple):
    term: Term
    declared: Declared


class Spec:
    """What a model is: its number of series, and its terms. It is hashable, and never changes.

    Attributes:
        terms: One of each kind, in the order in which they are assembled. Most are absent.
        present: Those that the model has.
        coefficients: Those of all terms, present or not.
        free: Those of them that the model has.
        lags: The term that owns `ar`.
        orders: p and q, without the seasonal lags.
        differences: Those that are not estimated.
        form: The sizes of one assembled model.
    """

    def __init__(self, dim: int, terms: Sequence[Term]) -> None:
        self.dim = dim
        self.terms = tuple(terms)
        self.present = tuple(term for term in terms if term.is_present())
        self.coefficients = tuple(Coefficient(t, each) for t in terms for each in t.declared())
        self.names = frozenset(each.declared.name for each in self.coefficients)
        self.free = tuple(each for each in self.coefficients if each.declared.size)
        self.follows_time = any(term.follows_time for term in self.present)
        self.buffers = {
            name: size for term in self.present for name, size in term.buffers(dim).items()
        }
        self.has_columns = any(each.declared.role in Columns._fields for each in self.free)
        self.lags = self.term(Autoregression)
        self.orders = (self.lags.order, self.term(MovingAverage).order)
        self.season: SeasonalOrder = self.term(SeasonalFactors).season
        season = self.season
        self.differences = Differences.of(self.term(Differencing).order, season.d, season.period)
        is_estimated = self.lags.estimates_unit_roots
        self.form = Form(
            dim=dim,
            p=self.orders[0] + season.p * season.period,
            q=self.orders[1] + season.q * season.period,
            difference_lags=(1,)
            if is_estimated
            else tuple(x.lag for x in self.differences.factors),
            has_projector=is_estimated,
            batch=(),
        )
        self._hash = hash((dim, self.terms))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spec) and (self.dim, self.terms) == (other.dim, other.terms)

    def __repr__(self) -> str:
        return f"Spec({self.dim}, {self.present})"

    def term(self, kind: type[_Kind]) -> _Kind:
        """Its term of this kind."""
        return next((term for term in self.terms if isinstance(term, kind)), kind())

    def options(self) -> dict[str, Any]:
        """The arguments of `VARMA` that give this model, as plain values."""
        options: dict[str, Any] = {"dim": self.dim}
        for term in self.terms:
            options |= term.options()
        return options

    def width(self, *roles: Role) -> int:
        """The lags, or the columns, of the coefficients in these roles."""
        return sum(each.declared.size for each in self.free if each.declared.role in roles)

    @property
    def rows_given(self) -> int:
        """The first rows, which the differences use up."""
        return sum(self.form.difference_lags)

    def with_prepared_columns(self, count: int) -> "Spec":
        """The model as a fit sees it, once the data and the columns have been differenced.

        `count` columns then move the mean. Level columns are among them, unless they are still to
        pass through an estimated difference.
        """
        prepared = ("mean",) if self.lags.estimates_unit_roots else ("mean", "level")
        terms: list[Term] = []
        for term in self.terms:
            roles = [each.role for each in term.declared()]
            if isinstance(term, SeasonalFactors):
                terms.append(SeasonalFactors(term.season._replace(d=0)))
            elif not (isinstance(term, Differencing) or set(roles) & set(prepared)):
                terms.append(term)
            if "constant" in roles:
                terms.append(PreparedColumns(count))
        return spec_of(self.dim, tuple(terms))

    def named(self, ar: Value, ma: Value, cov: Value, linear: Value) -> Named:
        """The free coefficients by name, from the four arrays in which a fit lays them out.

        `ar` and `ma` stack the lags of their factors. `linear` (..., m, columns) has the weights of
        the `LINEAR_ROLES` side by side.
        """
        named = {"cov": cov} | self.named_weights(linear)
        for role, lags, order in zip(("ar", "ma"), (ar, ma), self.orders, strict=True):
            if order < lags.shape[-3]:
                named[f"seasonal_{role}"] = lags[..., order:, :, :]
                lags = lags[..., :order, :, :]
            named[role] = lags
        named["ar"] = self.lags.from_search(named["ar"])
        return named

    def named_weights(self, linear: Value) -> Named:
        named = {}
        first = 0
        for _, (name, role, size) in self.free:
            if role in LINEAR_ROLES:
                named[name] = (
                    linear[..., 0] if role == "constant" else linear[..., first : first + size]
                )
                first += size
        return named

    def with_absent(self, named: Named) -> Named:
        """Also with zeros for each coefficient that the model lacks."""
        cov = named["cov"]
        return named | {
            declared.name: cov.new_zeros(*cov.shape[:-2], *declared.shape(self.dim))
            for _, declared in self.coefficients
            if declared.name not in named
        }

    def columns(self, rows: Rows) -> Columns:
        """The known series that its terms weigh, over these rows."""
        by_role: dict[str, Tensor | None] = {}
        for role in Columns._fields:
            parts = [term.columns(rows) for term, each in self.free if each.role == role]
            if len(parts) > 1:
                by_role[role] = TorchAlgebra(parts[0]).join(parts)
            elif parts:
                by_role[role] = parts[0]
        return Columns(**by_role)


@lru_cache(maxsize=256)
def spec_of(dim: int, terms: tuple[Term, ...]) -> Spec:
    """A fit describes its model several times over, so equal specs are made once."""
    return Spec(dim, terms)


def assemble(spec: Spec, named: Named) -> System:
    """The system of a model with these coefficients, which may be tensors or symbols of a tape.

    It begins as white noise, and each term in turn writes its part.
    """
    cov = named["cov"]
    like = cov[0] if isinstance(cov, tuple) else cov  # a factor comes wrapped
    dim = spec.dim
    blanks = {"ar": (0, dim, dim), "ma": (0, dim, dim), "mean": (dim,)}
    ar, ma, mean = (
        named[name] if name in named else algebra_of(like).zeros(*shape)
        for name, shape in blanks.items()
    )
    system = System(ar, ma, None, mean)
    for term in spec.present:
        term.add_to(system, named)
    return system
