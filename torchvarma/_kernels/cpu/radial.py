"""The radius of a small companion matrix F, its gradient, and the map that bends it.

The radius is |F^N|^(1/N) at N = 2^44 (Gelfand). The squarings leave the powers P_j = (F / r)^(2^j),
by which X = sum_k (F/r)^k (F/r)'^k, and Y for the transpose, are summed over 2^34 terms. For a
leading eigenvalue z, with right and left eigenvectors v and w, these are v v* and w w* times a
number (with their conjugates, if z is complex). So Y F X is proportional to the gradient of |z|,
which is the real part of conj(z) w v' / |z|. The radius is homogeneous, so <gradient, F> = r fixes
its size.
"""

import math

import numpy as np

from torchvarma._kernels.cpu.jit import helper, kernel

Array = np.ndarray

_LEVELS = 44
_SUMMED_LEVELS = 34


@helper
def _product(a: Array, b: Array, out: Array) -> None:
    size = len(a)
    for i in range(size):
        for j in range(size):
            out[i, j] = 0.0
        for k in range(size):
            entry = a[i, k]
            for j in range(size):
                out[i, j] += entry * b[k, j]


@helper
def _copy(source: Array, factor: float, transposes: bool, out: Array) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = factor * (source[j, i] if transposes else source[i, j])


@helper
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        for j in range(len(a)):
            total += a[i, j] * b[i, j]
    return total


@helper
def _identity(count: int, out: Array) -> None:
    """Ones in the first `count` places of the diagonal."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = 1.0 if i == j and i < count else 0.0


@helper
def _companion(lags: Array, out: Array) -> None:
    order, dim, _ = lags.shape
    for i in range(order * dim):
        for j in range(order * dim):
            out[i, j] = lags[i // dim, i % dim, j] if j < dim else 1.0 * (i == j - dim)


@helper
def _double(total: Array, left: Array, right: Array, first: Array, second: Array) -> None:
    """total += left total right. The last two are scratch."""
    _product(left, total, first)
    _product(first, right, second)
    for i in range(len(total)):
        for j in range(len(total)):
            total[i, j] += second[i, j]


@helper
def _radius(powers: Array, logs: Array, knee: float) -> float:
    """The radius of powers[0], or the knee if that is larger.

    Each power is left with norm 1, and `logs` holds the logarithms of what it was divided by.
    """
    log_radius = 0.0
    weight = 1.0
    for level in range(_LEVELS):
        norm = math.sqrt(_inner(powers[level], powers[level]) + 2.3e-308)
        _copy(powers[level], 1 / norm, False, powers[level])
        logs[level] = math.log(norm)
        log_radius += logs[level] * weight
        weight /= 2
        if log_radius < math.log(knee):  # each |F^n|^(1/n) is a bound on the radius
            return knee
        _product(powers[level], powers[level], powers[level + 1])
    return math.exp(log_radius)


@helper
def _radius_gradient(step: Array, powers: Array, logs: Array, radius: float, work: Array) -> None:
    """Leaves it in work[0]; as zero if the powers of a defective matrix have overflowed."""
    right, left, power, flipped, first, second = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
    )
    # The norm of P_j has the logarithm -(logs[j + 1] / 2 + logs[j + 2] / 4 + ...).
    tail = 0.0
    for level in range(_LEVELS - 1, -1, -1):
        tail, logs[level] = (tail + logs[level]) / 2, -tail
    _identity(len(step), right)
    _identity(len(step), left)
    for level in range(_SUMMED_LEVELS):
        _copy(powers[level], math.exp(logs[level]), False, power)
        _copy(power, 1.0, True, flipped)
        _double(right, power, flipped, first, second)
        _double(left, flipped, power, first, second)
    _product(left, step, first)
    _product(first, right, second)
    along = _inner(second, step)
    if 0 < along < 1e140:
        _copy(second, radius / along, False, right)
    else:
        _identity(0, right)


@helper
def _variance(lags: Array, work: Array) -> float:
    """The trace of the stationary variance under unit innovations; infinite if not stable."""
    total, power, flipped, first, second = work[0], work[1], work[2], work[3], work[4]
    dim = lags.shape[1]
    _companion(lags, power)
    _identity(dim, total)
    for _ in range(_LEVELS):
        _copy(power, 1.0, True, flipped)
        _double(total, flipped, power, first, second)
        if _inner(power, power) < 1e-17:
            trace = 0.0
            for i in range(dim):
                trace += total[i, i]
            return abs(trace) if abs(trace) < 1e30 else 1e30
        _product(power, power, first)
        _copy(first, 1.0, False, power)
    return math.inf


@helper
def _scale(lags: Array, factor: float) -> float:
    """Multiply the radius by `factor`, in place. Returns the new sum of squares."""
    squares = 0.0
    for lag in range(len(lags)):
        _copy(lags[lag], factor ** (lag + 1.0), False, lags[lag])
        squares += _inner(lags[lag], lags[lag])
    return squares


@kernel
def squash_each(
    raw: Array,
    mask: Array,
    ar: Array,
    parts: Array,
    gradient: bool,
    knee: float,
    headroom: float,
    rounding: float,
    condition_limit: float,
    max_radius: float,
) -> None:
    """Fill `ar`, and the three `parts` of its derivative: f^j, j ar_j and dlog(f)/draw."""
    count, order, dim, _ = raw.shape
    size = order * dim
    memory = np.empty((_LEVELS + 8, size, size))
    step, work, powers = memory[0], memory[1:7], memory[7:]
    logs = np.empty(_LEVELS)
    for item in range(count):
        lags = ar[item]
        for lag, i, j in np.ndindex(order, dim, dim):
            lags[lag, i, j] = raw[item, lag, i, j] if mask[item, lag, i, j] > 0.5 else 0.0
        _companion(lags, step)
        _copy(step, 1.0, False, powers[0])
        before = _radius(powers, logs, knee)
        excess = (before - knee) / headroom
        damping = 1 / math.sqrt(1 + excess * excess)
        after = knee + headroom * excess * damping
        is_bent = gradient and before > knee
        if is_bent:
            _radius_gradient(step, powers, logs, before, work)
            _copy(work[0], damping**3.0 / after - 1 / before, False, step)

        # The guard, as `limits.guard_factor` has it.
        condition = _scale(lags, after / before) * _variance(lags, work)
        excess = min(condition / condition_limit, 1e60) ** 4.0
        guard = (condition * order * rounding**2.0 + 1) ** -0.5 * (excess + 1) ** -0.1 * max_radius
        _scale(lags, guard)

        for lag in range(order if gradient else 0):
            gain = (guard * after / before) ** (lag + 1.0)
            for i, j in np.ndindex(dim, dim):
                if mask[item, lag, i, j] > 0.5:
                    parts[0, item, lag, i, j] = gain
                    parts[1, item, lag, i, j] = (lag + 1) * lags[lag, i, j]
                    parts[2, item, lag, i, j] = step[lag * dim + i, j] if is_bent else 0.0
