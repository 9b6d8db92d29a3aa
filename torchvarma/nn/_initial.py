"""Where the layers' poles start. Drawn on the CPU in float64, whatever the layer's device."""

import math

import torch
from torch import Tensor

from torchvarma._systems.cascade import angles_of

_RADIANS = 16.0
"""A slow pole turns by up to this within its memory: enough to tell apart a few delays in it."""
_RESONANT_MEMORY = 40.0
"""A longer-lived resonance is too narrow to feel a neighbour's gradient, so none starts so."""
_LOUD_SPAN = 25.0
"""Memories up to this many times the least start at full size. It was chosen on validation data."""


def stratified(count: int) -> Tensor:
    """One uniform number from each of `count` equal parts of (0, 1), in random order."""
    jitter = torch.rand(count, dtype=torch.float64, device="cpu")
    return (torch.randperm(count, device="cpu") + 0.05 + 0.9 * jitter) / count


def _memories(count: int, least: float, most: float) -> Tensor:
    return least * (most / least) ** stratified(count)


def cascade_angles(channels: int, order: int, least: float, most: float) -> tuple[Tensor, Tensor]:
    """The outer and inner angles. Half of the sections remember, and half resonate.

    The first kind have memories over the whole range, each at a low frequency for its memory. The
    second have short memories, at frequencies over the whole circle but denser toward zero, as most
    signals' power is. A channel gets the first kind first.
    """
    pairs = channels * (order // 2)
    resonant = pairs // 2 if least <= _RESONANT_MEMORY else 0
    memory = _memories(pairs - resonant, least, most)
    frequency = stratified(len(memory)) * (_RADIANS / memory).clamp(max=math.pi)
    memory = torch.cat([memory, _memories(resonant, least, min(most, _RESONANT_MEMORY))])
    frequency = torch.cat([frequency, math.pi * stratified(resonant) ** 1.5])
    poles = torch.polar((-1 / memory).exp(), frequency).reshape(order // 2, channels).mT
    outer, inner = angles_of(poles)
    if order % 2:
        real_pole = (-1 / _memories(channels, least, most)).exp()
        outer = torch.cat([outer, real_pole.atanh()[:, None]], 1)
    return outer, inner


def loudness(outer: Tensor, least: float) -> Tensor:
    """For each section, a factor that is 1 for a short memory, and then falls as 1 / memory.

    Within sequences that are shorter than its memory, a section is an integrator. A network that
    comes to lean on one drifts on longer data. Slow sections therefore start quiet, and are brought
    in when a task's gradient keeps asking for them.
    """
    memory = (2 * outer.abs()).exp()  # see `_systems.cascade`
    return (_LOUD_SPAN * max(least, 2) / memory).clamp(max=1)


def lattice_angles(
    heads: int, order: int, width: int, least: float, most: float
) -> tuple[Tensor, Tensor]:
    """The angles (heads, order, width) of wide heads, and each head's frequency."""
    place = torch.linspace(0, 1, heads if heads > 1 else width, dtype=torch.float64, device="cpu")
    memory = (least * (most / least) ** place).reshape(heads, 1, -1).expand(heads, order, width)
    # Energy leaves through the last stage alone, at the rate sech^2, from `order` states.
    outer = (2 * order / memory).neg().expm1().neg().rsqrt().acosh()
    typical = memory[:, 0].log().mean(1).exp()
    frequency = ((1 + (_RADIANS / 2 - 1) * stratified(heads)) / typical).clamp(max=1)
    inner = (1.2 / frequency).acosh()[:, None, None] + 0.3 * torch.randn_like(outer)
    stage = torch.arange(order, device="cpu")[:, None]
    return torch.where(stage == order - 1, outer, inner) * (1 - 2 * (stage % 2)), frequency


def spread_polynomials(count: int, order: int) -> Tensor:
    """(count, order) autoregressive coefficients, with roots at about even angles."""
    pairs = order // 2
    radius = (0.5 + 0.4 * stratified(count * pairs)) ** (1 / max(pairs, 1))
    place = 0.25 + 0.5 * stratified(count * pairs).reshape(count, pairs)
    angle = (torch.arange(pairs, device="cpu") + order % 2 / 2 + place) * (2 * math.pi / order)
    roots = torch.polar(radius.reshape(count, pairs), angle)
    real = (0.5 + 0.45 * stratified(count)[:, None]) ** (1 / order)
    roots = torch.cat([roots, roots.conj(), real[:, : order % 2]], 1)
    # Multiplying the factors out one by one would cancel badly. Their values on the circle do not.
    grid = torch.arange(order + 1, dtype=torch.float64, device="cpu") * (2 * math.pi / (order + 1))
    values = (1 - roots[..., None] * torch.polar(torch.ones_like(grid), -grid)).log().sum(1).exp()
    return -torch.fft.ifft(values).real[:, 1:]
