"""`radial.squash_each` for a companion matrix F that is large enough for BLAS.

Each squaring now costs n^3, so as few are taken as will do. Once the power P = F^N has a rank of a
few, it is Q B for an orthonormal Q of that many columns. The leading eigenvectors then come from
the small matrix B Q, and so does the rest of the sum that gives the stationary variance.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvarma._kernels.radial import Bend
from torchvarma._systems.doubling import companion

Array = np.ndarray

_LEVELS = 44
_FIRST_TRIAL = 8
"""Squarings before a low rank is looked for. Fewer seldom give one."""
_NEGLIGIBLE = math.log(1e-4)
"""The logarithm of a power's norm, at which its square no longer matters to the guard."""
_AVERAGED_LEVELS = 16


class _Leading(NamedTuple):
    """The leading eigenvalue of F, from its last power P = basis rest."""

    radius: float
    gradient: Array
    """Of the radius, for F's first m columns."""
    basis: Tensor
    rest: Tensor


class _Powers(NamedTuple):
    """F^(2^j) is exp(log_norms[j]) units[j]."""

    units: list[Tensor]
    log_norms: list[float]
    leading: _Leading | None

    @property
    def radius(self) -> float:
        """Or a bound on it, if that is under the knee."""
        if self.leading is not None:
            return self.leading.radius
        return math.exp(self.log_norms[-1] / 2 ** (len(self.units) - 1))

    def weight(self, level: int, factor: float) -> float:
        """The norm of (factor F)^(2^level), as its logarithm."""
        return self.log_norms[level] + 2**level * math.log(factor)


@cache
def _probes(size: int) -> Tensor:
    columns = np.random.default_rng(0).normal(size=(size, 8 if size < 128 else 12))
    return torch.from_numpy(columns)


def _leading(step: Array, dim: int, basis: Tensor, rest: Tensor) -> _Leading | None:
    """None if the eigenvalue is ill conditioned, or shares its N-th power with another."""
    q = basis.numpy()
    b = rest.numpy()
    small = b @ q
    values, vectors = np.linalg.eig(small)
    top = np.abs(values).argmax()
    if not abs(values[top]) > 1e-3:
        return None
    left_values, left_vectors = np.linalg.eig(small.T)
    right = q @ vectors[:, top]
    left = left_vectors[:, np.abs(left_values - values[top]).argmin()] @ b
    # The products are taken in real numbers, which spares converting the large matrix.
    moved = step @ right.real + 1j * (step @ right.imag)
    overlap = left @ right
    if not abs(overlap) > 1e-8:
        return None
    value = left @ moved / overlap
    if not np.linalg.norm(moved - value * right) < 1e-6 * abs(value):
        return None
    left = left * (value.conjugate() / abs(value) / overlap)
    gradient = np.outer(left.real, right[:dim].real) - np.outer(left.imag, right[:dim].imag)
    return _Leading(abs(value), gradient, basis, rest)


def _square(step: Tensor, dim: int, knee: float) -> _Powers:
    """Until the powers are negligible and under the knee's, or have a low rank."""
    units: list[Tensor] = []
    log_norms: list[float] = []
    power = step.clone()
    log_norm = 0.0
    next_trial = _FIRST_TRIAL
    for level in range(_LEVELS):
        norm = max(torch.linalg.vector_norm(power).item(), 1e-150)
        log_norm = 2 * log_norm + math.log(norm)
        units.append(power.div_(norm))
        log_norms.append(log_norm)
        if log_norm < min(_NEGLIGIBLE, 2**level * math.log(knee)):
            break
        if level == next_trial:
            basis = torch.linalg.qr(power @ _probes(len(step)))[0]
            rest = basis.mT @ power
            missed = torch.linalg.vector_norm(torch.addmm(power, basis, rest, alpha=-1)).item()
            if missed < 1e-9 and (leading := _leading(step.numpy(), dim, basis, rest)):
                return _Powers(units, log_norms, leading)
            # Each squaring about squares what the basis misses.
            needed = math.log2(math.log(1e-9) / math.log(min(max(missed, 1e-9), 0.1)))
            next_trial += min(max(math.ceil(needed), 1), 3)
        power = power @ power
    return _Powers(units, log_norms, None)


