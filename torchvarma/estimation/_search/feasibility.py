"""Moves a start into the stable, invertible region and onto its restrictions."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchvarma._bijections.limits import limits_for
from torchvarma._bijections.shrink import radius_without_wait as radius
from torchvarma._bijections.shrink import shrink
from torchvarma._engines import stationary_covariance
from torchvarma._progress import Progress
from torchvarma._runtime import known
from torchvarma._systems.autoregression import head_covariance
from torchvarma._systems.doubling import eye_like
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.coordinates import Lags
from torchvarma.estimation._search.factors import PARTS, factors, map_factors, split, with_factors
from torchvarma.estimation._search.objective import log_barrier
from torchvarma.estimation._search.optimizer import Tolerance, minimize, value_and_gradient
from torchvarma.estimation._search.quasi_newton import BFGS
from torchvarma.estimation._search.regressions import gram, innovations

_MA_RADIUS = 0.95


def shrink_to(lags: Tensor, sign: int, largest: Tensor) -> Tensor:
    size = radius(sign * lags)
    return lags if known(size <= largest) else shrink(lags, largest / torch.maximum(size, largest))


@dataclass(frozen=True)
class _Centring:
    """The barrier of a bound on the radius, whose minimum is the centre of what it allows."""

    space: Lags
    sign: int
    bound: Tensor

    def take(self, index: Tensor) -> "_Centring":
        return _Centring(self.space.take(index), self.sign, self.bound[index])

    def __call__(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(
            lambda x: -log_barrier(self.sign * self.space.decode(x), self.bound), free
        )


def _lower_radius(space: Lags, sign: int, free: Tensor, largest: float) -> Tensor:
    """By the method of centres (Huard 1967), which is local, and may stall above `largest`."""
    size = radius(sign * space.decode(free))
    bound = 1.5 * size
    for _ in range(100 if space.size else 0):
        going = (size >= 0.99 * largest) & (bound > size * (1 + 1e-9))
        if not going.any():
            break
        curvature = BFGS(eye_like(free).repeat(len(free), 1, 1))
        found = minimize(
            _Centring(space, sign, bound), free, curvature, 50, Progress("", False), Tolerance()
        )
        free = torch.where(going[:, None], found.point, free)
        size = radius(sign * space.decode(free))
        bound = size + 0.3 * (bound - size)
    return free


def _into_subspace(
    lags: Tensor, space: Lags, sign: int, target: Tensor, largest: float, name: str
) -> Tensor:
    free = first = space.pull(lags)
    for _ in range(30):  # zero is the subspace's smallest point
        free = torch.where((radius(sign * space.decode(free)) > target)[:, None], 0.8 * free, free)
    generator = torch.Generator().manual_seed(0)
    others = torch.randn(4, 1, space.size, generator=generator, device="cpu").to(free)
    for guess in (free, first, *others.expand(-1, len(free), -1), None):
        size = radius(sign * space.decode(free))
        outside = ~(size < largest * (1 - 1e-8))
        if not outside.any():
            return space.decode(free)
        if guess is not None:
            free = _lower_radius(space, sign, torch.where(outside[:, None], guess, free), largest)
    raise ValueError(
        f"Found no {'stable' if sign > 0 else 'invertible'} coefficients that satisfy {name}: the "
        f"search ended at radius {float(size.max()):.6g}. Loosen the restriction."
    )


def _residual_covariance(problem: Problem, at: Coefficients) -> Tensor:
    s = problem.structure
    eye = eye_like(at.cov)
    squares = gram([(innovations(problem, at)[1], range(1))], problem.count, s.orders[0])
    rows = (problem.lengths - s.orders[0]).clamp(min=0).sum(1)[:, None, None]
    if problem.prior is None:
        squares = squares + eye * (rows < s.dim)
    else:
        squares = squares + torch.diag_embed(problem.prior.scatter)
    # Interpolation hides variance, and can make the residuals nearly collinear.
    missing = problem.y.isnan().sum((1, 2))[:, None, :] if problem.extent.most_missing else 0
    extra = (
        (missing / rows.clamp(min=1)).clamp(max=0.1).to(eye.dtype)
        + 1e-11
        + 50 * torch.finfo(eye.dtype).eps
    )
    return squares / rows.clamp(min=1) * (eye if s.diagonal else 1 + extra * eye) + 1e-24 * eye


def make_feasible(problem: Problem, start: Coefficients, margin: float = 0.0) -> Coefficients:
    """Restrict and shrink the lags, to `margin` inside the region at least; then estimate cov."""
    s = problem.structure
    targets = (
        1 - (0.3 / problem.longest).clamp(max=0.05).clamp(min=margin),
        torch.full_like(problem.longest, _MA_RADIUS),
    )
    moved = []
    for name, lags, (order, sign, subspace), target in zip(
        PARTS, start, s.parts, targets, strict=False
    ):
        space = Lags.build(subspace, order, problem.scale)
        target = target * s.max_radius
        if space.basis is None:  # scaling the lags keeps a mask's zeros
            shrunk = partial(shrink_to, sign=sign, largest=target)
            moved.append(map_factors(s, name, space.decode(space.pull(lags)), shrunk))
        else:
            ordinary, seasonal = split(s, name, lags)
            own = Lags.build(s.ordinary_spaces[PARTS.index(name)], ordinary.shape[1], problem.scale)
            ordinary = _into_subspace(ordinary, own, sign, target, s.max_radius, f"restrict_{name}")
            moved.append(torch.cat([ordinary, shrink_to(seasonal, sign, target)], 1))
    start = start._replace(ar=moved[0], ma=moved[1])
    return start._replace(cov=_residual_covariance(problem, start))


def _largest_storable(lags: Tensor, max_radius: float) -> Tensor | None:
    """The factor on each radius that brings it into the maps' working range; None if all are in."""

    def fits(some: Tensor, factor: Tensor) -> Tensor:
        scaled = shrink(some, factor / max_radius)
        dim = lags.shape[-1]
        spread = head_covariance(scaled, eye_like(lags), stationary_covariance)[..., :dim, :dim]
        return spread.diagonal(dim1=-2, dim2=-1).mean(-1) < 0.99 * limits_for(lags.dtype).variance

    if lags.shape[-3] == 0 or known(radius(lags) < 0.98 * max_radius, wait=True):
        return None
    outside = (~fits(lags, lags.new_ones(()))).nonzero().squeeze(1)
    if len(outside) == 0:
        return None
    margins = torch.arange(16, device=lags.device).to(lags.dtype)
    factors = (-1e-9 * 4**margins * (margins > 0)).exp()
    first = fits(lags[outside], factors[:, None]).to(torch.int8).argmax(0)
    return lags.new_ones(len(lags)).index_copy(0, outside, factors[first])


def make_storable(problem: Problem, at: Coefficients) -> Coefficients:
    """`at` itself, unless roots crowd the circle so that no model could hold the lags."""
    s = problem.structure
    for part, lags, (_, sign, space) in zip(PARTS, at, s.parts, strict=False):
        held = factors(s, part, lags) if space is None else []
        scales = [_largest_storable(sign * each, s.max_radius) for each in held]
        if any(scale is not None for scale in scales):
            pairs = zip(held, scales, strict=True)
            shrunk = [each if scale is None else shrink(each, scale) for each, scale in pairs]
            at = at._replace(**{part: with_factors(s, part, lags, shrunk)})
    return at
