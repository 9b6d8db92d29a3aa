"""Posterior draws, and what follows from them."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvarma import functional as F
from torchvarma._checks import check_count, check_memory
from torchvarma.analysis._responses import Bands, Shock, bands, impulse_response
from torchvarma.estimation._problem.sample import Sample
from torchvarma.estimation._search.objective import to_device
from torchvarma.estimation._search.storing import blank_model, in_units, write_into
from torchvarma.functional._estimates import MixtureForecast
from torchvarma.models import VARMA

_NAMES = ("ar", "ma", "cov", "mean")


class Posterior:
    """Draws that are all stable and invertible, in the data's units.

    Attributes:
        ar: `(chain, draw, ..., p, m, m)`, where `...` is the data's batch.
        ma: `(chain, draw, ..., q, m, m)`.
        cov: `(chain, draw, ..., m, m)`.
        mean: `(chain, draw, ..., m)`.
        stats: The sampler's own record of each draw, such as `"lp"` and `"diverging"`.
    """

    def __init__(self, sample: Sample, density: Any, chains: Any) -> None:
        self._sample, self._problem = sample, density.problem
        leading = chains.theta.shape[:3]
        theta, reflections = (x.reshape(np.prod(leading), x.shape[-1]) for x in chains[:2])
        models = np.broadcast_to(np.arange(leading[2]), leading).ravel()
        parts = [to_device(self._problem, x) for x in density.coefficients(theta, reflections)]
        named, shape = in_units(self._problem, models, parts), (*leading[:2], *sample.batch)
        self.ar, self.ma, self.cov, self.mean = (
            named[key].reshape(*shape, *named[key].shape[1:]) for key in _NAMES
        )
        self.stats = {
            key: torch.from_numpy(np.ascontiguousarray(x)).reshape(shape)
            for key, x in chains.stats.items()
        }
        centre = density.averageable(theta, reflections).reshape(*leading, -1).mean((0, 1))
        self._centre = density.without_reflections().coefficients(
            centre, reflections[: len(centre), :0]
        )

    def __repr__(self) -> str:
        s, (chains, draws) = self._problem.structure, self.cov.shape[:2]
        return f"Posterior(dim={s.dim}, p={s.p}, q={s.q}, chains={chains}, draws={draws})"

    def _free(self) -> dict[str, Tensor]:
        s = self._problem.structure
        return {
            key: getattr(self, key)
            for key, has in zip(_NAMES, (s.p, s.q, True, s.mean), strict=True)
            if has
        }

    def _diagnose(self, name: str) -> dict[str, Tensor]:
        from torchvarma.estimation._bayes import mixing

        return {
            key: torch.from_numpy(getattr(mixing, name)(x.numpy(force=True))).to(x)
            for key, x in self._free().items()
        }

    @cached_property
    def r_hat(self) -> dict[str, Tensor]:
        """Rank-normalised split R-hat for each coefficient, by name; it should be near 1."""
        return self._diagnose("r_hat")

    @cached_property
    def ess(self) -> dict[str, Tensor]:
        """The bulk effective sample size for each coefficient, by name."""
        return self._diagnose("effective_size")

    def extrinsic_mean(self) -> VARMA:
        """The model at the raw weights' mean. It is stable; the mean of `ar` need not be."""
        like = self.cov
        model = blank_model(
            self._problem.structure,
            batch_shape=self._sample.batch,
            device=like.device,
            dtype=like.dtype,
        )
        write_into(model, self._problem, self._centre)
        model.metadata = self._sample.metadata()
        return model

    def irf(
        self, steps: int, *, kind: Shock = "plain", cumulative: bool = False, level: float = 0.95
    ) -> Bands:
        """The posterior median of `analysis.impulse_response`, with pointwise credible bands."""
        drawn = impulse_response(
            self.ar, self.ma, self.cov, steps, kind=kind, cumulative=cumulative
        ).flatten(0, 1)
        return bands(drawn.median(0).values, drawn, level)

    def forecast(self, steps: int, *, draws: int = 1000) -> F.Forecast:
        """The predictive distribution: a mixture of the forecasts of up to `draws` draws."""
        y, total = self._sample.y, self.cov.shape[0] * self.cov.shape[1]
        chosen = (
            torch.linspace(0, total - 1, min(check_count("draws", draws, 1), total), device="cpu")
            .round()
            .long()
        )
        size = y.values[..., 0, :].numel() * y.values.shape[-1] * check_count("steps", steps, 1)
        check_memory(
            f"A forecast of {steps} steps from {len(chosen)} draws", 4 * size * len(chosen)
        )
        shared = (None,) * (
            y.values.dim() - 2 - len(self._sample.batch)
        )  # a pooled model's sequences
        parts = []
        for some in chosen.split(max(1, 2_000_000 // y.values.numel())):
            ar, ma, cov, mean = (
                getattr(self, key).flatten(0, 1)[some][(slice(None), *shared)] for key in _NAMES
            )
            parts.append(F.forecast(y.values, ar, ma, cov, steps, mean=mean, lengths=y.lengths))
        mixed = F.Forecast(torch.cat([x.mean for x in parts]), torch.cat([x.cov for x in parts]))
        index = y.following(steps)
        return MixtureForecast.from_components(mixed, index=index, names=self._sample.names)

    def to_arviz(self) -> Any:
        """The draws and the sampler's record, as ArviZ holds them. Needs the extra `bayes`."""
        import arviz

        batch = [f"batch_{i}" for i in range(len(self._sample.batch))]
        square, names = ["equation", "series"], list(self._sample.names)
        dims = {
            "ar": ["ar_lag", *square],
            "ma": ["ma_lag", *square],
            "cov": square,
            "mean": ["series"],
        }
        coords: dict[str, Any] = {"equation": names, "series": names}
        coords |= {
            f"{key}_lag": list(range(1, getattr(self, key).shape[-3] + 1)) for key in ("ar", "ma")
        }
        groups = {
            "posterior": {key: x.numpy(force=True) for key, x in self._free().items()},
            "sample_stats": {key: x.numpy() for key, x in self.stats.items()},
        }
        labels = {"coords": coords, "dims": {key: [*batch, *axes] for key, axes in dims.items()}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)
