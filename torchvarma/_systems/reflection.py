"""The invertible moving average that has the same autocovariances as a given one.

Taken q rows at a time, an MA(q) is an MA(1) with variance G0 and lag-one covariance G1. The
variance X of its innovations is the largest solution of X + G1 X^-1 G1' = G0. Cyclic reduction
(Meini 2002) finds it with no eigenvectors, doubling in each round the past that is conditioned on.
The first block column of X's Cholesky factor is then [L; Theta_1 L; ...; Theta_{q-1} L],
with cov = L L'.
"""

from torchvarma._systems.algebra import Algebra, Value


def invertible_twin(ops: Algebra, both: Value) -> Value:
    """A program on (..., q + 1, m, m): `ma`, and then cov. Roots outside the unit circle are
    reflected in it. The result is NaN on failure.
    """
    *lags, cov = both.unbind(-3)
    order = len(lags)
    dim = cov.shape[-1]
    zero = cov * 0.0
    taps = [ops.eye(dim), *lags]
    moments = [
        sum((taps[j + lag] @ cov @ taps[j].mT for j in range(order + 1 - lag)), zero)
        for lag in range(order + 1)
    ]

    def between_blocks(distance: int) -> Value:
        def entry(lag: int) -> Value:
            return zero if lag > order else moments[lag] if lag >= 0 else moments[-lag].mT

        rows = [[entry(distance + i - j) for j in range(order)] for i in range(order)]
        return ops.concatenate([ops.join(row) for row in rows], -2)

    innovation = middle = between_blocks(0)
    link = between_blocks(order)
    # A root on the circle ends about 2^-rounds inside it, and rounding errors grow as 2^rounds.
    for _ in range(24 if ops.epsilon < 1e-10 else 12):
        root = ops.cholesky(middle)
        forward = ops.solve_lower(root, link.mT)
        backward = ops.solve_lower(root, link)
        explained = forward.mT @ forward
        innovation = innovation - explained
        middle = middle - explained - backward.mT @ backward
        link = forward.mT @ backward
    column = ops.cholesky(innovation)
    factor, *scaled = (column[..., lag * dim : (lag + 1) * dim, :dim] for lag in range(order))
    scaled.append(ops.solve_lower(factor, moments[order].mT).mT)
    return ops.stack([*(ops.divide_by_lower(each, factor) for each in scaled), factor @ factor.mT])
