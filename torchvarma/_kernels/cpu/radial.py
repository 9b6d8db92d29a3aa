"""The radius of a small companion matrix F, its gradient, and the map that bends it.

The radius r is |F^N|^(1/N) at N = 2^44 (Gelfand). For a leading eigenvalue z, with right and left
eigenvectors v and w, its gradient is the real part of conj(z) w v' / (r w'v).

Most often the last power has the rank 1 or 2 of z and its conjugate, and v and w are read from it.
At a tie they are averaged instead. The powers P_j = (F / r)^(2^j) sum X = sum_k (F/r)^k (F/r)'^k,
and Y for the transpose, over 2^34 terms. These sums are made of the v v* and w w*, so Y F X is
proportional to the gradient. The radius is homogeneous, so <gradient, F> = r fixes its size.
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
def _apply(matrix: Array, transposes: bool, x: Array, factor: float, out: Array) -> None:
    for i in range(len(x)):
        total = 0.0
        for j in range(len(x)):
            total += (matrix[j, i] if transposes else matrix[i, j]) * x[j]
        out[i] = total * factor


@helper
def _dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@helper
def _leading_gradient(step: Array, last: Array, radius: float, vectors: Array, out: Array) -> bool:
    """The gradient from the `last` power, which has norm 1; False unless one z or pair leads.

    Take x in that power's range, and z = r exp(i a). Then F x / r - exp(-i a) x is v, and
    F^2 x / r^2 + x = 2 cos(a) F x / r gives the angle.
    """
    x, moved, y, pulled, spare = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    for i in range(len(x)):
        spare[i] = math.sin((i + 1.0) ** 2.0)
    _apply(last, False, spare, 1.0, x)
    _apply(last, True, spare, 1.0, y)
    _apply(step, False, x, 1 / radius, moved)
    _apply(step, True, y, 1 / radius, pulled)
    size = _dot(x, x)
    if not min(size, _dot(y, y)) > 1e-8:
        return False

    # The plane of x and F x must hold the whole power, or else there is a tie.
    along = _dot(moved, x) / size
    across = _dot(moved, moved) - along * along * size
    is_real = abs(abs(along) - 1) < 1e-10 and across < 1e-14 * size
    _apply(last, True, x, 1.0, spare)
    held = _dot(spare, spare) / size
    if not is_real:
        for i in range(len(x)):
            out[0, i] = moved[i] - along * x[i]
        _apply(last, True, out[0], 1.0, spare)
        held += _dot(spare, spare) / across
    if not abs(held - 1) < 1e-10:
        return False

    turn = complex(along, 0.0)
    shift = complex(0.0, 0.0)
    if not is_real:
        _apply(step, False, moved, 1 / radius, spare)
        cosine = (_dot(spare, moved) + _dot(x, moved)) / (2 * _dot(moved, moved))
        if not abs(cosine) < 1 - 1e-5:
            return False
        turn = shift = complex(cosine, -math.sqrt(1 - cosine * cosine))
    overlap = complex(0.0, 0.0)
    for i in range(len(x)):
        overlap += (pulled[i] - shift * y[i]) * (moved[i] - shift * x[i])
    if not abs(overlap) > 1e-9 * math.sqrt(size * _dot(y, y)):
        return False
    for i in range(len(x)):
        left = (pulled[i] - shift * y[i]) * turn / overlap
        for j in range(len(x)):
            out[i, j] = (left * (moved[j] - shift * x[j])).real
    return True


@helper
def _averaged_gradient(step: Array, powers: Array, logs: Array, radius: float, work: Array) -> None:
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
    vectors = np.empty((5, size))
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
            if not _leading_gradient(step, powers[_LEVELS - 1], before, vectors, work[0]):
                _averaged_gradient(step, powers, logs, before, work)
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
