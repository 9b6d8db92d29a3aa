"""A model with its terms multiplied out, which is all that an engine knows of it.

With B the lag operator, and with c, z and x the three kinds of `Columns`,

    w[t] = Delta(B) (y[t] - center - level_weights z[t])
    Phi(B) (w[t] - mean - mean_weights c[t]) = drive_weights x[t] + Theta(B) e[t],   e ~ N(0, cov)

where Phi is stable, Theta is invertible, and Delta holds the unit roots.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch
from torchvarma._runtime import is_eager
from torchvarma._systems.algebra import Program, Value
from torchvarma._systems.doubling import level_limit
from torchvarma._systems.integration import Differences


class Form(NamedTuple):
    """The sizes of a system, which are known before its values are."""

    dim: int
    p: int
    q: int
    difference_lags: tuple[int, ...]
    """The lag of each factor of Delta."""
    has_projector: bool
    """Whether Delta is I - U B for an estimated U. If not, it differences every series."""
    batch: tuple[int, ...]

    def rows_given(self, method: str) -> int:
        """The first rows of y, which the differences use up.

        A likelihood conditional on p rows of levels keeps the first change (I - U B) y[0]. That
        lacks y[-1], but it enters through the last lag alone, and that lag times U is zero.
        """
        return 0 if self.has_projector and method == "conditional" else sum(self.difference_lags)


def _form(shapes: tuple[torch.Size, ...], lags: tuple[int, ...], has_projector: bool) -> Form:
    ar, ma, mean, *matrices = shapes
    batch = broadcast_batch(ar[:-3], ma[:-3], mean[:-1], *[shape[:-2] for shape in matrices])
    return Form(ar[-1], ar[-3], ma[-3], lags, has_projector, batch)


_remembered_form = lru_cache(maxsize=256)(_form)


@dataclass(eq=False)
class System:
    """Each term of a model writes its part here. The values are tensors, or symbols of a tape."""

    ar: Value
    """(..., p, m, m): the lags of Phi."""
    ma: Value
    """(..., q, m, m): the lags of Theta."""
    cov: Value
    mean: Value
    """(..., m)."""
    factor: Value = None
    """cov's Cholesky factor, if cov was formed from that, and may have lost digits by it."""
    differences: Differences = field(default_factory=Differences)
    center: Value = None
    mean_weights: Value = None
    """(..., m, columns), like the next two."""
    level_weights: Value = None
    drive_weights: Value = None
    active_lags: Sequence[int] | None = None
    """The lags of `ar`, from 1, that may be nonzero. None stands for all."""

    @property
    def tensors(self) -> list[Tensor]:
        """ar, ma and mean; and then cov and the other matrices that it has."""
        tensors = [self.ar, self.ma, self.mean, self.cov]
        projector = self.differences.projector()
        for matrix in (self.mean_weights, self.level_weights, self.drive_weights, projector):
            if matrix is not None:
                tensors.append(matrix)
        return tensors

    @property
    def form(self) -> Form:
        shapes = tuple([tensor.shape for tensor in self.tensors])
        factors = self.differences.factors
        lags = tuple([factor.lag for factor in factors])
        has_projector = bool(factors) and factors[-1].projector is not None
        return (_remembered_form if is_eager() else _form)(shapes, lags, has_projector)

    @property
    def squarings(self) -> int:
        """How often a transition must be squared to show that it is stable as it is stored."""
        return level_limit(torch.promote_types(self.ar.dtype, self.ma.dtype))


class RecordedSystem(NamedTuple):
    """A system that has not been evaluated yet: a program, and the tensors that it takes.

    A module's maps and terms are some forty small torch operations, which cost several times what
    a small likelihood does. The CPU kernel replays the program instead, within its own autograd
    node. Any other engine calls `in_torch`.
    """

    form: Form
    program: Program
    """A hashable function from an `Algebra` and one model's `tensors` to its `System`."""
    tensors: Sequence[Tensor]
    """Each leads with the axes of `form.batch`."""
    in_torch: Callable[[], System]
