"""One tensor for each of a model's coefficients."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma.models import VARMA


class _Common(NamedTuple):
    ar: Tensor
    ma: Tensor
    cov: Tensor
    mean: Tensor
    exog_coef: Tensor
    trend_coef: Tensor
    seasonal_coef: Tensor


class CoefficientSet(_Common):
    """One tensor for each of a model's coefficients, shaped like it: standard errors, or draws.

    It unpacks as `ar, ma, cov, mean, exog_coef, trend_coef, seasonal_coef`. A fit's sets also have
    `seasonal_ar`, `seasonal_ma` and `regressor_coef` by name, and those of a cointegrated one the
    fields of its `ErrorCorrection`.
    """

    seasonal_ar: Tensor
    seasonal_ma: Tensor
    regressor_coef: Tensor
    loadings: Tensor
    cointegrating_vectors: Tensor
    short_run: Tensor
    intercept: Tensor

    @classmethod
    def _of(cls, named: Mapping[str, Tensor]) -> "CoefficientSet":
        found = cls(*(named[name] for name in cls._fields))
        vars(found).update({name: x for name, x in named.items() if name not in cls._fields})
        return found

    def _named(self) -> dict[str, Tensor]:
        return self._asdict() | vars(self)


@torch.no_grad()
def coefficients_of(model: VARMA) -> dict[str, Tensor]:
    return model._coefficients() | model._spec.lags.derived(model)
