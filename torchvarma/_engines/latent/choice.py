"""The one way from a latent process and its data to an engine."""

from torch import Tensor

from torchvarma._engines.latent.collapsed import Collapsed
from torchvarma._engines.latent.dense import DenseInTime
from torchvarma._engines.latent.gaps import GapPattern
from torchvarma._engines.latent.system import Conditioned, Edges, LatentData, LatentSystem
from torchvarma._runtime import peek

SHORT = 256
"""Rows times factors, up to which `DenseInTime` costs a device less than a wait for the host."""

_NO_EDGES = Edges()


def _largest(counts: Tensor, wait: bool) -> int | None:
    values = peek(counts, wait=wait)
    if values is None:
        return None
    return int(values.max()) if values.numel() else 0


def by_rows(system: LatentSystem, data: LatentData, edges: Edges) -> Collapsed:
    """`Collapsed`, whatever it costs."""
    if data.seen is None:
        return Collapsed(system, data, None, 0)
    pattern = GapPattern.of(system, data.seen, edges)
    slots = _largest(pattern.in_slots.sum(-1), True) if system.noise_lags else 0
    return Collapsed(system, data, pattern, data.x.shape[-1] if slots is None else slots)


def condition(
    system: LatentSystem,
    data: LatentData,
    edges: Edges = _NO_EDGES,
    *,
    wait: bool = True,
    needs_rows: bool = False,
) -> Conditioned:
    """The process given its data, by the cheaper engine.

    Args:
        system: The model.
        data: Its data.
        edges: The gaps that must be modelled although a likelihood does not need them.
        wait: Whether the gaps of a short sequence may be counted on a device.
        needs_rows: Whether `row_log_densities` will be asked for.
    """
    if data.seen is None or not system.noise_lags:
        return by_rows(system, data, edges)
    steps = data.x.shape[-2]
    pattern = GapPattern.of(system, data.seen, edges)
    slots = _largest(pattern.in_slots.sum(-1), wait or steps * system.factors > SHORT)
    if slots is None:
        return DenseInTime(system, data, steps)
    dense_cost = DenseInTime.cost(system, steps) * (steps / 3 if needs_rows else 1)
    if slots and dense_cost < Collapsed.cost(system, steps, slots):
        return DenseInTime(system, data, _largest((~data.seen).sum(-2), True) or steps)
    return Collapsed(system, data, pattern, slots)
