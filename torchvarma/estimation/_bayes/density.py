"""The posterior density and its gradient: the prior's program, and then the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchvarma._arrays import as_tensors
from torchvarma._bijections.forward import Chart, cayley_gains
from torchvarma._bijections.inverse import ar_to_raw, cayley_coordinates
from torchvarma._engines import for_arrays, run_on_arrays
from torchvarma._systems.doubling import eye_like
from torchvarma.estimation._bayes.likelihood import Array, likelihood_of
from torchvarma.estimation._bayes.priors import ABSENT, PriorProgram
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.direct import DirectLikelihood, shapes_of, unflattened
from torchvarma.estimation._search.factors import split


@dataclass(frozen=True)
class Density:
    """Points have the layout of `PriorProgram`, and come with their reflections."""

    problem: Problem
    """On the host."""
    chart: Chart
    scale: float

    @cached_property
    def _prior(self) -> PriorProgram:
        return PriorProgram(self.problem.structure, self.chart, self.scale)

    @cached_property
    def _for_likelihood(self) -> PriorProgram:
        return replace(self._prior, assembles=DirectLikelihood.applies(self.problem))

    @property
    def reflection_count(self) -> int:
        return self._prior.reflection_count

    def coefficients(self, theta: Array, reflections: Array) -> Coefficients:
        outputs = run_on_arrays(self._prior, [np.concatenate([theta, reflections], 1)[:, None]])
        at = unflattened(outputs[:, :-1], shapes_of(self.problem.structure))
        return as_tensors(Coefficients(*map(np.ascontiguousarray, at)))

    def averageable(self, theta: Array, reflections: Array) -> Array:
        """The point with Cayley coordinates replaced by their gains, in the free chart."""
        free = theta.copy()
        for part in self._prior.factors if self.chart == "cayley" else ():
            if part.is_mapped:
                signs = reflections[:, part.reflections, None, None] * 1.0
                free[:, part.places] = run_on_arrays(cayley_gains, [theta[:, part.places], signs])
        return free

    def without_reflections(self) -> "Density":
        """The density whose points `averageable` gives."""
        return replace(self, chart="free") if self.chart == "cayley" else self

    def encode(self, at: Coefficients) -> tuple[Array, Array]:
        """A point and its reflections."""
        prior = self._prior
        theta = np.empty((len(at.cov), self.problem.structure.parameter_count))
        reflections = np.zeros((len(theta), self.reflection_count), bool)

        def put(places: Array, values: torch.Tensor) -> None:
            theta[:, places[places != ABSENT]] = values.numpy()[:, places != ABSENT]

        factor = torch.linalg.cholesky(at.cov)
        structure = self.problem.structure
        polynomials = (*split(structure, "ar", at.ar), *split(structure, "ma", at.ma))
        for part, lags in zip(prior.factors, polynomials, strict=True):
            if part.is_mapped:
                base = factor if self.chart == "symmetric" else None
                lags = ar_to_raw(part.sign * lags, self.chart, base).nan_to_num(0, 0, 0)
                if self.chart == "cayley":
                    lags, delta = cayley_coordinates(lags + 0.01 * eye_like(lags))
                    reflections[:, part.reflections] = delta.numpy() > 0
            put(part.places, lags)
        put(prior.linear_places, at.linear)
        put(prior.factor_places, factor)
        put(prior.factor_places.diagonal(), factor.diagonal(dim1=1, dim2=2).log())
        return theta, reflections

    def for_models(self, models: Array) -> Callable[..., tuple[Array, Array]]:
        """`__call__` for these models, with all that can be done once already done."""
        size = self.problem.structure.parameter_count
        likelihood = likelihood_of(self.problem, models)
        program = for_arrays(
            self._for_likelihood, ((1, size + self.reflection_count),), len(models)
        )
        seeds = np.ones((len(models), program.output_size))

        def evaluate(
            theta: Array, reflections: Array, gradient: bool = True
        ) -> tuple[Array, Array]:
            program.inputs[:, :size] = theta
            program.inputs[:, size:] = reflections
            outputs = program.forward()
            value, slopes = likelihood(outputs[:, :-1], gradient)
            value = value + outputs[:, -1]
            if not gradient:
                return np.where(np.isfinite(value), value, -np.inf), theta
            seeds[:, :-1] = slopes.reshape(len(theta), -1)
            total = program.backward(seeds)[:, :size]
            return np.where(np.isfinite(value + total.sum(1)), value, -np.inf), total

        return evaluate

    def __call__(self, models: Array, theta: Array, reflections: Array) -> tuple[Array, Array]:
        """The unnormalised log posterior, -inf where it is undefined, and its gradient."""
        return self.for_models(models)(theta, reflections)
