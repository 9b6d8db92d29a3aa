"""Pickles results as versioned plain data, so that no stored result depends on a private class.

A record, which is a named tuple or a dataclass, becomes a dict of its fields with its name under
`TAG`. Tensors, arrays, pandas' indexes and the library's public objects stay as they are. To move
or rename a record's class, edit `_CLASSES`. To change its fields, raise `VERSION`, and add the step
from the last version to `_compat.results`.
"""

from collections.abc import Callable
from functools import cached_property, partial
from importlib import import_module
from typing import Any, Self, SupportsIndex

from torchvarma._compat import results

VERSION = 1
TAG = results.TAG

_CLASSES = {
    "Forecaster": "analysis._forecaster:Forecaster",
    "FitResult": "estimation._results.result:FitResult",
    "Posterior": "estimation._bayes.posterior:Posterior",
    "AutoFitResult": "estimation._auto.result:AutoFitResult",
    "Forecast": "functional._estimates:Forecast",
    "LogNormalForecast": "functional._estimates:LogNormalForecast",
    "CertainForecast": "functional._estimates:CertainForecast",
    "MixtureForecast": "functional._estimates:MixtureForecast",
    "StudentForecast": "functional._estimation_error:StudentForecast",
    "PanelForecast": "estimation._auto.forecasts:PanelForecast",
    "ErrorLaw": "functional._paths:ErrorLaw",
    "FactorForecast": "functional._factor_estimates:FactorForecast",
    "LogFactorForecast": "functional._factor_estimates:LogFactorForecast",
    "FactorPosterior": "functional._factor_estimates:FactorPosterior",
    "RowLaws": "functional._factor_estimates:RowLaws",
    "FactorErrorLaw": "_engines.latent.forecasting:FactorErrorLaw",
    "LatentSystem": "_engines.latent.system:LatentSystem",
    "LatentData": "_engines.latent.system:LatentData",
    "FactorFitResult": "estimation._factors.result:FactorFitResult",
    "Copula": "estimation._copula.result:Copula",
    "Tails": "estimation._copula.margins:Tails",
    "Evidence": "functional._estimation_error:Evidence",
    "Table": "data._table:Table",
    "TimeAxis": "data._time:TimeAxis",
    "Spacing": "data._spacing:Spacing",
    "Readings": "data._spacing:Readings",
    "Transform": "data._transforms:Transform",
    "Panel": "data._panel:Panel",
    "Member": "data._panel:Member",
    "Spec": "_terms.spec:Spec",
    "Extent": "_engines.observations:Extent",
    "Sample": "estimation._problem.reading:Sample",
    "Structure": "estimation._problem.structure:Structure",
    "Subspace": "estimation._problem.restrictions:Subspace",
    "Penalty": "estimation._problem.restrictions:Penalty",
    "Prior": "estimation._problem.prior:Prior",
    "Problem": "estimation._problem.problem:Problem",
    "Coefficients": "estimation._problem.problem:Coefficients",
    "TermModes": "estimation._problem.problem:TermModes",
    "Estimate": "estimation._search.estimate:Estimate",
    "Settings": "estimation._search.estimate:Settings",
    "Orders": "estimation._auto.candidates:Orders",
    "Fits": "estimation._auto.candidates:Fits",
    "Layout": "estimation._auto.candidates:Layout",
    "Rules": "estimation._auto.selection:Rules",
    "Selection": "estimation._auto.selection:Selection",
    "Group": "estimation._auto.forecasts:Group",
}
"""Where each stored name's class now is. The names themselves are part of the format."""

_NAMES = {f"torchvarma.{path}": name for name, path in _CLASSES.items()}


def _name_of(kind: type) -> str | None:
    stand_in = vars(kind).get("stands_for")
    return stand_in or _NAMES.get(f"{kind.__module__}:{kind.__qualname__}")


def _class_named(name: str) -> Any:
    module, attribute = _CLASSES[name].split(":")
    return getattr(import_module(f"torchvarma.{module}"), attribute)


def _fields_of(record: Any, name: str) -> dict[str, Any]:
    if name == "Spec":
        return record.options()
    if isinstance(record, tuple):
        return record._asdict()  # type: ignore[attr-defined]
    return dict(vars(record))


def _as_dict(value: Any, walk: Callable[[Any], Any], *, drops_caches: bool = True) -> Any:
    kind = type(value)
    name = _name_of(kind)
    if name is None or isinstance(value, StoredAsPlainData):
        return value
    fields = {
        field: each
        for field, each in _fields_of(value, name).items()
        if not (drops_caches and isinstance(getattr(kind, field, None), cached_property))
    }
    return {TAG: name} | walk(fields)


def _as_record(fields: dict[str, Any]) -> Any:
    name = fields.pop(TAG)
    if name == "Spec":
        return import_module("torchvarma._terms").describe(fields)
    kind = _class_named(name)
    if issubclass(kind, tuple):
        return kind(**fields)
    record = kind.__new__(kind)
    vars(record).update(fields)
    return record


def blank(kind: str | type) -> Any:
    """An empty result of this stored name, or of a user's subclass. Stored pickles name this."""
    cls: Any = _class_named(kind) if isinstance(kind, str) else kind
    return cls.__new__(cls)


class StoredAsPlainData:
    """The base of the results that hold private records."""

    def _stored_fields(self) -> dict[str, Any]:
        return vars(self)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        fields = results.mapped(self._stored_fields(), on_other=_as_dict)
        return blank, (_name_of(type(self)) or type(self),), {"version": VERSION, "fields": fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.keys() != {"version", "fields"}:  # it holds the records themselves
            fields = results.mapped(state, on_other=partial(_as_dict, drops_caches=False))
            state = {"version": 0, "fields": fields}
        if state["version"] > VERSION:
            raise ValueError(
                f"This {type(self).__name__} has format version {state['version']}, and this "
                f"release reads up to {VERSION}. It is from a newer release: upgrade torchvarma."
            )
        vars(self).update(results.restored(state["fields"], state["version"], _as_record))

    def __copy__(self) -> Self:
        twin = blank(type(self))
        vars(twin).update(vars(self))
        return twin
