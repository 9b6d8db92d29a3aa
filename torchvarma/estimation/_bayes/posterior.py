"""Posterior draws, and what follows from them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvarma import functional as F
from torchvarma._checks import check_count, check_memory
from torchvarma._extras import needs_extra
from torchvarma.analysis import Forecaster
from torchvarma.analysis._responses import Bands, Shock, bands, impulse_response
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._problem.sample import Sample
from torchvarma.estimation._search.storing import blank_model, write_into
from torchvarma.estimation._search.units import in_units
from torchvarma.functional._estimates import (
    LogNormalForecast,
    MixtureForecast,
    join_forecasts,
)
from torchvarma.models import VARMA

_NAMES = ("ar", "ma", "cov", "mean")
_LINEAR_NAMES = ("exog_coef", "trend_coef", "seasonal_coef")


class Posterior:
    """Draws that are all stable and invertible, in the data's units.

    Attributes:
        ar: `(chain, draw, ..., p, m, m)`, where `...` is the data's batch.
        ma: `(chain, draw, ..., q, m, m)`.
        cov: `(chain, draw, ..., m, m)`.
        mean: `(chain, draw, ..., m)`.
        exog_coef: `(chain, draw, ..., m, inputs)`; likewise `trend_coef` and `seasonal_coef`.
        stats: The sampler's own record of each draw, such as `"lp"` and `"diverging"`.
    """

    def __init__(self, sample: Sample, density: Any, chains: Any) -> None:
        on_host = density.problem
        problem = on_host if sample.y.values.is_cpu else sample.problem(on_host.structure)
        self._sample = sample
        self._problem = problem
        leading = chains.theta.shape[:3]
        theta, reflections = (x.reshape(np.prod(leading), x.shape[-1]) for x in chains[:2])
        drawn = density.coefficients(theta, reflections)
        self._draws = Coefficients(
            *(x.to(problem.y).unflatten(0, (-1, len(problem))) for x in drawn)
        )
        shape = (*leading[:2], *sample.batch)
        named = {
            key: x.reshape(*shape, *x.shape[2:])
            for key, x in in_units(problem, self._draws).items()
        }
        self.ar, self.ma, self.cov, self.mean = (named[key] for key in _NAMES)
        self.exog_coef, self.trend_coef, self.seasonal_coef = (named[key] for key in _LINEAR_NAMES)
        self.stats = {
            key: torch.from_numpy(np.ascontiguousarray(x)).reshape(shape)
            for key, x in chains.stats.items()
        }
        centre = density.averageable(theta, reflections).reshape(*leading, -1).mean((0, 1))
        at = density.without_reflections().coefficients(centre, reflections[: len(centre), :0])
        self._centre = Coefficients(*(x.to(problem.y) for x in at))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "exog_coef" not in state:  # an older pickle
            state |= dict.fromkeys(_LINEAR_NAMES, state["cov"][..., :0])
            state["_centre"] = Coefficients(*map(torch.tensor, state["_centre"]))
        self.__dict__.update(state)

    def __repr__(self) -> str:
        s = self._problem.structure
        chains, draws = self.cov.shape[:2]
        return f"Posterior(dim={s.dim}, p={s.p}, q={s.q}, chains={chains}, draws={draws})"

    def _free(self) -> dict[str, Tensor]:
        keys = [
            key for key in _NAMES + _LINEAR_NAMES if key != "mean" or self._problem.structure.mean
        ]
        return {key: getattr(self, key) for key in keys if getattr(self, key).numel()}

    def _diagnose(self, name: str, if_fixed: float) -> dict[str, Tensor]:
        from torchvarma.estimation._bayes import mixing

        found = {key: getattr(mixing, name)(x.numpy(force=True)) for key, x in self._free().items()}
        for key, (_, _, space) in zip(("ar", "ma"), self._problem.structure.parts, strict=True):
            if space is not None:
                found[key] = np.where(space.mask, found[key], if_fixed)
        return {key: torch.from_numpy(x).to(self.cov) for key, x in found.items()}

    @cached_property
    def r_hat(self) -> dict[str, Tensor]:
        """Rank-normalised split R-hat for each coefficient, by name; it should be near 1."""
        return self._diagnose("r_hat", if_fixed=1.0)

    @cached_property
    def ess(self) -> dict[str, Tensor]:
        """The bulk effective sample size for each coefficient, by name."""
        return self._diagnose("effective_size", if_fixed=np.inf)

    def _model(self, problem: Problem, at: Coefficients, batch: tuple[int, ...]) -> VARMA:
        model = blank_model(
            problem.structure, batch_shape=batch, device=self.cov.device, dtype=self.cov.dtype
        )
        write_into(model, problem, at)
        model.metadata = self._sample.metadata()
        return model

    def extrinsic_mean(self) -> VARMA:
        """The model at the raw weights' mean. It is stable; the mean of `ar` need not be.

        Masked lags have no raw weights, so it is their own mean, shrunk if that is not stable.
        """
        return self._model(self._problem, self._centre, self._sample.batch)

    def irf(
        self, steps: int, *, kind: Shock = "plain", cumulative: bool = False, level: float = 0.95
    ) -> Bands:
        """The posterior median of `analysis.impulse_response`, with pointwise credible bands."""
        drawn = impulse_response(
            self.ar,
            self.ma,
            self.cov,
            steps,
            kind=kind,
            cumulative=cumulative,
            exog_coef=self.exog_coef,
        ).flatten(0, 1)
        return bands(drawn.median(0).values, drawn, level)

    def _plain_forecasts(self, some: Tensor, steps: int) -> F.Forecast:
        y = self._sample.y
        shared = (None,) * (
            y.values.dim() - 2 - len(self._sample.batch)
        )  # a pooled model's sequences
        ar, ma, cov, mean = (getattr(self, key).flatten(0, 1)[some][:, *shared] for key in _NAMES)
        found = F.forecast(y.values, ar, ma, cov, steps, mean=mean, lengths=y.lengths)
        return replace(found, index=y.following(steps))

    def _forecasts(self, some: Tensor, steps: int, exog: Any, original_units: bool) -> F.Forecast:
        """One for each of these draws, along the first axis."""
        sample = self._sample
        problem = self._problem
        if (
            problem.structure.linear == problem.structure.mean
            and set(sample.transform.kinds) == {"none"}
            and exog is None
        ):
            return self._plain_forecasts(some, steps)
        batch = (1,) * (sample.y.values.dim() - 2) if sample.pooled else sample.batch
        each = problem.take(torch.arange(len(problem), device=self.cov.device).tile(len(some)))
        at = Coefficients(*(x[some].flatten(0, 1) for x in self._draws))
        forecaster = Forecaster(
            self._model(each, at, (len(some), *batch)), sample.y, exog=sample.exog
        )
        return forecaster.forecast(steps, exog=exog, original_units=original_units)

    def forecast(
        self, steps: int, *, draws: int = 1000, exog: Any = None, original_units: bool = True
    ) -> F.Forecast:
        """The predictive distribution: a mixture of the forecasts of up to `draws` draws.

        `exog` and `original_units` are as in `Forecaster.forecast`.
        """
        y = self._sample.y
        total = self.cov.shape[0] * self.cov.shape[1]
        count = min(check_count("draws", draws, 1), total)
        chosen = torch.linspace(0, total - 1, count, device="cpu").round().long()
        size = y.values[..., 0, :].numel() * y.values.shape[-1] * check_count("steps", steps, 1)
        check_memory(
            f"A forecast of {steps} steps from {len(chosen)} draws", 4 * size * len(chosen)
        )
        pieces = chosen.split(max(1, 2_000_000 // y.values.numel()))
        each = join_forecasts(
            [self._forecasts(some, steps, exog, original_units) for some in pieces]
        )
        labels: dict[str, Any] = {"index": each.index, "names": self._sample.names}
        mixture = MixtureForecast.from_components(each, **labels)
        if not isinstance(each, LogNormalForecast):
            return mixture
        logs = MixtureForecast.from_components(each.normal, **labels)
        return LogNormalForecast(mixture.mean, mixture.cov, logs, each.logged, **labels)

    def to_arviz(self) -> Any:
        """The draws and the sampler's record, as ArviZ holds them. Needs the extra `bayes`."""
        with needs_extra("bayes", "to_arviz"):
            import arviz

        batch = [f"batch_{i}" for i in range(len(self._sample.batch))]
        square = ["equation", "series"]
        names = list(self._sample.names)
        dims = {
            "ar": ["ar_lag", *square],
            "ma": ["ma_lag", *square],
            "cov": square,
            "mean": ["series"],
            "exog_coef": ["equation", "input"],
            "trend_coef": ["equation", "degree"],
            "seasonal_coef": ["equation", "season"],
        }
        coords: dict[str, Any] = {"equation": names, "series": names}
        coords |= {
            f"{key}_lag": list(range(1, getattr(self, key).shape[-3] + 1)) for key in ("ar", "ma")
        }
        groups = {
            "posterior": {key: x.numpy(force=True) for key, x in self._free().items()},
            "sample_stats": {key: x.numpy() for key, x in self.stats.items()},
        }
        labels = {
            "coords": coords,
            "dims": {
                key: [*batch, *axes] for key, axes in dims.items() if key in groups["posterior"]
            },
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)
