"""From stable coefficients back to each chart's free matrices."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._bijections.forward import CAYLEY_RIDGE, Chart, backward_root
from torchvarma._runtime import peek, records_gradient, widest_dtype
from torchvarma._systems.algebra import (
    TorchAlgebra,
    gram_root,
    lower_factor_by_qr,
    polar,
    symmetrised,
)
from torchvarma._systems.doubling import (
    companion,
    eye_like,
    level_limit,
    matrix_power,
    squarings,
    vanishes,
)

_WIDEST_FACTOR = 2**14
"""Numbers up to which a factor may go on doubling its columns, which is quicker than a QR."""


def _lag_covariance_root(ar: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of Var(y[t], ..., y[t-p+1]), by doubling on factors; and stability."""
    lags = ar.shape[-3]
    dim = ar.shape[-1]
    step = companion(ar.mT.flatten(-3, -2)).mT
    # The first p terms make a factor of full rank, which QR needs to be differentiable.
    blocks = [pad(base, (0, 0, 0, (lags - 1) * dim))]
    for _ in range(lags - 1):
        blocks.append(step @ blocks[-1])
    factor = TorchAlgebra(ar).join(blocks)
    leap = matrix_power(squarings(step, lags.bit_length()), lags)
    powers = squarings(leap, level_limit(ar.dtype))
    # On a device the list runs to its limit. One wait shows how much of it matters.
    sizes = None if ar.is_cpu else peek(torch.stack(powers).detach(), wait=not records_gradient(ar))
    needed = powers
    if sizes is not None:
        needed = powers[: 1 + int((sizes.flatten(1).abs().amax(1) > 1e-17).sum())]
    for level, power in enumerate(needed, 1):
        factor = TorchAlgebra(ar).join([factor, power @ factor])
        if level == len(needed) or level % 6 == 0 or factor.numel() > _WIDEST_FACTOR:
            factor = lower_factor_by_qr(factor)
    return factor, vanishes(powers)


def ar_to_raw(ar: Tensor, chart: Chart, base: Tensor | None = None) -> Tensor:
    """The exact inverse of `StableMap(chart)`; NaN where `ar` is not stable.

    For the Cayley chart it returns the gains, which `cayley_coordinates` takes further.
    """
    ops = TorchAlgebra(ar)
    lags, dim = ar.shape[-3:-1]
    base = ops.eye(dim) if base is None else base
    factor, stable = _lag_covariance_root(ar, base)
    # Gram-Schmidt on the lags gives the backward errors, normalised by their Cholesky roots.
    gains = list((ar.transpose(-3, -2).flatten(-2) @ factor).split(dim, -1))
    roots = [base]
    for gain in reversed(gains):
        roots.insert(0, gram_root(ops, roots[0], gain))
    later = ops.stack(roots[1:])
    raw = ops.solve_lower(later, ops.stack(gains))
    if chart == "symmetric":
        spans = [slice(j * dim, (j + 1) * dim) for j in range(lags)]
        backward = ops.stack([factor[..., span, span] for span in spans])
        left = ops.inverse(symmetrised(ops, ops.stack(roots[:-1]))) @ later
        raw = polar(ops, left) @ raw @ polar(ops, backward).mT
    elif chart != "cholesky":
        rotation = ops.eye(dim)
        for lag, a in enumerate(raw.unbind(-3)[:-1]):
            turned = rotation @ backward_root(ops, a @ rotation, upper=False)
            upper = backward_root(ops, a, upper=True)
            rotation = torch.linalg.solve_triangular(upper, turned, upper=True)
            gains[lag + 1] = gains[lag + 1] @ rotation
        raw = ops.stack(gains)
    return torch.where(stable[..., None, None, None], raw, torch.nan)


def cayley_coordinates(gains: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's (l, d, s) packed into matrices, and its delta, for finite gains.

    The chart misses singular V, and approaches it to within the ridge.
    """
    device = gains.device
    gains = gains.detach().cpu().double()
    left, values, right = torch.linalg.svd(gains)
    ridge = CAYLEY_RIDGE * values.square().sum(-1, keepdim=True)
    values = torch.maximum(values.square() - ridge, 1e-4 * ridge + 1e-34).sqrt()
    factor = lower_factor_by_qr(left * values.unsqueeze(-2))
    diagonal = factor.diagonal(dim1=-2, dim2=-1)
    rotation = left @ right
    reflections = (torch.linalg.det(rotation) < 0).double()
    rotation[..., 0, :] *= 1 - 2 * reflections.unsqueeze(-1)
    flat = rotation.reshape(-1, *rotation.shape[-2:]).numpy()
    half = torch.from_numpy(np.array([_half_rotation(x) for x in flat])).reshape(rotation.shape)
    skew = 2 * torch.linalg.inv(eye_like(half) + half)
    raw = (factor / diagonal.unsqueeze(-2)).tril(-1) + torch.diag_embed(2 * diagonal.log())
    raw = raw + skew.tril(-1).mT
    dtype = widest_dtype(device)
    return raw.to(device, dtype), reflections.to(device, dtype)


def _half_rotation(rotation: np.ndarray) -> np.ndarray:
    """The square root that turns each invariant plane by at most a right angle."""
    from scipy.linalg import schur

    form, basis = schur(rotation)
    root = np.eye(len(form))
    half_turns = []
    i = 0
    planes = []
    while i < len(form):
        if i + 1 < len(form) and form[i + 1, i] != 0:
            planes.append(([i, i + 1], np.arctan2(form[i + 1, i], form[i, i]) / 2))
            i += 1
        elif form[i, i] < 0:
            half_turns.append(i)
        i += 1
    planes += [(half_turns[k : k + 2], np.pi / 2) for k in range(0, len(half_turns), 2)]
    for axes, angle in planes:
        root[np.ix_(axes, axes)] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return basis @ root @ basis.T
