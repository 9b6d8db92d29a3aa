"""What the commands print and write."""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from torchvarma import FactorFitResult, FitResult, Forecast, InferenceWarning
from torchvarma._warnings import warn
from torchvarma.analysis._summary import printable
from torchvarma.cli._arguments import DIFFERENCING_OPTIONS
from torchvarma.estimation._results.coefficients import coefficients_of
from torchvarma.estimation._results.uncertainty import Kind


def _plain(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _text(frame: pd.DataFrame) -> str:
    return frame.rename(columns=printable).to_string(float_format="{:.6g}".format)


class Report:
    """Sections that are printed together, as text or as one JSON object."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._fields = dict[str, Any]()
        self._sections = list[str]()
        self._failures = list[OSError]()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Around the writing of a file. If that fails, the error waits until all is printed."""
        try:
            yield
        except OSError as error:
            self._failures.append(error)

    def add(self, key: str, value: Any, text: str) -> None:
        self._fields[key] = value
        self._sections.append(text)

    def add_table(self, key: str, title: str, table: pd.DataFrame) -> None:
        """In JSON it is a list of rows."""
        rows = table.reset_index()
        dates = {name: rows[name].astype(str) for name in rows if rows[name].dtype.kind == "M"}
        shown = table.rename(index=lambda x: printable(x) if isinstance(x, str) else x)
        self.add(key, rows.assign(**dates).to_dict("records"), f"{title}\n{_text(shown)}")

    def _add_facts(self, result: FitResult | FactorFitResult) -> None:
        scalars = ("log_likelihood", "aic", "bic", "hqic", "nobs", "converged", "on_boundary")
        self._fields |= {"names": result.names, "p": result.model.p, "q": result.model.q}
        self._fields |= {name: getattr(result, name) for name in scalars}

    def add_factor_fit(self, result: FactorFitResult) -> None:
        self._sections.append(result.summary())
        self._add_facts(result)
        names = ("factors", "ar", "ma", "cov", "loadings", "noise_scale", "noise_ar", "mean")
        self._fields |= {name: getattr(result.model, name) for name in names}
        self._fields["transform"] = result.model.metadata["transform"]
        self._fields["smoothed_factors"] = result.factors.mean

    def add_fit(self, result: FitResult, kind: Kind) -> None:
        self._sections.append(result.summary(kind=kind))
        with warnings.catch_warnings():
            if not self._as_json:  # the summary says it
                warnings.simplefilter("ignore", InferenceWarning)
            errors = result.standard_errors(kind)
        self._add_facts(result)
        config = result.model._config()
        self._fields |= {key: config[key] for key in DIFFERENCING_OPTIONS}
        self._fields |= coefficients_of(result.model)
        self._fields |= {
            "transform": result.model.metadata["transform"],
            "stderr": errors._named(),
        }

    def add_diagnostics(self, result: FitResult) -> None:
        tests = {"whiteness": result.test_whiteness(), "normality": result.test_normality()}
        structure = result._estimate.problem.structure
        if structure.dim > 1 and structure.lag_count and not structure.lags.estimates_unit_roots:
            tests |= {f"granger to {name}": result.test_granger(name) for name in result.names}
        fields = _plain({name: test._asdict() for name, test in tests.items()})
        self.add("tests", fields, "Tests\n" + _text(pd.DataFrame(fields).T.rename(printable)))

    def add_responses(self, result: FitResult, steps: int) -> None:
        responses = result.irf(steps, kind="orthogonal")
        columns = pd.MultiIndex.from_product([result.names] * 2, names=["response", "shock"])
        table = pd.DataFrame(responses.flatten(1).numpy(), columns=columns)
        self.add("irf", responses, "Orthogonal impulse responses\n" + _text(table))

    def add_forecast(self, forecast: Forecast, level: float) -> None:
        table = forecast.to_frame(level)
        fields = {"names": forecast.names, "index": table.index.astype(str), "level": level}
        fields |= forecast._columns(level)
        by_series = table.swaplevel(axis=1)[list(forecast.names or ())]
        self.add(
            "forecast", fields, f"Forecast, with {100 * level:g}% intervals\n" + _text(by_series)
        )

    def show(self) -> None:
        print(
            json.dumps(_plain(self._fields), indent=2)
            if self._as_json
            else "\n\n".join(self._sections)
        )
        for error in self._failures[:-1]:
            warn(f"{error.filename}: {error.strerror}", UserWarning)
        if self._failures:
            raise self._failures[-1]
