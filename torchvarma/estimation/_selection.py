"""Choosing the orders by an information criterion."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from torchvarma._checks import check_choice, check_count
from torchvarma._padding import Lengths
from torchvarma._progress import Progress
from torchvarma._seasons import SeasonalSpec
from torchvarma._warnings import ConvergenceWarning, InferenceWarning, warn
from torchvarma.data._table import Data
from torchvarma.data._transforms import TransformSpec
from torchvarma.estimation._problem.cost import warn_of_cost
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._problem.restrictions import Penalty
from torchvarma.estimation._results.result import FitResult
from torchvarma.estimation._search.estimate import Settings, estimate
from torchvarma.models._parameters import check_maps

if TYPE_CHECKING:
    import pandas as pd

CRITERIA = ("aic", "bic", "hqic")
Order = tuple[int, int]


@dataclass(frozen=True, eq=False)
class OrderSelection:
    """The chosen orders; it unpacks as `p, q`. For a batch they are tensors.

    Attributes:
        p: The best AR order.
        q: The best MA order.
        results: The fit of each (p, q) that the sample could carry.
    """

    p: int | Tensor
    q: int | Tensor
    results: dict[tuple[int, int], FitResult] = field(repr=False)

    def __iter__(self) -> Iterator[int | Tensor]:
        return iter((self.p, self.q))

    @property
    def best(self) -> FitResult:
        """The fit at the chosen orders."""
        if isinstance(self.p, Tensor) or isinstance(self.q, Tensor):
            raise ValueError("Each model of a batch has its own orders; look them up in .results.")
        return self.results[self.p, self.q]

    def to_frame(self) -> "pd.DataFrame":
        """The criteria of every fit, by (p, q) and then by any batch axes."""
        import pandas as pd

        columns = ("log_likelihood", *CRITERIA, "converged", "on_boundary")
        first = next(iter(self.results.values()))
        places = list(itertools.product(*map(range, first.model.batch_shape)))
        keys = [(*order, *place) for order in self.results for place in places]
        data = {
            name: torch.cat([getattr(fit, name).flatten() for fit in self.results.values()])
            .cpu()
            .numpy()
            for name in columns
        }
        return pd.DataFrame(
            data, pd.MultiIndex.from_tuples(keys, names=["p", "q", *[None] * len(places[0])])
        )


def _warn_of_skipped(results: dict[Order, FitResult], low: Order, high: Order) -> None:
    wanted = (high[0] - low[0] + 1) * (high[1] - low[1] + 1)
    if wanted == len(results):
        return
    orders = ((p, q) for p in range(low[0], high[0] + 1) for q in range(low[1], high[1] + 1))
    first = next(order for order in orders if order not in results)
    warn(
        f"{wanted - len(results)} of {wanted} orders were skipped, from (p, q) = {first}: "
        "the sample has too few rows for them, or they predict a column exactly. Lower max_p or "
        "max_q, or pass a penalty.",
        InferenceWarning,
    )


def _least(results: dict[Order, FitResult], scores: Tensor, criterion: str) -> Tensor:
    """Each model's place of the least score, among converged fits and the lowest order."""
    eligible = torch.stack([fit.converged for fit in results.values()])
    eligible[0] = True
    places = torch.where(eligible, scores, torch.inf).argmin(0)
    regardless = scores.argmin(0)
    if passed_over := sorted(set(regardless[places != regardless].tolist())):
        orders = ", ".join(str(list(results)[place]) for place in passed_over)
        warn(
            f"The fit at (p, q) = {orders} had the least {criterion} but did not converge, so it "
            "was not chosen. See its messages in .results, or pass a penalty.",
            ConvergenceWarning,
        )
    return places


def select_order(
    y: Data,
    max_p: int,
    max_q: int = 0,
    *,
    min_p: int = 0,
    min_q: int = 0,
    criterion: Literal["aic", "bic", "hqic"] = "bic",
    d: int = 0,
    seasonal_order: Sequence[int] | None = None,
    cointegration_rank: int | None = None,
    mean: bool = True,
    exog: Data = None,
    regressors: Data = None,
    covariance: Literal["full", "diagonal"] = "full",
    parametrization: Literal["pacf", "vq", "radial"] = "pacf",
    pooled: bool = False,
    lengths: Lengths = None,
    trend: int = 0,
    seasonal: SeasonalSpec = 0,
    transform: TransformSpec = None,
    penalty: float | Penalty | Literal["auto"] | None = None,
    progress: bool = True,
) -> OrderSelection:
    """Fit each order from (min_p, min_q) to (max_p, max_q), and choose the least criterion.

    An order is skipped unless the sample has twice the rows that it needs at the least; near that
    limit the likelihood is meaninglessly high. A fit that did not converge is not chosen. A warning
    names the skipped orders, and any unconverged one that would have won. The other arguments are
    those of `fit`. The criteria count every coefficient, even under a penalty.

    Examples:
        >>> y = F.simulate(0.7 * torch.eye(2)[None], None, torch.eye(2), 300)
        >>> tuple(tv.select_order(y, 3))
        (1, 0)
    """
    check_choice("criterion", criterion, CRITERIA)
    check_maps(parametrization, "cholesky", "free")
    sample = Sample.read(y, {"exog": exog, "regressors": regressors}, lengths, transform, pooled)
    settings = Settings(parametrization, progress=False, chooses_strength=isinstance(penalty, str))
    least_p = int(cointegration_rank is not None)
    low = (max(check_count("min_p", min_p), least_p), check_count("min_q", min_q))
    high = (check_count("max_p", max_p, low[0]), check_count("max_q", max_q, low[1]))
    structure_at = partial(
        sample.structure,
        mean=mean,
        covariance=covariance,
        trend=trend,
        seasonal=seasonal,
        d=d,
        seasonal_order=seasonal_order,
        cointegration_rank=cointegration_rank,
        penalty=penalty,
    )
    sample.warn_of_closed_days(structure_at(*low))
    results = {low: FitResult(estimate(sample, structure_at(*low), settings))}
    rows = results[low].nobs
    longest = sample.y.values.shape[-2]
    spans = (
        range(first, min(last, longest // 2) + 1) for first, last in zip(low, high, strict=True)
    )
    structures = [structure_at(p, q) for p, q in itertools.product(*spans)]
    others = [each for each in structures[1:] if 2 * each.rows_needed <= int(rows.max())]
    if others:
        warn_of_cost(f"Fitting {len(others)} orders", others, "Lower max_p or max_q.")
    scores = [getattr(results[low], criterion).nan_to_num(torch.inf)]
    with Progress("select_order", progress, len(others)) as bar:
        for structure in others:
            bar.step("p={}, q={}".format(*structure.orders))
            try:
                fit = FitResult(estimate(sample, structure, settings))
            except ValueError:
                continue  # the lowest order passed every check on the data, so this is too high
            results[structure.orders] = fit
            score = getattr(fit, criterion).nan_to_num(torch.inf)
            scores.append(torch.where(2 * structure.rows_needed <= rows, score, torch.inf))
    _warn_of_skipped(results, low, high)
    chosen = torch.tensor(list(results), device=rows.device)[
        _least(results, torch.stack(scores), criterion)
    ]
    if sample.batch:
        results[low]._estimate.warn()
        return OrderSelection(chosen[..., 0], chosen[..., 1], results)
    selection = OrderSelection(int(chosen[0]), int(chosen[1]), results)
    selection.best._estimate.warn()
    return selection
