"""A training step on the CPU as one autograd node, from the raw weights to the likelihood.

Through its parametrizations a model takes some forty small torch operations to reach its
coefficients, which cost several times what the likelihood does. Here one recorded program does the
same arithmetic. Any model, data or value that is out of the ordinary takes the usual way instead.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._bijections.forward import StableMap
from torchvarma._bijections.limits import limits_for
from torchvarma._kernels.backends import likelihood_of_blocks
from torchvarma._kernels.dispatch import Evaluated, fused, kernels_apply
from torchvarma._kernels.programs import suits_kernel
from torchvarma._kernels.tape import Symbol, Tape
from torchvarma._systems.noise import ILL_CONDITIONED
from torchvarma.functional._likelihood import LARGEST_SHORTCUT_STATE, compute
from torchvarma.parametrizations._layers import Arranged
from torchvarma.parametrizations._stable import PACF, VQ
from torchvarma.parametrizations._units import LARGEST_LOG_SCALE, Affine, Covariance, Similarity

_STANDARD_LINKS = {
    "ar": (Arranged, Similarity),
    "ma": (Arranged, Similarity),
    "cov": (Covariance,),
    "mean": (Affine,),
}


class _Coefficients(NamedTuple):
    """A program from raw weights, and then their units, to a row.

    The row has the block that the likelihood's kernel takes, and then the determinant of cov's
    correlation matrix.
    """

    names: tuple[str, ...]
    maps: tuple[StableMap, ...]
    diagonal: bool
    is_narrow: bool

    def _stored(self, value: Symbol) -> Symbol:
        return value.narrowed() if self.is_narrow else value

    def __call__(self, ops: Tape, *inputs: Symbol) -> Symbol:
        raw = dict(zip(self.names, inputs, strict=False))
        scale = dict(zip(self.names, inputs[len(self.names) :], strict=False))
        dim = raw["cov"].shape[-1]
        matrices = []
        for name, stable in zip(self.names, self.maps, strict=False):
            sign = 1.0 if name == "ar" else -1.0
            lags = self._stored(stable(ops, raw[name] * sign) * sign)
            matrices += self._stored(lags * (scale[name][:, None] / scale[name][None])).unbind(-3)

        logs = raw["cov"][range(dim), range(dim)]
        diagonal = logs.clamp(min=-LARGEST_LOG_SCALE, max=LARGEST_LOG_SCALE).exp()
        unit = ops.eye(dim) * diagonal
        unit = unit if self.diagonal else unit + raw["cov"].tril(-1)
        factor = scale["cov"][:, None] * unit
        matrices.append(factor @ factor.mT)
        determinant = ops.eye(1)
        for i in range(dim):
            determinant = determinant * diagonal[i] ** 2.0 / ops.sum_of_squares(unit[i : i + 1])

        mean = ops.zeros(1, dim)
        if "mean" in raw:
            mean = self._stored(inputs[-1] + self._stored(scale["mean"] * raw["mean"]))[None]
        rows = [each[i : i + 1] for each in matrices for i in range(dim)]
        return ops.join([*rows, mean, determinant])


def _is_plain(module: Any, kind: type) -> bool:
    is_hooked = module._forward_hooks or module._forward_pre_hooks
    return type(module) is kind and not is_hooked


def _describe(chains: dict[str, Any]) -> tuple[_Coefficients, list[Tensor], list[Tensor]] | None:
    """The program, the raw weights and the units; None unless the chains are as they were built."""
    raw = []
    units = []
    maps = []
    for name, chain in chains.items():
        links = list(chain._modules.values())
        kinds = _STANDARD_LINKS.get(name, ())
        if len(links) != len(kinds) or not all(map(_is_plain, links, kinds)):
            return None
        raw.append(chain.original)
        units.append(links[-1].scale)
        if name in ("ar", "ma"):
            stable = links[0].stable
            chart = (
                stable.root if _is_plain(stable, PACF) else _is_plain(stable, VQ) and stable.chart
            )
            if chart in (False, "cayley") or not suits_kernel(*raw[-1].shape[-3:-1]):
                return None
            maps.append(StableMap(chart, limits_for(raw[-1].dtype), stable.max_radius))
        elif name == "cov":
            diagonal = links[0].diagonal
        else:
            units.append(links[0].offset)
    program = _Coefficients(tuple(chains), tuple(maps), diagonal, raw[0].dtype is torch.float32)
    return program, raw, units


def _replay(program: Any, tensors: Sequence[Tensor]) -> Any:
    from torchvarma._kernels.cpu.replay import prepared

    return prepared(program, [each.numpy(force=True)[None] for each in tensors])


def _pull_back(
    program: _Coefficients, grad: Tensor, inputs: Sequence[Tensor], kept: Sequence[Tensor]
) -> list[Tensor | None]:
    weights = grad.numpy(force=True)
    replay = _replay(program, inputs[1:])
    seeds = np.zeros((1, replay.output_size))
    seeds[0, :-1] = weights.ravel() @ kept[0].numpy().reshape(weights.size, -1)
    gradient = replay.backward(seeds)[0]
    by_data = (
        torch.from_numpy(kept[1].numpy() * weights[..., None, None]) if len(kept) > 1 else None
    )
    found = [by_data]
    for raw in inputs[1 : 1 + len(program.names)]:
        found.append(torch.from_numpy(gradient[: raw.numel()].reshape(raw.shape)))
        gradient = gradient[raw.numel() :]
    return found + [None] * (len(inputs) - len(found))


def _evaluate(
    program: _Coefficients,
    orders: tuple[int, int],
    exact: bool,
    needs: Sequence[bool],
    y: Tensor,
    *tensors: Tensor,
) -> Evaluated:
    row = _replay(program, tensors).forward().ravel()
    if not row[-1] > 3 / ILL_CONDITIONED:  # as in `is_well_conditioned`
        row[:] = np.nan
    batch = y.shape[:-2]
    blocks = row[:-1].reshape(1, -1, y.shape[-1]).repeat(batch.numel(), 0)
    value, kept = likelihood_of_blocks(y, blocks, orders, exact, y.shape[-2], batch, needs)
    return Evaluated(value, partial(_pull_back, program), kept)


def _through_links(chains: dict[str, Any], method: str, y: Tensor, *tensors: Tensor) -> Tensor:
    """The usual way, from these raw weights, for derivatives beyond the first."""
    found = dict(zip(chains, tensors, strict=False))
    factor = chains["cov"][0].factor(found.pop("cov"))
    for name in found:
        for link in chains[name]:
            found[name] = link(found[name])
    ar, ma, mean = (found.get(name) for name in ("ar", "ma", "mean"))
    return compute(y, ar, ma, None, mean, None, method, "auto", False, strict=True, factor=factor)


def log_prob(model: Any, y: Any, method: str) -> Tensor | None:
    """Of complete sequences of one length, under one model with no inputs; or None."""
    order = max(model.p, model.q, 1)
    if not kernels_apply(y) or model.batch_shape or order * model.dim > LARGEST_SHORTCUT_STATE:
        return None
    if y.dim() < 2 or y.shape[-1] != model.dim or y.shape[-2] <= order or y.numel() == 0:
        return None
    chains = getattr(model._modules.get("parametrizations"), "_modules", {})
    if list(chains) != [name for name in _STANDARD_LINKS if name not in model._absent]:
        return None
    if model.d or model.seasonal_order.period or not y.is_floating_point():
        return None
    described = _describe(chains)
    if described is None:
        return None
    program, raw, units = described
    dtype = raw[0].dtype
    if dtype not in (torch.float32, torch.float64) or not kernels_apply(*raw, *units):
        return None
    if any([each.requires_grad for each in units]):
        return None
    kernel = partial(_evaluate, program, (model.p, model.q), method == "exact")
    value = fused(kernel, partial(_through_links, chains, method), y, *raw, *units)
    is_finite = np.isfinite(value.numpy(force=True)).all()
    return value.to(torch.promote_types(y.dtype, dtype)) if is_finite else None
