"""What `fit` returns."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchvarma import analysis
from torchvarma import functional as F
from torchvarma._checks import check_count, check_level, make_generator
from torchvarma._terms import Named
from torchvarma._warnings import InferenceWarning, warn
from torchvarma.analysis import Backtest, Bands, ChiSquareTest, Forecaster
from torchvarma.analysis._diagnostics import chi_square_test
from torchvarma.analysis._responses import Shock, bands
from torchvarma.analysis._summary import Summary
from torchvarma.data._table import Data, as_table
from torchvarma.estimation._results import report
from torchvarma.estimation._results.coefficients import CoefficientSet, coefficients_of
from torchvarma.estimation._results.criteria import InformationCriteria
from torchvarma.estimation._results.granger import granger_statistic
from torchvarma.estimation._results.uncertainty import (
    MA_ON_CIRCLE,
    Kind,
    Uncertainty,
)
from torchvarma.estimation._search.estimate import Estimate, estimate, evidence_record
from torchvarma.estimation._search.messages import warn_of
from torchvarma.functional._estimates import default_names
from torchvarma.models import ErrorCorrection
from torchvarma.models._estimation_error import EVIDENCE_KEY
from torchvarma.models._varma import in_levels

if TYPE_CHECKING:
    import pandas as pd


class FitResult(Forecaster, InformationCriteria):
    """A fitted model with its data. Tensors lead with the batch's axes, if there are any.

    Attributes:
        model: The stable, invertible `VARMA`, in the data's units.
        log_likelihood: Of the transformed series, constants included, without any penalty. With
            differences or unit roots, it is given the first rows, which they use up.
        converged: Whether each search met its stopping rule.
        on_boundary: Whether a root ended at the edge of the region.
        iterations: Optimiser steps, over all starts.
        nobs: The rows that the likelihood counts.
        num_parameters: Free parameters, the covariance's included.
        messages: For each model, in flat order, what went wrong, or "".
        names: Of the series.
    """

    def __init__(self, found: Estimate) -> None:
        self._estimate = found
        self.model = found.model
        self._uncertainties: dict[str, Uncertainty] = {}
        facts = [
            found.log_likelihood,
            found.converged,
            found.boundary.any(1),
            found.steps,
            found.usable,
        ]
        value, converged, on_boundary, steps, usable = self._per_model(np.stack(facts))
        self.log_likelihood = value
        self.converged = converged.bool()
        self.on_boundary = on_boundary.bool()
        self.iterations = steps.long()
        self.nobs = found.problem.rows.reshape(self.model.batch_shape)
        self.num_parameters = found.problem.structure.parameter_count
        self.messages = [found.message(i) for i in range(len(found.faults))]
        # Copies, so that the caller may reuse their arrays; a failed series is blanked.
        y = found.sample.y
        usable = usable.bool()
        keep = usable[..., None, None]
        inputs = {name: torch.where(keep, x.values, 0) for name, x in found.sample.inputs.items()}
        if y.lengths is not None:  # a failed series may be shorter than its differences
            least = self.model._spec.rows_given + found.sample.transform.rows_lost + 1
            y = y._replace(lengths=y.lengths.clamp(min=least))
        self._bind(y._replace(values=torch.where(keep, y.values, torch.nan)), inputs)
        self._usable = None if found.usable.all() else usable

    def _stored_fields(self) -> dict[str, Any]:
        """The standard errors are computed again when they are asked for."""
        return vars(self) | {"_uncertainties": {}}

    @property
    def penalty_strength(self) -> Tensor:
        """The strength of each model's penalty, as given or as `"auto"` chose it; 0 without one."""
        prior = self._estimate.problem.prior
        return (
            torch.zeros_like(self.log_likelihood)
            if prior is None
            else self._unflatten(prior.strength)
        )

    def _recorded_evidence(self) -> dict[str, list[float]]:
        """A fit knows its own sample, whatever the model's metadata says."""
        record = self.model.metadata.get(EVIDENCE_KEY)
        return record or evidence_record(self._estimate.problem, self._estimate.at)

    def _per_model(self, rows: np.ndarray) -> Tensor:
        """Rows of numbers for each model, moved to the model's device together."""
        tensor = torch.tensor(rows, dtype=self.model.exog_level.dtype, device="cpu")
        return tensor.reshape(-1, *self.model.batch_shape).to(self.model.exog_level.device)

    def _unflatten(self, x: Tensor, axis: int = 0) -> Tensor:
        return x.reshape((*x.shape[:axis], *self.model.batch_shape, *x.shape[axis + 1 :]))

    def __repr__(self) -> str:
        model = self.model
        if model.batch_shape:
            state = f"batch_shape={tuple(model.batch_shape)}, converged={int(self.converged.sum())}"
        else:
            state = f"log_likelihood={self.log_likelihood:.3f}, converged={bool(self.converged)}"
        return f"FitResult(dim={model.dim}, p={model.p}, q={model.q}, {state})"

    def error_correction(self) -> ErrorCorrection:
        """The loadings and the long-run relations. `stderr` has fields of the same names."""
        with torch.no_grad():
            found = self.model.error_correction()
        axes = len(self.model.batch_shape)
        return ErrorCorrection(*(self._blank_failed(x, x.dim() - axes) for x in found))

    def _uncertainty(self, kind: Kind, *, quiet: bool = False) -> Uncertainty:
        if kind not in self._uncertainties:
            self._uncertainties[kind] = Uncertainty(self._estimate, kind)
        reasons = [reason for reason in self._uncertainties[kind].reasons if reason]
        if reasons and not quiet:
            some = f" for {len(reasons)} of the models" if self.model.batch_shape else ""
            reason = next((x for x in reasons if x != MA_ON_CIRCLE), MA_ON_CIRCLE)
            warn(report.lacking_errors(reason, some), InferenceWarning)
        return self._uncertainties[kind]

    def standard_errors(self, kind: Kind = "hessian") -> CoefficientSet:
        """From the observed information and the delta method; computed once, when asked for.

        `"sandwich"` stays valid if the innovations are not normal, or their variance moves. With an
        MA root on the circle, those of the MA coefficients tied to it are NaN. With an AR root
        there, or a singular information matrix, all are. An `InferenceWarning` says which.
        """
        return self._uncertainty(kind).standard_errors()

    @property
    def stderr(self) -> CoefficientSet:
        """`standard_errors()`: `.ar`, `.ma`, `.cov`, `.mean`, `.exog_coef` and so on."""
        return self.standard_errors()

    def _rows(self, index: Any, kind: Kind, *, quiet: bool) -> tuple[int, list[Any]]:
        batch = self.model.batch_shape
        where = torch.arange(batch.numel(), device="cpu").reshape(batch)[
            () if index is None else index
        ]
        if where.dim():
            raise ValueError(
                f"index must pick one model from the batch {tuple(batch)}, got {index!r}."
            )
        slopes = self._uncertainty(kind, quiet=quiet).sensitivities
        place = () if index is None else index
        values = {key: x[place] for key, x in coefficients_of(self.model).items()}
        errors = {key: x[where].norm(dim=0) for key, x in slopes.items()}
        return int(where), report.coefficient_rows(self._estimate, values, errors)

    def to_frame(self, index: Any = None, *, kind: Kind = "hessian") -> "pd.DataFrame":
        """The coefficients of one model with their standard errors, by equation and term."""
        import pandas as pd

        columns = ["equation", "term", "estimate", "stderr", "z", "pvalue"]
        return pd.DataFrame(self._rows(index, kind, quiet=False)[1], columns=columns).set_index(
            columns[:2]
        )

    def summary(self, index: Any = None, *, kind: Kind = "hessian") -> Summary:
        """A report, as text that notebooks show as a table. In a batch, `index` picks a model."""
        if index is None and self.model.batch_shape:
            return report.overview(self._estimate)
        flat, rows = self._rows(index, kind, quiet=True)
        criteria = [float(x.flatten()[flat]) for x in (self.aic, self.bic, self.hqic)]
        return report.one_model(self._uncertainties[kind], flat, criteria, rows)

    def _responses(self, named: Named, steps: int, kind: Shock, cumulative: bool) -> Tensor:
        ar, ma = in_levels(self.model._spec, named)
        options: dict[str, Any] = {"cumulative": cumulative, "exog_coef": named["exog_coef"]}
        return analysis.impulse_response(ar, ma, named["cov"], steps, kind=kind, **options)

    def _shares(self, named: Named, steps: int) -> Tensor:
        return analysis.variance_decomposition(
            *in_levels(self.model._spec, named), named["cov"], steps
        )

    def irf(self, steps: int, *, kind: Shock = "plain", cumulative: bool = False) -> Tensor:
        """`analysis.impulse_response` of the fitted model: `(..., steps + 1, m, shocks)`.

        With differences or estimated unit roots, these are the responses of the levels.
        """
        named = coefficients_of(self.model)
        return self._blank_failed(self._responses(named, steps, kind, cumulative), 3)

    def fevd(self, steps: int) -> Tensor:
        """`analysis.variance_decomposition` of the fitted model: `(..., steps, m, m)`."""
        return self._blank_failed(self._shares(coefficients_of(self.model), steps), 3)

    def draw_coefficients(
        self, draws: int = 1000, *, seed: int | None = None, kind: Kind = "hessian"
    ) -> CoefficientSet:
        """From the estimates' normal law, cut to the stable, invertible region: `(draws, ...)`."""
        axes = 1 + len(self.model.batch_shape)
        found = self._draw(draws, seed, kind).items()
        return CoefficientSet._of(
            {key: self._where_defined(x, kind, x.dim() - axes) for key, x in found}
        )

    def _draw(self, draws: int, seed: int | None, kind: Kind) -> Named:
        found = self._uncertainty(kind).draw(check_count("draws", draws, 1), make_generator(seed))
        return {key: self._unflatten(x, 1) for key, x in found.items()}

    def _where_defined(self, x: Tensor, kind: Kind, event_dims: int) -> Tensor:
        defined = self._unflatten(self._uncertainties[kind].regular)
        return torch.where(defined[(..., *(None,) * event_dims)], x, torch.nan)

    def irf_bands(
        self,
        steps: int,
        *,
        kind: Shock = "plain",
        cumulative: bool = False,
        level: float = 0.95,
        draws: int = 1000,
        seed: int | None = None,
    ) -> Bands:
        """`irf` with pointwise bands from `draw_coefficients`."""
        check_level(level)
        drawn = self._responses(self._draw(draws, seed, "hessian"), steps, kind, cumulative)
        return bands(
            self.irf(steps, kind=kind, cumulative=cumulative),
            self._where_defined(drawn, "hessian", 3),
            level,
        )

    def fevd_bands(
        self, steps: int, *, level: float = 0.95, draws: int = 1000, seed: int | None = None
    ) -> Bands:
        """`fevd` with pointwise bands from `draw_coefficients`."""
        check_level(level)
        drawn = self._shares(self._draw(draws, seed, "hessian"), steps)
        return bands(self.fevd(steps), self._where_defined(drawn, "hessian", 3), level)

    @torch.no_grad()
    def _stationary(self) -> tuple[Tensor, Tensor, Tensor]:
        system = self.model._system()
        return system.ar, system.ma, self.model.cov

    def spectral_density(self, frequencies: Any) -> Tensor:
        """`functional.spectral_density` of the fitted model; of its differences, if it has any."""
        return self._blank_failed(F.spectral_density(*self._stationary(), frequencies), 3)

    def coherence(self, frequencies: Any) -> Tensor:
        """`functional.coherence` of the fitted model."""
        return self._blank_failed(F.coherence(*self._stationary(), frequencies), 3)

    def _residual_test(self, test: Any, **options: Any) -> ChiSquareTest:
        s = self._estimate.problem.structure
        residuals = self.residuals()
        residuals = residuals[..., s.differences.degree + s.rows_given :, :]
        if self._usable is None:
            return test(residuals, pooled=self._estimate.sample.pooled, **options)
        found = test(residuals[self._usable], **options)
        statistic = torch.full_like(self.log_likelihood, torch.nan).masked_scatter(
            self._usable, found.statistic
        )
        return chi_square_test(statistic, found.df)

    def test_whiteness(self, lags: int | None = None, *, adjusted: bool = True) -> ChiSquareTest:
        """The portmanteau test on the standardised residuals, by default up to lag p + q + 10.

        A seasonal model's default reaches two periods, if that is further and the sample allows it.
        """
        s = self._estimate.problem.structure
        if lags is None:
            lags = max(s.p + s.q + 10, min(2 * s.season.period, int(self.nobs.max()) // 3))
        # What is estimated at the rate T does not change the residuals' correlations.
        fitted = s.lag_count - s.lags.superconsistent_count(s.dim)
        return self._residual_test(
            analysis.portmanteau_test, lags=lags, fitted=fitted, adjusted=adjusted
        )

    def test_normality(self) -> ChiSquareTest:
        """The Jarque-Bera test on the standardised residuals."""
        return self._residual_test(analysis.normality_test)

    def test_granger(
        self, caused: Any, causing: Any = None, *, kind: Kind = "hessian"
    ) -> ChiSquareTest:
        """The Wald test that no lag of `causing`, in `ar` or `ma`, enters `caused`'s equations.

        Both are labels or positions, alone or in a list; a number is a label if a column has it.
        `causing` defaults to all other series.
        """
        slopes = self._uncertainty(kind).sensitivities
        structure = self._estimate.problem.structure
        statistic, df = granger_statistic(
            coefficients_of(self.model), slopes, structure, self.names, caused, causing
        )
        statistic = self._unflatten(statistic).to(self.log_likelihood)
        return chi_square_test(self._where_defined(statistic, kind, 0), df)

    def backtest(
        self, steps: int = 1, *, start: int | None = None, stride: int = 1, refit: bool = True
    ) -> Backtest:
        """Forecast from origins `start`, `start + stride`, ..., in batches that fit memory.

        With `refit`, each origin gets a model fitted to the rows before it alone; without, the
        coefficients have seen the future. An origin is a number of rows; the default start is half.
        """
        found = self._estimate
        if not refit:
            return super().backtest(steps, start=start, stride=stride)
        if found.sample.pooled or found.problem.structure.method == "whittle":
            raise ValueError(
                "A pooled or Whittle fit cannot be refitted at each origin; pass refit=False."
            )
        parts = []
        findings = []
        inputs = {name: x for name, x in self._original_inputs.items() if x is not None}
        for some in self._origins(steps, start, stride):
            values = self._original.values.expand(len(some), *self._original.values.shape)
            past = as_table(values, some)._replace(
                names=self._original.names, axes=self._original.axes
            )
            sample = found.sample._replace(y=past, inputs=inputs)
            refitted = estimate(sample, found.problem.structure, found.settings)
            findings += refitted.findings()
            blanking = copy.copy(self)
            blanking._usable = torch.tensor(refitted.usable, device=values.device).reshape(
                values.shape[:-2]
            )
            parts.append(blanking._backtest(refitted.model, steps, some))
        whole = Backtest._join(parts, tuple(map(str, findings)))
        warn_of(findings, tuple(whole.actual.shape[:-2]), "the backtest's .messages")
        return whole

    def plot_forecast(
        self, steps: int, *, exog: Data = None, regressors: Data = None, **options: Any
    ) -> Any:
        """`analysis.plot_forecast`, in the original units."""
        forecast = self.forecast(steps, exog=exog, regressors=regressors)
        return analysis.plot_forecast(forecast, self._original, **options)

    def plot_irf(
        self, steps: int, *, kind: Shock = "orthogonal", axes: Any = None, **options: Any
    ) -> Any:
        """`analysis.plot_impulse_response` of `irf_bands`, which takes the options."""
        shocks = (
            self.model.metadata.get("exog_names", default_names(self.model.exog_dim, "x"))
            if kind == "exog"
            else None
        )
        found = self.irf_bands(steps, kind=kind, **options)
        return analysis.plot_impulse_response(found, names=self.names, shocks=shocks, axes=axes)

    def plot_roots(self, *, axes: Any = None) -> Any:
        """`analysis.plot_roots` of the fitted model."""
        return analysis.plot_roots(
            *in_levels(self.model._spec, coefficients_of(self.model)), axes=axes
        )

    def plot_residuals(self, *, axes: Any = None) -> Any:
        """`analysis.plot_residuals` of the standardised residuals."""
        return analysis.plot_residuals(
            self.residuals(), names=self.names, index=self._data.dates, axes=axes
        )
