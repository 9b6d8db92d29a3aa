"""Estimates a model of errors from their running moments, with no optimiser.

Each sum decays by 1 - momentum at every batch, and so does its total weight. Their ratio is thus
a proper mean from the first batch on. The sums are of errors divided by `unit`, their running root
mean square, so that nothing depends on the series' sizes.

What is not observed, a gap or a factor, is drawn from its posterior under the current model. That
makes a batch one step of online stochastic EM (Cappe and Moulines 2009).
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, distributed, nn
from torch.nn.functional import pad

from torchvarma._bijections.shrink import shrink
from torchvarma._engines.latent import LatentData
from torchvarma._runtime import no_autocast, widen
from torchvarma._systems import regression_moments as moments
from torchvarma._systems.idiosyncratic import with_lags
from torchvarma.distributions import Start
from torchvarma.functional._factor_estimates import draw_factors
from torchvarma.models import VARMA, FactorVARMA
from torchvarma.nn._error_process import ErrorModel, error_process
from torchvarma.parametrizations._units import raw_factor


def hold_weights_as_buffers(model: nn.Module) -> None:
    """An optimiser then finds no parameters in it, and its state dict is as it was."""
    for part in model.modules():
        for name, weight in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, weight.detach())


def _write_lags(chain: Any, lags: Tensor) -> Tensor:
    """Returns the lags as the chain's map then gives them, which are stable.

    Well inside the stable region, `Radial` does nothing but multiply the radius by `max_radius`.
    """
    link = chain[0]
    chain.original.copy_(link._raw_for(shrink(lags, lags.new_full((), 1 / link.stable.max_radius))))
    return widen(link.stable_lags(chain.original))


def _write_autoregression(model: VARMA, products: Tensor, unit: Tensor) -> None:
    chains = model.parametrizations
    ar = moments.regressed_lags(products, model.dim)
    if model.p:
        ar = _write_lags(chains.ar, ar)
        chains.ar[1].scale.copy_(unit)
    cov = moments.innovation_covariance(products, ar)
    chains.cov.original.copy_(raw_factor(cov.triu().tril() if chains.cov[0].diagonal else cov))
    chains.cov[0].scale.copy_(unit)


def _write_own_parts(model: FactorVARMA, pairs: Tensor, unit: Tensor) -> None:
    """The loadings given the noise's lag, and then that lag given the loadings."""
    chains = model.parametrizations
    loadings, products = moments.regressed_loadings(pairs, widen(model.noise_ar[0]))
    noise_ar = _write_lags(chains.noise_ar, moments.regressed_lags(products, 1))
    variance = moments.innovation_covariance(products, noise_ar)[:, 0, 0]
    chains.loadings.original.copy_(loadings)
    chains.loadings[0].scale.copy_(unit[:, None])
    chains.noise_scale.original.copy_(variance.log() / 2)
    chains.noise_scale[0].scale.copy_(unit)


