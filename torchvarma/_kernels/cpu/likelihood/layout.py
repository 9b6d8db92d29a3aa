"""How the likelihood lays out its work in vector lanes, and in memory.

A *group* is the models that are evaluated together. Its series are cut into *tiles*.

- Many small models: a group is `WIDTH` models, one in each lane, and its one tile is all of time.
- Few models: a group is one model. Each lane of each tile holds one *stretch* of its series.
- Wide models: one lane, and BLAS fills the vector units instead. A tile is one stretch.
"""

from functools import lru_cache
from typing import NamedTuple

from torchvarma._kernels.cpu.assembler import Assembler, View
from torchvarma._kernels.cpu.doubling import Powers
from torchvarma._kernels.cpu.lanes import WIDTH

_WIDEST_IN_LANES = 12
"""Series. Past this, BLAS is quicker over time."""
_LARGEST_STATE_IN_LANES = 24
_LONGEST_IN_LANES = 2**15
"""Numbers in a series, up to which a group of whole series is worth its memory."""
_TILE = 2**14
"""Numbers in one series of a tile: few enough for the second cache."""


class Plan(NamedTuple):
    dim: int
    p: int
    q: int
    terms: int
    """Columns of the design that move the mean."""
    inputs: int
    """Columns of the design that enter the recursion."""
    exact: bool
    model_lanes: int
    series_lanes: int
    tiles: int
    length: int
    """Rows in a stretch."""

    @property
    def order(self) -> int:
        """Blocks in the state."""
        return max(self.p if self.exact else 0, self.q, 1)

    @property
    def delay(self) -> int:
        """Those of them that lie past the MA part's own. One is kept even without an MA part."""
        return self.order - max(self.q, 1)

    @property
    def given(self) -> int:
        """Rows on which the likelihood is conditional."""
        return 0 if self.exact else self.p

    @property
    def stretches(self) -> int:
        return 1 if self.model_lanes > 1 else self.tiles * self.series_lanes

    @property
    def height(self) -> int:
        """Rows in a block of coefficients."""
        return (self.p + self.q + 1) * self.dim + 1 + self.terms + self.inputs


@lru_cache(maxsize=256)
def make_plan(
    models: int, steps: int, dim: int, p: int, q: int, terms: int, inputs: int, exact: bool
) -> Plan:
    plan = Plan(dim, p, q, terms, inputs, exact, 1, WIDTH if dim <= _WIDEST_IN_LANES else 1, 1, 0)
    state = plan.order * dim
    rows = steps - plan.given
    numbers = rows * (dim + (terms + inputs) // 2)
    # Lanes cost the same whether they are filled or not, and a larger state suits BLAS better.
    if (
        plan.series_lanes > 1
        and models >= max(5, state // 2)
        and state <= _LARGEST_STATE_IN_LANES
        and numbers <= _LONGEST_IN_LANES
    ):
        plan = plan._replace(model_lanes=WIDTH)
    else:
        plan = plan._replace(tiles=-(-numbers // (_TILE if plan.series_lanes > 1 else 8 * _TILE)))
    # Writing a program takes milliseconds. With the length rounded up, by an eighth at most, series
    # of nearly the same length share one.
    length = max(-(-rows // plan.stretches), plan.order)
    unit = 1 << max(length.bit_length() - 4, 1)
    return plan._replace(length=-(-length // unit) * unit)


class Parts(NamedTuple):
    """The rows of one block of coefficients, or of gradients. Lags are columns of blocks."""

    whole: View
    ar: View
    ma: View
    cov: View
    mean: View
    terms: View
    """A row for each column, as for the inputs."""
    inputs: View

    @classmethod
    def of(cls, plan: Plan, block: View) -> "Parts":
        split = plan.p * plan.dim
        lags = split + plan.q * plan.dim
        linear = block[lags + plan.dim :]
        return cls(
            whole=block,
            ar=block[:split],
            ma=block[split:lags],
            cov=block[lags : lags + plan.dim],
            mean=linear[:1],
            terms=linear[1 : 1 + plan.terms],
            inputs=linear[1 + plan.terms :],
        )


class Group(NamedTuple):
    """The program's inputs and outputs, and what lasts from one stage to the next."""

    plan: Plan
    code: Assembler
    model: Parts
    source: View
    """The row of the data at which each model's series begins."""
    lengths: View
    target: View
    """The same as `source`, for the data's gradient."""
    data: View
    design: View
    deviance: View
    """-2 log L, so far."""
    gradient: Parts
    data_gradient: View
    counts: View
    """The rows that the likelihood counts."""
    cov: View
    """Made symmetric."""
    weight: View
    """W, its inverse."""
    ma_powers: Powers
    """Of the MA filter's transition over one row, without the `delay` blocks."""
    reach: View
    """The rows after which the filter has forgotten its state, in every lane."""
    leap: View
    """Its whole transition over a stretch."""
    surprise: View
    """g, as `order` rows."""
    taps: Parts
    """The model in the series' lanes, with W in place of cov."""

    @classmethod
    def lay_out(cls, plan: Plan) -> "Group":
        code = Assembler()
        m = plan.dim
        lanes = plan.model_lanes
        state = plan.order * m
        places = code.input(1, 3, 1, lanes)
        return cls(
            plan=plan,
            code=code,
            model=Parts.of(plan, code.input(0, plan.height, m, lanes)),
            source=places[:1],
            lengths=places[1:2],
            target=places[2:],
            design=code.input(6, 0, plan.terms + plan.inputs, 1),
            data=code.input(2, 0, m, 1),
            deviance=code.input(3, 1, 1, lanes),
            gradient=Parts.of(plan, code.input(4, plan.height, m, lanes)),
            data_gradient=code.input(5, 0, m, 1),
            counts=code.empty(1, 1, lanes, lasting=True),
            cov=code.empty(m, m, lanes, lasting=True),
            weight=code.empty(m, m, lanes, lasting=True),
            ma_powers=Powers.reserve(code, state - plan.delay * m, lanes, lasting=True),
            reach=code.empty(1, 1, lanes, lasting=True),
            leap=code.empty(state, state, lanes, lasting=True),
            surprise=code.empty(plan.order, m, lanes, lasting=True),
            taps=Parts.of(plan, code.empty(plan.height, m, plan.series_lanes, lasting=True)),
        )

    def new(self, rows: int, columns: int) -> View:
        """Zeros, in the models' lanes."""
        return self.code.new(rows, columns, self.plan.model_lanes)