def _averaged_gradient(step: Tensor, dim: int, powers: _Powers) -> Array:
    """Where no one eigenvalue leads: Y F X as in `radial`, with sums begun at the last power."""
    last = powers.units[-1]
    right = last @ last.mT
    left = last.mT @ last
    for level, unit in enumerate(powers.units[:_AVERAGED_LEVELS]):
        weight = math.exp(min(2 * powers.weight(level, 1 / powers.radius), 700))
        right = torch.addmm(right, unit @ right, unit.mT, alpha=weight)
        left = torch.addmm(left, unit.mT @ left, unit, alpha=weight)
    direction = left @ step @ right
    along = (direction * step).sum().item()
    if not 0 < along < 1e140:
        return np.zeros((len(step), dim))
    return direction[:, :dim].numpy() * (powers.radius / along)


def _variance(powers: _Powers, dim: int, factor: float) -> float:
    """The trace of the stationary variance, once the radius has been multiplied by `factor`."""
    total = torch.zeros_like(powers.units[0])
    total.diagonal()[:dim] = 1
    for level, unit in enumerate(powers.units):
        log_weight = powers.weight(level, factor)
        if log_weight < _NEGLIGIBLE:
            break
        weight = math.exp(min(2 * log_weight, 700))
        if powers.leading is not None and level == len(powers.units) - 1:
            # X = T + w P'X P, and with P = Q B this is a small equation for Z = Q'X Q.
            _, _, basis, rest = powers.leading
            small = (rest @ basis).mT.contiguous()
            system = torch.eye(
                small.numel(), dtype=small.dtype, device="cpu"
            ) - weight * torch.kron(small, small)
            inner = torch.linalg.solve_ex(system, (basis.mT @ total @ basis).flatten())[0]
            total = torch.addmm(total, rest.mT @ inner.view_as(small), rest, alpha=weight)
            break
        total = torch.addmm(total, unit.mT @ total, unit, alpha=weight)
    else:
        return math.inf
    trace = abs(total.diagonal()[:dim].sum().item())
    return trace if trace < 1e30 else 1e30


def squash_each(
    raw: Array, mask: Array, ar: Array, parts: Array, gradient: bool, *shape: float
) -> None:
    """Fill `ar`, and the three `parts` of its derivative: f^j, j ar_j and dlog(f)/draw."""
    bend = Bend(*shape)
    _, order, dim, _ = raw.shape
    lag = np.arange(1.0, order + 1)[:, None, None]
    for item, free in enumerate(mask > 0.5):
        lags = raw[item] * free
        step = companion(torch.from_numpy(lags.reshape(-1, dim)))
        powers = _square(step, dim, bend.knee)
        before = max(powers.radius, bend.knee)
        excess = (before - bend.knee) / bend.headroom
        damping = (1 + excess * excess) ** -0.5
        after = bend.knee + bend.headroom * excess * damping

        # The guard, as `limits.guard_factor` has it.
        squares = np.square(lags).sum((1, 2)) @ (after / before) ** (2 * lag.ravel())
        condition = float(squares) * _variance(powers, dim, after / before)
        overflow = min(condition / bend.condition_limit, 1e60) ** 4
        guard = (condition * order * bend.rounding**2 + 1) ** -0.5 * (overflow + 1) ** -0.1
        gains = (guard * bend.max_radius * after / before) ** lag
        np.multiply(lags, gains, out=ar[item])
        if not gradient:
            continue
        np.multiply(free, gains, out=parts[0, item])
        np.multiply(ar[item], lag, out=parts[1, item])
        if before > bend.knee:
            leading = powers.leading
            by_radius = (
                _averaged_gradient(step, dim, powers) if leading is None else leading.gradient
            )
            slope = damping**3 / after - 1 / before
            np.multiply(by_radius.reshape(lags.shape) * slope, free, out=parts[2, item])
