"""Posterior draws, and what follows from them."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvarma import functional as F
from torchvarma._checks import check_count, check_memory
from torchvarma._extras import needs_extra
from torchvarma._plain import StoredAsPlainData
from torchvarma._terms import Named
from torchvarma.analysis import Forecaster
from torchvarma.analysis._responses import Bands, Shock, bands, impulse_response
from torchvarma.data._table import Data
from torchvarma.estimation._problem import Coefficients
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._search.storing import blank_model, write_into
from torchvarma.estimation._search.units import in_units
from torchvarma.functional._estimates import (
    LogNormalForecast,
    MixtureForecast,
    join_forecasts,
)
from torchvarma.models import VARMA
from torchvarma.models._varma import in_levels

_AXES = {
    "ar": ["ar_lag", "equation", "series"],
    "ma": ["ma_lag", "equation", "series"],
    "cov": ["equation", "series"],
    "mean": ["series"],
    "exog_coef": ["equation", "input"],
    "trend_coef": ["equation", "degree"],
    "seasonal_coef": ["equation", "season"],
    "seasonal_ar": ["seasonal_ar_lag", "equation", "series"],
    "seasonal_ma": ["seasonal_ma_lag", "equation", "series"],
    "regressor_coef": ["equation", "regressor"],
}
"""The coefficients, in the order in which they are reported, with ArviZ's names for their axes."""


class Posterior(StoredAsPlainData):
    """Draws that are all stable and invertible, in the data's units.

    Attributes:
        ar: `(chain, draw, ..., p, m, m)`, where `...` is the data's batch.
        ma: `(chain, draw, ..., q, m, m)`.
        cov: `(chain, draw, ..., m, m)`.
        mean: `(chain, draw, ..., m)`.
        exog_coef: `(chain, draw, ..., m, inputs)`; likewise `trend_coef`, `seasonal_coef` and
            `regressor_coef`.
        seasonal_ar: `(chain, draw, ..., P, m, m)`; likewise `seasonal_ma`.
        stats: The sampler's own record of each draw, such as `"lp"` and `"diverging"`.
    """

    ar: Tensor
    ma: Tensor
    cov: Tensor
    mean: Tensor
    exog_coef: Tensor
    trend_coef: Tensor
    seasonal_coef: Tensor
    seasonal_ar: Tensor
    seasonal_ma: Tensor
    regressor_coef: Tensor

    def __init__(self, sample: Sample, density: Any, chains: Any) -> None:
        on_host = density.problem
        problem = on_host if sample.y.values.is_cpu else sample.problem(on_host.structure)
        self._sample = sample
        self._problem = problem
        leading = chains.theta.shape[:3]
        theta, reflections = (x.reshape(np.prod(leading), x.shape[-1]) for x in chains[:2])
        drawn = density.coefficients(theta, reflections)
        draws = Coefficients(*(x.to(problem.y).unflatten(0, (-1, len(problem))) for x in drawn))
        shape = (*leading[:2], *sample.batch)
        for name, values in in_units(problem, draws).items():
            setattr(self, name, values.reshape(*shape, *values.shape[2:]))
        self.stats = {
            key: torch.from_numpy(np.ascontiguousarray(x)).reshape(shape)
            for key, x in chains.stats.items()
        }
        centre = density.averageable(theta, reflections).reshape(*leading, -1).mean((0, 1))
        at = density.without_reflections().coefficients(centre, reflections[: len(centre), :0])
        self._centre = Coefficients(*(x.to(problem.y) for x in at))

    def __repr__(self) -> str:
        s = self._problem.structure
        chains, draws = self.cov.shape[:2]
        p, q = s.orders
        return f"Posterior(dim={s.dim}, p={p}, q={q}, chains={chains}, draws={draws})"

    def _free(self) -> Named:
        """The draws of the coefficients that the model has."""
        names = {declared.name for _, declared in self._problem.structure.spec.free}
        return {name: getattr(self, name) for name in _AXES if name in names}

    def _diagnose(self, name: str, if_fixed: float) -> dict[str, Tensor]:
        from torchvarma.estimation._bayes import mixing

        found = {key: getattr(mixing, name)(x.numpy(force=True)) for key, x in self._free().items()}
        for key, space in zip(("ar", "ma"), self._problem.structure.ordinary_spaces, strict=True):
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

    def extrinsic_mean(self) -> VARMA:
        """The model at the raw weights' mean. It is stable; the mean of `ar` need not be.

        Masked lags have no raw weights, so it is their own mean, shrunk if that is not stable.
        """
        model = blank_model(
            self._problem.structure,
            batch_shape=self._sample.batch,
            device=self.cov.device,
            dtype=self.cov.dtype,
        )
        write_into(model, self._problem, self._centre)
        model.metadata = self._sample.metadata()
        return model

    def irf(
        self, steps: int, *, kind: Shock = "plain", cumulative: bool = False, level: float = 0.95
    ) -> Bands:
        """The posterior median of `analysis.impulse_response`, with pointwise credible bands.

        With `d` or `seasonal_order`, these are the responses of the levels.
        """
        named = {name: getattr(self, name) for name in _AXES}
        drawn = impulse_response(
            *in_levels(self._problem.structure.spec, named),
            self.cov,
            steps,
            kind=kind,
            cumulative=cumulative,
            exog_coef=self.exog_coef,
        ).flatten(0, 1)
        return bands(drawn.median(0).values, drawn, level)

    def _some_draws(self, chosen: Tensor) -> Named:
        """These draws along the first axis, shaped to broadcast against the data."""
        shared = (None,) * (self._sample.y.values.dim() - 2 - len(self._sample.batch))
        return {name: x.flatten(0, 1)[chosen][:, *shared] for name, x in self._free().items()}

    def forecast(
        self,
        steps: int,
        *,
        draws: int = 1000,
        exog: Data = None,
        regressors: Data = None,
        original_units: bool = True,
    ) -> F.Forecast:
        """The predictive distribution: a mixture of the forecasts of up to `draws` draws.

        `exog`, `regressors` and `original_units` are as in `Forecaster.forecast`.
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
        past: dict[str, Data] = dict(self._sample.inputs)
        forecaster = Forecaster(self.extrinsic_mean(), y, **past)
        inputs = {"exog": exog, "regressors": regressors}
        each = join_forecasts(
            [
                forecaster._checked_forecast(
                    steps, inputs, original_units, None, self._some_draws(some)
                )
                for some in pieces
            ]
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
        names = list(self._sample.names)
        coords: dict[str, Any] = {"equation": names, "series": names}
        coords |= {
            f"{key}_lag": list(range(1, getattr(self, key).shape[-3] + 1))
            for key in ("ar", "ma", "seasonal_ar", "seasonal_ma")
            if key in ("ar", "ma") or key in self._free()
        }
        groups = {
            "posterior": {key: x.numpy(force=True) for key, x in self._free().items()},
            "sample_stats": {key: x.numpy() for key, x in self.stats.items()},
        }
        labels = {
            "coords": coords,
            "dims": {
                key: [*batch, *axes] for key, axes in _AXES.items() if key in groups["posterior"]
            },
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)
