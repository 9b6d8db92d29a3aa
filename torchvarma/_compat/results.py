"""Upgrades the plain data of a stored result.

Version 0 stands for pickles that held the records themselves. Those of format version 1 of the
model file held NumPy arrays, and lacked fields that came later.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

TAG = "__record__"
Fields = dict[str, Any]


def mapped(
    tree: Any,
    on_record: Callable[[Fields], Any] = lambda fields: fields,
    on_other: Callable[[Any, Callable[[Any], Any]], Any] = lambda value, walk: value,
) -> Any:
    """A copy of nested dicts, lists and tuples, from the leaves up. What was shared stays shared.

    `on_record` gets each dict that has a `TAG`, and `on_other` each leaf, with the walk itself.
    """
    done: dict[int, tuple[Any, Any]] = {}  # it keeps each original alive, so that no id is reused

    def walk(value: Any) -> Any:
        if id(value) not in done:
            if type(value) is dict:
                new = {key: walk(each) for key, each in value.items()}
                new = on_record(new) if TAG in new else new
            elif type(value) in (list, tuple):
                new = type(value)(map(walk, value))
            else:
                new = on_other(value, walk)
            done[id(value)] = (value, new)
        return done[id(value)][1]

    return walk(tree)


def _with_tensors(fields: Fields) -> Fields:
    return {key: torch.tensor(x) if isinstance(x, np.ndarray) else x for key, x in fields.items()}


def _structure(old: Fields) -> Fields:
    """It held the model's options itself, and counted seasonal lags in p and q."""
    season = tuple(old.get("season", (0, 0, 0, 0)))
    spec = {
        TAG: "Spec",
        "p": old["p"] - season[0],
        "q": old["q"] - season[2],
        "covariance": "diagonal" if old["diagonal"] else "full",
        "d": old.get("d", 0),
        "seasonal_order": season,
        "regressor_dim": old.get("regressor_dim", 0),
        "cointegration_rank": old.get("rank"),
    }
    spec |= {key: old[key] for key in ("dim", "mean", "trend", "seasonal", "exog_dim")}
    kept = (TAG, "method", "max_radius", "ar_space", "ma_space", "penalty")
    return {key: old[key] for key in kept} | {"spec": spec}


def _problem(old: Fields) -> Fields:
    renamed = {"regressor_center": "level_center", "regressor_scale": "level_scale"}
    caches = ("gaps", "has_gaps", "filled", "rows", "never_together")
    new = {renamed.get(key, key): x for key, x in _with_tensors(old).items() if key not in caches}
    if "extent" not in new:
        missing = int(new["y"].isnan().sum((2, 3)).max())
        new["extent"] = {
            TAG: "Extent",
            "shortest": int(new["lengths"].min()),
            "most_missing": missing,
        }
    return new


class Sample(NamedTuple):
    """Stands in for the class of that name, which had a field for each input."""

    y: Any
    exog: Any
    transform: Any
    pooled: bool
    regressors: Any = None

    stands_for = "Sample"  # type: ignore[misc]


def _sample(old: Fields) -> Fields:
    inputs = {name: old.pop(name) for name in ("exog", "regressors")}
    return old | {"inputs": {name: x for name, x in inputs.items() if x is not None}}


def _estimate(old: Fields) -> Fields:
    if "missing" in old:
        return old
    missing = old["problem"]["y"].isnan().sum((2, 3)).amax(1).numpy()
    return old | {"exhausted": ~old["converged"], "missing": missing, "outliers": {}}


_RECORDS_OF_VERSION_0 = {
    "Structure": _structure,
    "Problem": _problem,
    "Sample": _sample,
    "Estimate": _estimate,
    "Coefficients": _with_tensors,
}


def _from_version_0(fields: Fields) -> Fields:
    fields = mapped(fields, lambda old: _RECORDS_OF_VERSION_0.get(old[TAG], dict)(old))
    if "_original_exog" in fields:  # a Forecaster, or a FitResult
        inputs = {name: fields.pop(f"_original_{name}", None) for name in ("exog", "regressors")}
        fields["_original_inputs"] = inputs
    if "_uncertainties" in fields:  # a cache
        fields["_uncertainties"] = {}
    if "_centre" in fields:  # a Posterior
        fields.pop("_draws", None)
        for name in ("exog_coef", "trend_coef", "seasonal_coef", "regressor_coef"):
            fields.setdefault(name, fields["cov"][..., :0])
        for name in ("seasonal_ar", "seasonal_ma"):
            fields.setdefault(name, fields["ar"][..., :0, :, :])
    return fields


def restored(fields: Fields, version: int, as_record: Callable[[Fields], Any]) -> Fields:
    """A result's attributes, from its plain data of this version."""
    if version > 0:
        return mapped(fields, as_record)
    fields = mapped(_from_version_0(fields), as_record)
    estimate = fields.get("_estimate")
    if estimate is not None and estimate.problem.prior is None:  # a penalty was kept without one
        fields["_estimate"] = replace(estimate, problem=estimate.problem.with_prior())
    return fields
