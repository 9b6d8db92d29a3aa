"""Cointegration: `ar` holds p lags in levels, with exactly m - r unit roots.

The polynomial is Y(B) (I - U B), for a stable Y and a projector U. `_systems.cointegration` has
that factoring, and the packed form in which a search moves it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchvarma._bijections.shrink import radius_without_wait
from torchvarma._checks import check_count
from torchvarma._engines import System
from torchvarma._runtime import require, widen
from torchvarma._systems import cointegration
from torchvarma._systems.algebra import Value
from torchvarma._systems.cointegration import Factored, long_run, normalised_vectors, pack, unpack
from torchvarma._systems.integration import Difference, Differences
from torchvarma._systems.likelihood import solve
from torchvarma._terms.base import (
    Block,
    Declared,
    Entry,
    Guide,
    Labels,
    Maps,
    Named,
    Options,
    Start,
    StoreLags,
    copy_into,
    links_of,
)
from torchvarma._terms.lags import Autoregression
from torchvarma.parametrizations._base import ShapeGuard
from torchvarma.parametrizations._cointegrated import Cointegrated
from torchvarma.parametrizations._units import Similarity

if TYPE_CHECKING:
    from torchvarma._terms.spec import Spec


class ErrorCorrection(NamedTuple):
    """A cointegrated model as an equation for the changes dy[t] = y[t] - y[t-1]:

        dy[t] = intercept + loadings cointegrating_vectors' y[t-1] + sum_i short_run[i] dy[t-1-i]
                + the innovations, inputs, trend and seasons.

    Attributes:
        loadings: `(..., m, r)`: how each series moves when a relation is out of balance.
        cointegrating_vectors: `(..., m, r)`, scaled so that the first r rows are the identity.
        short_run: `(..., p - 1, m, m)`.
        intercept: `(..., m)`.
    """

    loadings: Tensor
    cointegrating_vectors: Tensor
    short_run: Tensor
    intercept: Tensor


def _error_correction(
    factored: Factored, rank: int, mean: Tensor, center: Tensor
) -> ErrorCorrection:
    """For a model in which (I - U B) (y - center) has this mean."""
    ar = factored.in_levels
    feedback = long_run(ar)
    drift = -long_run(factored.stable) @ widen(mean).unsqueeze(-1)
    return ErrorCorrection(
        loadings=feedback[..., :rank],
        cointegrating_vectors=normalised_vectors(factored.projector, rank),
        short_run=_short_run(ar),
        intercept=(drift - feedback @ widen(center).unsqueeze(-1)).squeeze(-1),
    )


def _short_run(ar: Tensor) -> Tensor:
    """The p - 1 lags of the changes, Gamma_i = -(A_(i+1) + ... + A_p), from the lags in levels."""
    return -ar[..., 1:, :, :].flip(-3).cumsum(-3).flip(-3)


@dataclass(frozen=True)
class Cointegration(Autoregression):
    rank: int = 0

    estimates_unit_roots: ClassVar[bool] = True
    constant_name: ClassVar[str] = "intercept"
    boundary_message: ClassVar[str | None] = (
        "The stable part of the AR polynomial ended on the boundary, so the series may have more "
        "unit roots than this rank leaves, or be explosive: lower cointegration_rank, or take logs."
    )

    @classmethod
    def from_options(cls, options: Options) -> Self:
        order = check_count("p", options["p"])
        rank = options["cointegration_rank"]
        dim = options["dim"]
        if isinstance(rank, bool) or not hasattr(rank, "__index__") or not 0 <= rank <= dim:
            raise ValueError(
                f"cointegration_rank must be an integer from 0 to the number of series, {dim}; got "
                f"{rank!r}. analysis.johansen_test helps to choose it."
            )
        if order < 1:
            raise ValueError(
                "With cointegration_rank, p counts lags in levels, so it is at least 1."
            )
        return cls(order, int(rank))

    def options(self) -> dict[str, Any]:
        return {"p": self.order, "cointegration_rank": self.rank}

    def check(self, spec: "Spec") -> None:
        options = spec.options()
        seasonal_p, seasonal_d, _, _ = options["seasonal_order"] or (0, 0, 0, 0)
        if options["d"] or seasonal_d:
            other = "d" if options["d"] else "seasonal_order"
            raise ValueError(
                f"cointegration_rank cannot be combined with {other}, because a difference gives "
                "every series a unit root, while the rank says that the levels have exactly m - r. "
                "The model takes its differences itself. For seasons in the mean, pass seasonal."
            )
        if seasonal_p:
            raise ValueError(
                "cointegration_rank cannot be combined with seasonal_order's AR lags, because that "
                "factor acts on y before ar does. The relations would be those of the filtered "
                "series, and not of y. Raise p, or pass seasonal."
            )

    def check_restriction(self, argument: str) -> None:
        raise ValueError(
            f"cointegration_rank cannot be combined with restrictions on ar ({argument}), because "
            "the rank is itself a restriction on the sum of the lags, and not a linear one. The "
            "two together need have no solution. To shrink the short-run lags, pass a penalty."
        )

    def check_wald_test(self) -> None:
        raise ValueError(
            "In a cointegrated model the Wald statistic of non-causality need not be chi-square. "
            "Judge the loadings and the short-run lags by their standard errors instead."
        )

    def add_to(self, system: System, named: Named) -> None:
        system.ar = named["ar"].stable
        system.differences = Differences((Difference(1, named["ar"].projector),))
        system.center = named.get("center")

    # Its part in a module.

    def links(
        self, declared: Declared, zeros: Tensor, unit: Tensor, maps: Maps
    ) -> list[ShapeGuard]:
        if maps.masks.get("ar") is not None:
            self.check_restriction("ar_mask")
        return [Cointegrated(zeros, self.rank, maps.max_radius), Similarity(unit)]

    def buffers(self, dim: int) -> dict[str, int]:
        return {"center": dim}

    def read(self, module: nn.Module, name: str) -> Factored:
        """`ar` as its stable factor and its projector, in the widest dtype."""
        chain = links_of(module, "ar")
        if len(chain) == 2:
            link, units = chain
            stable, projector = link.factored(chain.original)
            return Factored(units(stable), units(projector.unsqueeze(-3)).squeeze(-3))
        ar = widen(getattr(module, name))  # the user has changed its parametrization
        if "projector" in module._buffers:
            return Factored.dividing(ar, widen(module.get_buffer("projector")))
        return Factored.of(cointegration.packed_from_levels(ar, self.rank), self.rank)

    def reset(self, module: nn.Module, name: str, raw: Tensor) -> None:
        raw.zero_()

    def frozen_buffers(self, module: nn.Module) -> dict[str, Tensor]:
        """A plain `ar` does not say how its unit roots are to be taken out."""
        return {"projector": self.read(module, "ar").projector}

    def derived(self, module: nn.Module) -> Named:
        mean: Any = module.mean
        center = module.get_buffer("center")
        correction = _error_correction(self.read(module, "ar"), self.rank, mean, center)
        require(
            correction.cointegrating_vectors.isfinite(),
            "The cointegrating vectors cannot be scaled on the first series, which do not enter "
            "them. Put series that do enter them first.",
        )
        return {name: part.to(center.dtype) for name, part in correction._asdict().items()}

    # Its part in a fit.

    def searched_entries(self, dim: int) -> Tensor:
        """The stable lags, and the tilt."""
        mask = torch.ones(self.order, dim, dim, dtype=torch.bool, device="cpu")
        mask[-1, self.rank :, self.rank :] = False
        return mask

    def from_search(self, lags: Value) -> Factored:
        return Factored.of(lags, self.rank)

    def stable_part(self, lags: Tensor) -> Tensor:
        return unpack(lags, self.rank)[0]

    def with_stable_part(self, lags: Tensor, stable: Tensor) -> Tensor:
        tilt = cointegration.tilt_in(lags, self.rank)
        return pack(stable, tilt.expand(*stable.shape[:-3], -1, -1))

    def penalised(self, lags: Tensor) -> Tensor:
        """The short-run lags, and then zeros.

        The lags in levels cannot shrink to zero, since they hold unit roots. So the loadings and
        the relations stay free.
        """
        short_run = _short_run(self.from_search(lags).in_levels)
        return torch.nn.functional.pad(short_run, (0, 0, 0, 0, 0, 1))

    def unpenalised_count(self, dim: int) -> int:
        return dim * self.rank + self.superconsistent_count(dim)

    def superconsistent_count(self, dim: int) -> int:
        return self.rank * (dim - self.rank)

    def reported(self, named: Named) -> Named:
        factored = named["ar"]
        correction = _error_correction(factored, self.rank, named["mean"], named["center"])
        return named | {"ar": factored.in_levels} | correction._asdict()

    def store(
        self, module: nn.Module, lags: Tensor, named: Named, spread: Tensor, write: StoreLags
    ) -> Tensor:
        stable, tilt = unpack(lags, self.rank)
        held = write("ar", stable)
        link, units = links_of(module, "ar")
        copy_into(link.tilt.offset, tilt)
        # A raw step then moves the relations, of levels whose size is 1, by about one innovation.
        copy_into(link.tilt.scale, spread.square().mean(1).sqrt()[:, None, None].expand_as(tilt))
        copy_into(module.get_buffer("center"), named["center"])
        for mean in list(links_of(module, "mean"))[:1]:  # it is of changes, not of levels
            copy_into(mean.scale, units.scale.reshape(spread.shape) * spread.to(units.scale))
        return pack(held, tilt)

    def _johansen_tilt(self, spec: "Spec", guide: Guide, y: Tensor) -> Tensor:
        """The tilt of Johansen's cointegrating vectors. Further lags stand in for an MA part."""
        spare_lags = max(guide.shortest // (3 * spec.dim) - self.order, 0)
        order = self.order + min(2 * spec.orders[1], spare_lags)
        changes = Difference(1).apply(y)
        others: list[Block] = [
            (guide.mean_columns, [0]),
            (guide.drive_columns, [0]),
            (changes, range(1, order)),
        ]
        moments = guide.moments([*others, (y, [1]), (changes, [0])], order)
        vectors = cointegration.reduced_rank(moments, spec.dim).vectors
        return cointegration.tilt_of(vectors[..., : self.rank])

    def start(self, spec: "Spec", guide: Guide) -> Start:
        """The cointegrating vectors, and then the lags of the series that they make stationary.

        For a VAR with a constant this is Johansen's estimate, which is the conditional maximum.
        """
        rank = self.rank
        y = guide.series
        columns = guide.mean_columns
        width = guide.level_columns.shape[-1]
        by_level = y.new_zeros(len(y), spec.dim, 0)
        if width:  # in levels this regression would be spurious, so it is run on the changes
            change = Difference(1).apply
            blocks: list[Block] = [(change(guide.level_columns), [0]), (columns, [0])]
            by_level = guide.regress(change(y), blocks, first=1, ridge=1e-10)[..., :width]
            y = y - guide.level_columns @ by_level.unsqueeze(1).mT
        tilt = self._johansen_tilt(spec, guide, y)
        rotation = cointegration.basis(tilt).unsqueeze(1)
        changes = torch.nn.functional.pad(y.diff(dim=2), (0, 0, 1, 0))
        rotated = torch.cat([y @ rotation[..., :rank], changes @ rotation[..., rank:]], -1)
        x, by_mean = guide.subtract_mean_columns(rotated)
        mask = cointegration.stable_mask(self.order, spec.dim, rank)
        ar, ma, linear = guide.ordinary_lags(x, torch.cat([columns, guide.drive_columns], -1), mask)
        if spec.width("constant") and guide.is_conditional:  # an intercept c is the mean Y(1)^-1 c
            shift = solve(-long_run(ar), linear[..., :1]).nan_to_num(0, 0, 0)
            by_mean[..., :1] += shift * (radius_without_wait(ar) < 1)[:, None, None]
        by_drive = linear[..., columns.shape[-1] :]
        linear = torch.cat([rotation[:, 0] @ by_mean, by_level, rotation[:, 0] @ by_drive], -1)
        return Start(pack(ar, tilt), rotation @ ma @ rotation.mT, linear)

    def title(self) -> str:
        return f" with cointegration rank {self.rank}"

    def entries(self, declared: Declared, row: int, labels: Labels) -> Iterator[Entry]:
        equation = labels["y"][row]
        for relation in range(self.rank):
            yield Entry(equation, f"loading {relation + 1}", "loadings", (row, relation))
        for lag in range(self.order - 1):
            for column, series in enumerate(labels["y"]):
                yield Entry(equation, f"change{lag + 1} {series}", "short_run", (lag, row, column))

    def further_entries(self, labels: Labels) -> Iterator[Entry]:
        names = labels["y"]
        for relation in range(self.rank):
            heading = f"relation {relation + 1} ({names[relation]})"
            for row in range(self.rank, len(names)):
                yield Entry(heading, names[row], "cointegrating_vectors", (row, relation))
