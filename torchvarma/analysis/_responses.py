"""Impulse responses and the variance decomposition."""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import as_tensor, check_choice, check_count, check_level, check_shape
from torchvarma._runtime import require, widen
from torchvarma.functional._arguments import as_process, require_valid
from torchvarma.functional._moments import ma_weights

Shock = Literal["plain", "orthogonal", "generalized", "exog"]


class Bands(NamedTuple):
    """An estimate, and pointwise quantiles of its draws."""

    estimate: Tensor
    lower: Tensor
    upper: Tensor


def bands(estimate: Tensor, draws: Tensor, level: float) -> Bands:
    """Equal-tailed bands over the first axis of `draws`."""
    check_level(level)
    ordered = draws.sort(0).values
    ends = []
    for share in ((1 - level) / 2, (1 + level) / 2):  # torch.quantile refuses large inputs
        position = share * (len(draws) - 1)
        below = int(position)
        ends.append(ordered[below].lerp(ordered[min(below + 1, len(draws) - 1)], position - below))
    return Bands(estimate, *ends)


def impulse_response(
    ar: Tensor | None,
    ma: Tensor | None,
    cov: Tensor | None,
    steps: int,
    *,
    kind: Shock = "plain",
    cumulative: bool = False,
    exog_coef: Any = None,
) -> Tensor:
    """Entry [h, i, j] is series i's response, h = 0, ..., steps later, to shock j.

    Args:
        ar: `(..., p, m, m)`, or None.
        ma: `(..., q, m, m)`, or None.
        cov: `(..., m, m)`; None is the identity.
        steps: The last horizon.
        kind: `"plain"`: a unit innovation. `"orthogonal"`: a column of cov's Cholesky factor.
            `"generalized"`: one standard deviation, with the other innovations at their
            conditional means (Pesaran and Shin 1998). `"exog"`: a unit pulse in an input.
        cumulative: Whether to sum over horizons.
        exog_coef: `(..., m, inputs)`, for `kind="exog"`.

    Examples:
        >>> tv.analysis.impulse_response(torch.tensor([[[0.5]]]), None, None, 2).flatten()
        tensor([1.0000, 0.5000, 0.2500])
    """
    check_choice("kind", kind, ("plain", "orthogonal", "generalized", "exog"))
    process = as_process(ar, ma, cov)
    steps = check_count("steps", steps)
    require_valid(process)
    ar, ma, cov = process.widened()
    response = ma_weights(ar, ma[..., :0, :, :] if kind == "exog" else ma, steps + 1)
    if kind == "exog":
        impact = None if exog_coef is None else widen(as_tensor("exog_coef", exog_coef, ar.device))
        if impact is None or impact.numel() == 0:
            raise ValueError('kind="exog" needs a model with inputs, and so an exog_coef.')
        check_shape("exog_coef", impact, m=cov.shape[-1], inputs=None)
    elif kind == "orthogonal":
        impact = torch.linalg.cholesky_ex(cov)[0]
    elif kind == "generalized":
        impact = cov * cov.diagonal(dim1=-2, dim2=-1).rsqrt().unsqueeze(-2)
    if kind != "plain":
        response = response @ impact.unsqueeze(-3)  # type: ignore[union-attr]
    response = (response.cumsum(-3) if cumulative else response).to(process.dtype)
    require(response.isfinite(), "The response overflowed: ar is not stable. Ask for fewer steps.")
    return response


def variance_decomposition(ar: Tensor | None, ma: Tensor | None, cov: Tensor, steps: int) -> Tensor:
    """Entry [h, i, j] is orthogonal shock j's share of series i's (h + 1)-step error variance."""
    steps = check_count("steps", steps, 1)
    parts = impulse_response(ar, ma, cov, steps - 1, kind="orthogonal").square().cumsum(-3)
    return parts / parts.sum(-1, keepdim=True)
