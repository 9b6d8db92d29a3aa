"""What `fit_factors` returns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchvarma import analysis
from torchvarma import functional as F
from torchvarma._systems.idiosyncratic import as_lags
from torchvarma.analysis import Forecaster
from torchvarma.analysis._plots import columns_of, plot_factors
from torchvarma.analysis._summary import Summary
from torchvarma.distributions import FactorPosterior
from torchvarma.estimation._factors.problem import FactorProblem
from torchvarma.estimation._factors.search import FactorMaximum
from torchvarma.estimation._problem.reading import Sample
from torchvarma.estimation._results.criteria import InformationCriteria
from torchvarma.estimation._search.messages import Findings
from torchvarma.functional._estimates import default_names
from torchvarma.models import FactorVARMA

if TYPE_CHECKING:
    import pandas as pd

_PLOTTED = 8

Chosen = Sequence[str | int] | None


class FactorFitResult(Forecaster, InformationCriteria):
    """A fitted factor model with its data. It forecasts, smooths and updates as `fit`'s does.

    Attributes:
        model: The stable `FactorVARMA`, in the data's units.
        log_likelihood: Of the transformed series, constants included.
        converged: Whether the search met its stopping rule.
        on_boundary: Whether a root ended at the edge of the region.
        iterations: Optimiser steps, over all starts.
        nobs: The rows in which anything is observed.
        num_parameters: Free parameters, less those that the normalisation fixes.
        messages: A list of one text: what went wrong, or "".
        names: Of the series.
    """

    def __init__(
        self,
        model: FactorVARMA,
        sample: Sample,
        problem: FactorProblem,
        maximum: FactorMaximum,
        findings: Findings,
    ) -> None:
        super().__init__(model, sample.y)
        with torch.no_grad():
            self.log_likelihood = model.log_prob(self._modelled).sum()
        device = self.log_likelihood.device
        self.converged = torch.tensor(maximum.converged, device=device)
        self.on_boundary = torch.tensor(bool(findings.boundary), device=device)
        self.iterations = torch.tensor(maximum.steps, device=device)
        self.nobs = torch.tensor(problem.rows, device=device)
        self.num_parameters = problem.parameter_count
        self.messages = [str(findings)]
        self._span = sample.span()

    def __repr__(self) -> str:
        model = self.model
        sizes = f"dim={model.dim}, factors={model.factors}, p={model.p}, q={model.q}"
        state = f"log_likelihood={self.log_likelihood:.3f}, converged={bool(self.converged)}"
        return f"FactorFitResult({sizes}, {state})"

    def _recorded_evidence(self) -> dict[str, list[float]]:
        raise ValueError("A factor model's forecast takes no estimation_error; leave it out.")

    @property
    def factors(self) -> FactorPosterior:
        """The smoothed factors: `.mean`, `.std`, joint draws, and `.to_frame()` with the dates."""
        with torch.no_grad():
            return replace(self.model.posterior(self._modelled), index=self._data.dates)

    @torch.no_grad()
    def _shares(self) -> Tensor:
        """(m, k): each factor's share of each series' variance. The factors' own is 1."""
        model = self.model
        shocks = model.noise_scale.square()[:, None, None]
        own = F.autocovariance(as_lags(model.noise_ar), None, shocks, 0)[:, 0, 0]
        common = model.loadings.square()
        return common / (common.sum(-1, keepdim=True) + own)

    @torch.no_grad()
    def to_frame(self) -> "pd.DataFrame":
        """For each series: its mean, its loadings, its noise, and the factors' share of it."""
        import pandas as pd

        model = self.model
        columns = {"mean": model.mean} if model._config()["mean"] else {}
        columns |= zip(default_names(model.factors, "loading f"), model.loadings.T, strict=True)
        columns["noise scale"] = model.noise_scale
        columns |= zip(default_names(model.noise_lags, "noise ar"), model.noise_ar, strict=True)
        columns["common share"] = self._shares().sum(-1)
        arrays = {name: x.numpy(force=True) for name, x in columns.items()}
        return pd.DataFrame(arrays, pd.Index(self.names, name="series"))

    def summary(self) -> Summary:
        """A report, as text that notebooks show as a table. It has no standard errors."""
        model = self.model
        order = f"VARMA({model.p}, {model.q})" if model.q else f"VAR({model.p})"
        noise = f"AR({model.noise_lags})" if model.noise_lags else "white"
        title = (
            f"{model.factors} {order} factor{'s' * (model.factors > 1)} of {model.dim} series "
            f"with {noise} noise, by exact maximum likelihood"
        )
        radii = [F.spectral_radius(x.detach()) if len(x) else 0 for x in (model.ar, -model.ma)]
        kinds = sorted(set(self._transform.kinds) - {"none"})
        facts = {"Transform": ", ".join(kinds)} if kinds else {}
        facts |= {
            "Rows": f"{int(self.nobs)}{self._span}",
            "Log-likelihood": f"{self.log_likelihood:.3f}",
            "AIC, BIC, HQIC": ", ".join(f"{x:.3f}" for x in (self.aic, self.bic, self.hqic)),
            "Parameters": str(self.num_parameters),
            "AR, MA radius": ", ".join(f"{x:.4f}" for x in radii),
            "Share of variance": ", ".join(f"{x:.3f}" for x in self._shares().mean(0).tolist()),
            "Converged": "yes" if self.converged else "no",
        }
        table = self.to_frame()
        rows = [[name, *(f"{x:#.4g}" for x in row)] for name, *row in table.itertuples()]
        notes = [
            "The factors are uncorrelated, have unit variance, and are ordered by their shares.",
            *filter(None, self.messages),
        ]
        return Summary._build(title, list(facts.items()), ["series", *table], rows, notes)

    def _chosen(self, series: Chosen) -> list[int]:
        return columns_of(self.names[:_PLOTTED] if series is None else series, self.names)

    def plot_factors(self, *, axes: Any = None) -> Any:
        """The smoothed factors over time, with 95% bands. Returns k axes."""
        factors = self.factors
        return plot_factors(factors.mean, factors.std, factors.index, axes=axes)

    def plot_forecast(self, steps: int, *, series: Chosen = None, **options: Any) -> Any:
        """`analysis.plot_forecast`, in the original units. By default, of the first 8 series."""
        chosen = self._chosen(series)
        return analysis.plot_forecast(
            self.forecast(steps), self._original, series=chosen, **options
        )

    def plot_residuals(self, *, series: Chosen = None, axes: Any = None) -> Any:
        """`analysis.plot_residuals` of the standardised residuals; by default, of the first 8."""
        chosen = self._chosen(series)
        names = [self.names[i] for i in chosen]
        residuals = self.residuals()[..., chosen]
        return analysis.plot_residuals(residuals, names=names, index=self._data.dates, axes=axes)

    def plot_roots(self, *, axes: Any = None) -> Any:
        """`analysis.plot_roots` of the factors."""
        return analysis.plot_roots(self.model.ar, self.model.ma, axes=axes)
