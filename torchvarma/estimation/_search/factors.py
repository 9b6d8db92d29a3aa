"""The polynomials within the lags that a search moves.

A seasonal model's `ar` and `ma` each stack two factors, and a cointegrated model's `ar` is packed.
The stable region is that of each factor alone, and the likelihood takes their product.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Literal

import torch
from torch import Tensor

from torchvarma._arrays import Values, namespace
from torchvarma._bijections.shrink import radius_without_wait
from torchvarma._systems.cointegration import Factored, pack, unpack
from torchvarma._systems.integration import Difference, Differences
from torchvarma._systems.polynomials import multiply, multiply_adjoint
from torchvarma.estimation._problem import Coefficients, Structure

Part = Literal["ar", "ma"]
PARTS: tuple[Part, Part] = ("ar", "ma")
SIGNS = {"ar": 1, "ma": -1}
"""What makes a part's lags those of a stable polynomial."""


def split(s: Structure, part: Part, lags: Values) -> tuple[Values, Values]:
    """The ordinary lags, and the seasonal ones."""
    order = s.orders[PARTS.index(part)]
    return lags[..., :order, :, :], lags[..., order:, :, :]


def factors(s: Structure, part: Part, lags: Tensor) -> list[Tensor]:
    """The lags of each polynomial that must be stable, or invertible. Empty ones are left out."""
    if part == "ar" and s.rank is not None:
        return [unpack(lags, s.rank)[0]]
    return [each for each in split(s, part, lags) if each.shape[-3]]


def with_factors(s: Structure, part: Part, lags: Tensor, new: Sequence[Tensor]) -> Tensor:
    """The inverse of `factors`."""
    if part == "ar" and s.rank is not None:
        tilt = unpack(lags, s.rank)[1]
        return pack(new[0], tilt.expand(*new[0].shape[:-3], -1, -1))
    return torch.cat(list(new), -3) if new else lags


def map_factors(
    s: Structure, part: Part, lags: Tensor, function: Callable[[Tensor], Tensor]
) -> Tensor:
    return with_factors(s, part, lags, [function(each) for each in factors(s, part, lags)])


def radius(s: Structure, part: Part, lags: Tensor) -> Tensor:
    """The largest of the factors' own."""
    sizes = [radius_without_wait(SIGNS[part] * each) for each in factors(s, part, lags)]
    return reduce(torch.maximum, sizes) if sizes else lags.new_zeros(lags.shape[:-3])


def multiplied(s: Structure, at: Coefficients) -> Coefficients:
    """With the two polynomials of the stationary series."""
    if s.rank is not None:
        return at._replace(ar=Factored.of(at.ar, s.rank).stable)
    if not s.has_factors:
        return at
    return at._replace(
        ar=multiply(*split(s, "ar", at.ar), s.season.period),
        ma=-multiply(*split(s, "ma", -at.ma), s.season.period),
    )


def through_product(s: Structure, at: Coefficients, gradient: Coefficients) -> Coefficients:
    """The gradient for seasonal factors, from that for `multiplied`."""
    by_ar = multiply_adjoint(*split(s, "ar", at.ar), s.season.period, gradient.ar)
    by_ma = multiply_adjoint(*split(s, "ma", -at.ma), s.season.period, gradient.ma)
    join = namespace(at.cov).concatenate
    return gradient._replace(ar=join(by_ar, -3), ma=join(by_ma, -3))


def unit_roots(s: Structure, at: Coefficients) -> Differences:
    """A cointegrated model's I - U B, for data with an axis of sequences; or else nothing."""
    if s.rank is None:
        return Differences()
    return Differences((Difference(1, Factored.of(at.ar, s.rank).projector.unsqueeze(-3)),))
