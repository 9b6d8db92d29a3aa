"""Degerine's (1990) canonical partial autocorrelations, for one process of any rank.

Normalised innovations are carried as rows of coefficients on (y[t], ..., y[t-n]), so each
correlation is a product with the autocovariances, and no residual covariance is inverted.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Stage(NamedTuple):
    """The normalised forward and backward innovations of one order, n."""

    beta: Tensor
    correlations: Tensor
    """The singular values of beta, rising; at order 0, the standard deviations, falling."""
    forward: Tensor
    backward: Tensor
    root: Tensor
    """sigma(n), (m, rank), which undoes the forward innovation's normalisation."""


def _canonical_basis(vectors: Tensor, tolerance: float) -> Tensor:
    """Section 2(b)'s basis of an eigenspace: most trailing zeros first, and leading entries > 0."""
    chosen: list[Tensor] = []
    for row in reversed(range(len(vectors))):
        if vectors.shape[1] > 1 and vectors[row].norm() > tolerance:
            turn = torch.linalg.qr(vectors[row, :, None], mode="complete")[0]
            chosen.append(vectors @ turn[:, 0])
            vectors = vectors @ turn[:, 1:]
    basis = torch.stack([*vectors.unbind(1), *reversed(chosen)], 1)
    leading = (basis.abs() > tolerance).int().argmax(0, keepdim=True)
    return basis * basis.gather(0, leading).sign()


def _by_convention(
    values: Tensor, vectors: Tensor, gap: Tensor | float, tolerance: float
) -> Tensor:
    """Rows of eigenvectors, made unique. Sorted `values` closer than `gap` count as equal."""
    if len(values) == 0:
        return vectors
    edges = ((values.diff().abs() > gap).nonzero().flatten() + 1).tolist()
    return torch.cat(
        [_canonical_basis(x, tolerance**0.75) for x in vectors.tensor_split(edges, 1)], 1
    ).mT


def first_stage(variance: Tensor, tolerance: float) -> Stage:
    # The rank is judged on correlations, so that it does not depend on the units.
    scale = variance.diagonal().clamp(min=0).sqrt()
    safe = torch.where(scale > 0, scale, 1)
    values, vectors = torch.linalg.eigh(variance / safe / safe[:, None])
    if values[0] < -tolerance:
        raise ValueError("The variance at lag 0 is not positive semidefinite.")
    kept = values > tolerance * values[-1]
    left, spread, _ = torch.linalg.svd(
        scale[:, None] * vectors[:, kept] * values[kept].sqrt(), full_matrices=False
    )
    turn = _by_convention(spread, left, tolerance * spread[:-1], tolerance)
    rows = turn / spread[:, None]
    return Stage(variance, spread, rows, rows, turn.mT * spread)


def next_stage(stage: Stage, beta: Tensor, tolerance: float) -> Stage:
    left, values, right = torch.linalg.svd(beta)
    if values[0] > 1 + tolerance**0.5:
        raise ValueError(
            f"A partial autocorrelation has singular value {values[0]:.6g}, over 1, so these are "
            "not the moments of a stationary process."
        )
    values = values.flip(0).clamp(max=1)
    dim = stage.root.shape[0]
    kept = 1 - values.square() > tolerance
    by_left, by_right = (
        _by_convention(values, x.flip(1), tolerance, tolerance)[kept] for x in (left, right.mT)
    )
    rest = (1 - values[kept].square()).sqrt()
    forward = pad(stage.forward, (0, dim))
    backward = pad(stage.backward, (dim, 0))
    return Stage(
        beta,
        values,
        by_left @ (forward - beta @ backward) / rest[:, None],
        by_right @ (backward - beta.mT @ forward) / rest[:, None],
        stage.root @ by_left.mT * rest,
    )


def stages(acov: Tensor, tolerance: float) -> Iterator[Stage]:
    """Orders 0, 1, ..., up to acov's last lag or until the process is linearly singular."""
    yield (stage := first_stage(acov[0], tolerance))
    for lag in range(1, len(acov)):
        if len(stage.forward) == 0:
            return
        # E[eta(t) y[t-lag]'], since eta(t) is uncorrelated with the lags between.
        reach = stage.forward @ acov[1 : lag + 1].flip(0).flatten(0, 1)
        yield (
            stage := next_stage(stage, reach @ stage.backward[:, -acov.shape[-1] :].mT, tolerance)
        )


def autocovariances(betas: Sequence[Tensor], lags: int, tolerance: float) -> Tensor:
    """The inverse. Past the last beta the partial autocorrelations are zero."""
    stage = first_stage(betas[0], tolerance)
    dim = len(betas[0])
    acov = [betas[0]]
    # ar is the predictor [A_1 ... A_n] of order n, and back_root is sigma*(n).
    ar = betas[0][:, :0]
    back_root = stage.root
    for lag in range(1, max(lags + 1, len(betas))):
        order = ar.shape[1] // dim
        value = ar @ torch.cat([betas[0][:0], *acov[: -order - 1 : -1]])
        if lag < len(betas):
            beta = betas[lag]
            rank = len(stage.forward)
            if beta.shape != (rank, rank) or rank == 0:
                raise ValueError(
                    f"beta[{lag}] has shape {tuple(beta.shape)}, but the innovations of order "
                    f"{lag - 1} have rank {rank}, which must be its order."
                )
            value = value + stage.root @ beta @ back_root.mT
            ar = pad(ar, (0, dim)) + stage.root @ beta @ stage.backward
            stage = next_stage(stage, beta, tolerance)
            # sigma*(n) = E[y[t-n] eta*']
            back_root = torch.cat([x.mT for x in (value, *acov[::-1])], 1) @ stage.backward.mT
        acov.append(value)
    return torch.stack(acov[: lags + 1])
