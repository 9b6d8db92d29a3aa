"""Seasonal factors: the polynomials become ar(B) seasonal_ar(B^s) and ma(B) seasonal_ma(B^s)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import torch

from torchvarma._bijections.limits import limits_for
from torchvarma._bijections.shrink import guarded
from torchvarma._engines import System
from torchvarma._seasons import SeasonalOrder
from torchvarma._systems.algebra import widened
from torchvarma._systems.autoregression import as_lags, residuals
from torchvarma._systems.integration import Difference, Differences
from torchvarma._systems.polynomials import multiply
from torchvarma._terms.base import Declared, Guide, Named, Options, Start
from torchvarma._terms.lags import LagTerm

if TYPE_CHECKING:
    from torchvarma._terms.spec import Spec

_NO_SEASON = SeasonalOrder()


@dataclass(frozen=True)
class SeasonalFactors(LagTerm):
    season: SeasonalOrder = _NO_SEASON

    @classmethod
    def from_options(cls, options: Options) -> Self:
        return cls(SeasonalOrder.parse(options.get("seasonal_order")))

    def options(self) -> dict[str, Any]:
        return {"seasonal_order": list(self.season) if self.season.period else None}

    def declared(self) -> tuple[Declared, ...]:
        return (
            Declared("seasonal_ar", "ar", self.season.p),
            Declared("seasonal_ma", "ma", self.season.q),
        )

    def is_present(self) -> bool:
        return self.season.period > 0

    def add_to(self, system: System, named: Named) -> None:
        p, d, q, period = self.season
        if p:
            system.ar = multiply(widened(system.ar), widened(named["seasonal_ar"]), period)
        if q:
            system.ma = -multiply(-widened(system.ma), -widened(named["seasonal_ma"]), period)
        system.differences = Differences(system.differences.factors + (Difference(period),) * d)

    def guard(self, system: System) -> None:
        """Two roots that are each just inside the circle could be rounded to one outside."""
        p, _, q, period = self.season
        if 0 < p * period < system.ar.shape[-3]:
            system.ar = guarded(system.ar, limits_for(system.ar.dtype))
        if 0 < q * period < system.ma.shape[-3]:
            system.ma = -guarded(-system.ma, limits_for(system.ma.dtype))

    def start(self, spec: "Spec", guide: Guide) -> Start | None:
        """The seasonal AR lags alone, and then the ordinary lags. Seasonal MA lags are zero."""
        p, _, q, period = self.season
        if not (p or q):
            return None
        x, by_mean = guide.subtract_mean_columns(guide.series)
        seasonal_ar = x.new_zeros(len(x), 0, spec.dim, spec.dim)
        if p:
            delays = [period * (cycle + 1) for cycle in range(p)]
            seasonal_ar = as_lags(guide.regress(x, [(x, delays)], ridge=1.0), p)
            spaced = multiply(seasonal_ar[:, :0], seasonal_ar, period).unsqueeze(1)
            x = residuals(torch.nn.functional.pad(x, (0, 0, p * period, 0)), spaced, delays)
        ar, ma, by_drive = guide.ordinary_lags(x, guide.drive_columns)
        return Start(torch.cat([ar, seasonal_ar], 1), ma, torch.cat([by_mean, by_drive], -1))