class RunningMoments(nn.Module):
    unit: Tensor
    unit_weight: Tensor
    rows: Tensor
    """How many rows the sums hold, whatever their weights."""
    lagged: Tensor
    """`lagged_products` of the errors or, if there are factors, of those."""
    lagged_weight: Tensor
    pairs: Tensor
    """`pair_products`, if there are factors."""
    pair_weight: Tensor

    def __init__(self, model: ErrorModel, momentum: float, *, is_shared: bool = True) -> None:
        """If it `is_shared`, it sums over the ranks of `torch.distributed`."""
        super().__init__()
        self.is_shared = is_shared
        self.momentum = momentum
        factors = model.factors if isinstance(model, FactorVARMA) else 0
        size = (model.p + 1) * (factors or model.dim)
        shapes = {"unit": (model.dim,), "unit_weight": (model.dim,), "rows": ()}
        shapes |= {"lagged": (size, size), "lagged_weight": ()}
        if factors:
            shapes |= {"pairs": (model.dim, *(2, 1 + factors) * 2), "pair_weight": (model.dim,)}
        like = model._raw("cov")
        dtype = torch.promote_types(like.dtype, torch.float32)
        for name, shape in shapes.items():
            self.register_buffer(name, like.new_zeros(shape, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        for buffer in self.buffers():
            buffer.zero_()
        self.unit.fill_(1)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast to half precision leaves the sums in float32, since they need its digits."""

        def at_least_single(buffer: Tensor) -> Tensor:
            moved = fn(buffer)
            return buffer.to(moved.device, torch.float32) if moved.itemsize < 4 else moved

        return super()._apply(at_least_single, recurse)

    def _summed_over_ranks(self, *sums: Tensor) -> list[Tensor]:
        if not (self.is_shared and distributed.is_available() and distributed.is_initialized()):
            return list(sums)
        flat = torch.cat([each.flatten() for each in sums])
        distributed.all_reduce(flat)
        parts = flat.split([each.numel() for each in sums])
        return [part.view(each.shape) for part, each in zip(parts, sums, strict=True)]

    def _update_unit(self, errors: Tensor, weight: Tensor) -> Tensor:
        """Returns the factor that takes the old sums' errors into the new unit."""
        cells = weight.unsqueeze(-1) * ~errors.isnan()
        squares = cells * errors.nan_to_num(0).square()
        squares, cells = self._summed_over_ranks(squares.sum((0, 1)), cells.sum((0, 1)))
        old = widen(self.unit)
        kept = (1 - self.momentum) * widen(self.unit_weight)
        is_told = squares > 0  # zeros tell no size
        new = torch.where(is_told, ((kept * old.square() + squares) / (kept + cells)).sqrt(), old)
        ratio = torch.where(self.unit_weight > 0, old / new, 1)
        self.unit.copy_(new)
        self.unit_weight.copy_(kept + cells * is_told)
        return ratio

    def _add(self, **sums: Tensor) -> None:
        for name, total in zip(sums, self._summed_over_ranks(*sums.values()), strict=True):
            buffer = self.get_buffer(name)
            buffer.copy_((1 - self.momentum) * widen(buffer) + total)

    def _mean(self, total: Tensor, weight: Tensor) -> Tensor:
        share = moments.prior_share(total.shape[-1], widen(self.rows), total.dtype)
        whole = torch.where(self.lagged_weight > 0, widen(self.lagged_weight), 1)
        return moments.mean_products(widen(total), widen(weight), share * whole)

    def _add_lagged(self, x: Tensor, weight: Tensor, order: int, start: Start) -> Tensor:
        """Returns the new mean."""
        weight = _with_known_lags(weight, order, start)
        self._add(
            lagged=moments.lagged_products(x, weight, order),
            lagged_weight=weight.sum(),
            rows=(weight > 0).sum().to(weight.dtype),
        )
        return self._mean(self.lagged, self.lagged_weight)

    def _add_pairs(
        self, x: Tensor, factors: Tensor, weight: Tensor, start: Start, has_gaps: bool
    ) -> Tensor:
        """Returns the new means. A pair counts if both of its cells are observed."""
        weight = _with_known_lags(weight, 1, start).unsqueeze(-1)
        if has_gaps:
            weight = weight * ~with_lags(x.isnan(), 1).any(-2)
        self._add(
            pairs=moments.pair_products(x.nan_to_num(0), factors, weight),
            pair_weight=weight.sum((0, 1)).expand_as(self.unit),
        )
        mean = self._mean(self.pairs.flatten(1, 2).flatten(2), self.pair_weight)
        return mean.view(self.pairs.shape)

    @torch.no_grad()
    def follow(
        self, model: ErrorModel, start: Start, errors: Tensor, weight: Tensor, has_gaps: bool
    ) -> None:
        """Add a batch to the sums, and write their estimate into the model.

        A batch that has overflowed is given no weight.

        Args:
            model: Its maps are `Radial`.
            start: Of the errors' process.
            errors: (..., T, m), with zeros for padding.
            weight: It broadcasts to (..., T), and is zero for padding.
            has_gaps: Whether NaN stands for missing.
        """
        steps = errors.shape[-2]
        if start == "stationary" and steps <= max(model.p, isinstance(model, FactorVARMA)):
            raise ValueError(
                f'With momentum and start="stationary", a sequence needs more rows than lags, and '
                f'these have {steps}. Use start="rest", or longer sequences.'
            )
        with no_autocast(errors.device):
            is_faulty = errors.isinf() if has_gaps else ~errors.isfinite()
            weight = torch.where(is_faulty.any(), 0, widen(weight)).expand(errors.shape[:-1])
            weight = weight.reshape(-1, steps)
            errors = widen(errors.masked_fill(is_faulty, 0)).reshape(-1, *errors.shape[-2:])
            per_old_unit = 1 / widen(self.unit)
            ratio = self._update_unit(errors, weight)
            x = errors / self.unit
            if isinstance(model, FactorVARMA):
                process = error_process(model, start, steps, scale=per_old_unit)
                data = LatentData(x.nan_to_num(0), ~x.isnan() if has_gaps else None)
                factors = draw_factors(process._model().system(), data, x.shape[:1], None)
                by_entry = pad(ratio[:, None], (0, model.factors), value=1)
                self.pairs.mul_(by_entry[:, None, :, None, None] * by_entry[:, None, None, None, :])
                products = self._add_lagged(factors, weight, model.p, start)
                _write_autoregression(model.dynamics, products, factors.new_ones(()))
                pairs = self._add_pairs(x, factors, weight, start, has_gaps)
                _write_own_parts(model, pairs, self.unit)
                return
            if has_gaps:
                x = error_process(model, start, steps, scale=per_old_unit)._with_gaps_drawn(x)
            by_entry = ratio.tile(model.p + 1)
            self.lagged.mul_(by_entry[:, None] * by_entry)
            _write_autoregression(model, self._add_lagged(x, weight, model.p, start), self.unit)

    def extra_repr(self) -> str:
        return f"momentum={self.momentum}"


def _with_known_lags(weight: Tensor, order: int, start: Start) -> Tensor:
    """From rest, the rows before the sample are zero. Otherwise they are unknown."""
    return weight if start == "rest" else pad(weight[:, order:], (order, 0))
