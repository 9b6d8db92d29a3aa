"""What a factor fit tells its user: each finding, with its cause and a next step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvarma._bijections.shrink import radius
from torchvarma._engines.latent import condition
from torchvarma._systems.idiosyncratic import as_lags, whiten, with_lags
from torchvarma.estimation._factors.problem import NOISE_FLOOR, FactorCoefficients, FactorProblem
from torchvarma.estimation._factors.search import FactorMaximum
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._search import messages
from torchvarma.estimation._search.local import NEAR_CIRCLE
from torchvarma.estimation._search.outliers import outliers_among
from torchvarma.estimation._search.regressions import subtract_lags

_NAMED = 5


def _listed(is_affected: Tensor, names: Sequence[str]) -> str:
    chosen = [repr(names[i]) for i in is_affected.nonzero().flatten().tolist()]
    more = f" and {len(chosen) - _NAMED} more" * (len(chosen) > _NAMED)
    return ", ".join(chosen[:_NAMED]) + more


def _convergence(maximum: FactorMaximum, max_iter: int) -> str:
    if maximum.converged:
        return ""
    advice = "The data may say too little about so many factors or lags: use fewer."
    if maximum.is_exhausted:
        return f"The fit did not converge in {max_iter} steps. Raise max_iter. {advice}"
    return f"The fit did not converge: it stalled where the likelihood is flat. {advice}"


def _boundary(problem: FactorProblem, at: FactorCoefficients, names: Sequence[str]) -> str:
    rows = max(problem.x.shape[-2], 100)

    def is_near(lags: Tensor, near: float) -> Tensor:
        return (1 - radius(lags)) * rows < near

    texts = []
    if problem.p and is_near(at.ar, NEAR_CIRCLE[0]):
        texts.append(
            "The factors' AR part ended on the boundary of the stable region, so the series may "
            "not be stationary: difference them, or set extreme rows to NaN."
        )
    if problem.q and is_near(-at.ma, NEAR_CIRCLE[1]):
        texts.append(messages.ON_BOUNDARY[1])
    if problem.noise_lags and (near := is_near(as_lags(at.noise_ar[0]), NEAR_CIRCLE[0])).any():
        texts.append(
            f"The noise of {_listed(near, names)} ended on the boundary of the stable region, so "
            "it may not be stationary: difference those series."
        )
    return " ".join(texts)


def _vanished_noise(at: FactorCoefficients, names: Sequence[str]) -> str:
    has_vanished = at.noise_variance[0] < 10 * NOISE_FLOOR
    if not has_vanished.any():
        return ""
    return (
        f"The noise variance of {_listed(has_vanished, names)} ran to zero, and is held at "
        f"{NOISE_FLOOR:g} of the series' variance. So a factor merely copies a series (a Heywood "
        "case). Use fewer factors, or drop series that repeat or add up others."
    )


def _outliers(problem: FactorProblem, at: FactorCoefficients, sample: Sample) -> str:
    """A cell's error is taken to be its own shock, plus its share of the factors' shocks."""
    data = problem.centred(at)
    factors = condition(at.system(), data).factor_moments()[0][0]
    taps = torch.nn.functional.pad(-at.noise_ar, (0, 0, 1, 0), value=1)
    own = whiten(data.x - factors @ at.loadings.mT, taps)
    errors = own + subtract_lags(factors, at.ar, range(1, problem.p + 1)) @ at.loadings.mT
    counted = with_lags(problem.weights, problem.noise_lags).amin(-2) > 0
    counted[:, : problem.p] = False
    worst = outliers_among(errors.reshape(1, *counted.shape), counted[None])
    return messages.describe_outliers(sample, sample.labels(), 0, 0, worst[0]) if worst else ""


def findings(
    problem: FactorProblem, maximum: FactorMaximum, sample: Sample, max_iter: int
) -> messages.Findings:
    at = maximum.at
    return messages.Findings(
        _convergence(maximum, max_iter),
        _boundary(problem, at, sample.names),
        _outliers(problem, at, sample),
        _vanished_noise(at, sample.names),
    )
