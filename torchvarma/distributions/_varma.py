"""A VARMA process as a torch distribution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import register_kl

from torchvarma import functional as F
from torchvarma._checks import as_tensor, broadcast_batch, check_choice, check_count, check_shape
from torchvarma._engines import System
from torchvarma._engines.filtering import smoothed_rows
from torchvarma._engines.rows import row_log_densities
from torchvarma._padding import check_lengths, take_rows
from torchvarma._runtime import no_autocast, records_gradient, widen
from torchvarma._systems.divergence import whitened_trace
from torchvarma._systems.kalman import StateModel
from torchvarma._systems.noise import positive_product
from torchvarma.distributions._base import GaussianSequence, Start
from torchvarma.functional._arguments import (
    Process,
    as_process,
    check_series,
    require_finite,
    result_dtype,
)
from torchvarma.functional._filtering import draw
from torchvarma.functional._inference import forecast_from, state_after, state_after_rest
from torchvarma.functional._likelihood import LikelihoodOptions, compute
from torchvarma.functional._moments import checked_model


class VARMAProcess(GaussianSequence):
    """`steps` consecutive rows of a Gaussian VARMA process; an event is `(steps, m)`.

    In Pyro it serves as Pyro's own distributions do: in plates, in guides, and with `to_event` and
    `mask`. `torch.distributions.kl_divergence` of two processes is exact.

    Args:
        ar: `(..., p, m, m)`, or None.
        ma: `(..., q, m, m)`, or None.
        cov: `(..., m, m)`.
        steps: Rows in an event. With None, `log_prob` takes any number, and nothing can be drawn.
        mean: `(..., m)`.
        offset: `(..., steps, m)`, added to the mean: a regression with VARMA errors.
        start: `"stationary"` draws the past from the process's own law. With `"rest"` there is no
            past, so the variance builds up from `cov`, as that of a forecast's errors does.
        validate_args: Whether invalid coefficients raise a ValueError. If not, as within Pyro's
            MCMC, their `log_prob` is -inf, so that a sampler rejects them.

    Examples:
        >>> ar, cov = 0.5 * torch.eye(2)[None], torch.eye(2)
        >>> process = tv.distributions.VARMAProcess(ar, None, cov, steps=30)
        >>> process.log_prob(process.sample((4,))).shape
        torch.Size([4])
    """

    start: Start = "stationary"
    _factor: Tensor | None = None
    """cov's Cholesky factor in the widest dtype, if cov was made from that."""

    def __init__(
        self,
        ar: Tensor | None,
        ma: Tensor | None,
        cov: Tensor,
        steps: int | None,
        mean: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        start: Start = "stationary",
        validate_args: bool | None = None,
    ) -> None:
        check_choice("start", start, ("stationary", "rest"))
        self.start = start
        process = as_process(ar, ma, cov, mean)
        self.ar, self.ma, self.cov, self.loc = process.tensors()
        self.steps = None if steps is None else check_count("steps", steps, 1)
        batch = process.batch
        event = (self.steps or 1, self.cov.shape[-1])
        self.offset = None if offset is None else as_tensor("offset", offset, self.cov.device)
        if self.offset is not None:
            check_shape("offset", self.offset, steps=event[0], m=event[1])
            batch = broadcast_batch(coefficients=batch, offset=self.offset.shape[:-2])
        super().__init__(torch.Size(batch), torch.Size(event), validate_args)
        if self._validate_args:
            checked_model(process)
            if self.offset is not None:
                require_finite("offset", self.offset, wait=not records_gradient(self.offset))

    @classmethod
    def _from_factor(
        cls,
        ar: Tensor,
        ma: Tensor,
        factor: Tensor,
        steps: int | None,
        mean: Tensor,
        offset: Tensor | None,
        start: Start = "stationary",
    ) -> "VARMAProcess":
        """For a module's weights, which are valid by construction, and so are checked on use."""
        with no_autocast(factor.device):
            cov = (factor @ factor.mT).to(ar.dtype)
        process = cls(ar, ma, cov, steps, mean, offset=offset, start=start, validate_args=False)
        process._factor = factor
        process._validate_args = True
        return process

    def _wide_cov(self) -> Tensor:
        return self.cov if self._factor is None else positive_product(self._factor)

    def __repr__(self) -> str:
        orders = f"p={self.ar.shape[-3]}, q={self.ma.shape[-3]}"
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"VARMAProcess({orders}, {shapes})"

    def _batched_loc(self) -> Tensor:
        return self.loc.expand(*self.batch_shape, -1)

    @property
    def mean(self) -> Tensor:
        """`(..., steps, m)`."""
        mean = self._batched_loc().unsqueeze(-2).expand(self._extended_shape())
        return mean if self.offset is None else mean + self.offset

    @property
    def variance(self) -> Tensor:
        """`(..., steps, m)`."""
        if self.start == "rest":
            cov = self._law_of_event().cov
        else:
            cov = F.autocovariance(self.ar, self.ma, self._wide_cov(), 0)
        return cov.diagonal(dim1=-2, dim2=-1).to(self._dtype).expand(self._extended_shape())

    @property
    def _dtype(self) -> torch.dtype:
        return result_dtype(self.ar, self.ma, self.cov, self.loc)

    def _process(self) -> Process:
        return as_process(self.ar, self.ma, self._wide_cov(), self._batched_loc())

    def _state_model(self) -> StateModel:
        model = checked_model(self._process())
        return model.at_rest() if self.start == "rest" else model

    def _law_of_event(self) -> F.Forecast:
        """As a forecast from no past at all."""
        found = forecast_from(self._process(), self._state_model(), self.event_shape[0])
        return replace(found, mean=self.mean.to(found.mean.dtype))

    def forecast(self, past: Tensor, steps: int, *, lengths: Any = None) -> F.Forecast:
        """The exact law of the `steps` rows that follow `past`, which is an event's first rows.

        Args:
            past: `(..., T, m)`. NaN is missing. An `offset` must cover these rows and the steps.
            steps: The horizon.
            lengths: How many rows of `past` count.
        """
        past = check_series(past, "past", self.cov.device)
        check_shape("past", past, T=None, m=self.cov.shape[-1])
        steps = check_count("steps", steps, 1)
        dtype = torch.promote_types(self._dtype, past.dtype)
        later: Tensor | float = 0.0
        if self.offset is not None:
            past, later = self._apart_from_offset(self.offset, past, steps, lengths)
        process = self._process()
        if self.start == "rest":
            model = state_after_rest(past, process, lengths)
        else:
            model = state_after(past, *process.tensors(), lengths)[1]
        found = forecast_from(process._replace(dtype=dtype), model, steps)
        return replace(found, mean=(found.mean + later).to(dtype))

    @staticmethod
    def _apart_from_offset(
        offset: Tensor, past: Tensor, steps: int, lengths: Any
    ) -> tuple[Tensor, Tensor]:
        """The past less its offset, and the offset over the steps."""
        ends = torch.as_tensor(check_lengths(lengths, past), device=past.device)
        needed = max(int(ends.max()) + steps, past.shape[-2])
        if needed > offset.shape[-2]:
            raise ValueError(
                f"The process has an offset for {offset.shape[-2]} rows, and this forecast needs "
                f"{needed}. Build it with an offset that covers the past and the steps."
            )
        require_finite("offset", offset)
        ahead = ends[..., None, None] + torch.arange(steps, device=past.device)[:, None]
        return widen(past) - offset[..., : past.shape[-2], :], take_rows(offset, ahead)

    def log_prob(
        self, value: Tensor, *, lengths: Any = None, missing: bool | None = None
    ) -> Tensor:
        """The exact log-density. The options are those of `functional.log_likelihood`."""
        value = check_series(value, "value", self.cov.device)
        check_shape("value", value, steps=self.steps, m=self.cov.shape[-1])
        # NaN in an offset must not pass for a missing cell.
        y = value if self.offset is None else value - self.offset.nan_to_num(*[torch.inf] * 3)
        parts = (self.ar, self.ma, self.cov, self._batched_loc())
        options = LikelihoodOptions(
            missing=missing, strict=self._validate_args, from_rest=self.start == "rest"
        )
        density = compute(y, *parts, lengths, options, self._factor)
        return density.to(result_dtype(y, *parts))

    def _row_log_probs(self, errors: Tensor, has_gaps: bool) -> Tensor:
        """(..., T): that of each row given those before it, for data less its mean."""
        system = System(self.ar, self.ma, self._wide_cov(), self.loc, self._factor)
        with no_autocast(errors.device):
            return row_log_densities(system, widen(errors), self.start == "rest", has_gaps)

    def _with_gaps_drawn(self, errors: Tensor) -> Tensor:
        """Data less its mean, whose missing cells are a joint draw given the others.

        It moves a draw of the process by the smoothed difference (Durbin and Koopman 2002).
        """
        with no_autocast(errors.device):
            drawn = widen(self.sample(errors.shape[:-2]))
            difference = smoothed_rows(widen(errors) - drawn, self._state_model())[0]
        return drawn + difference

    def rsample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """A draw that gradients pass through, exact from its first row."""
        steps = self._checked_steps()
        at_rest = self.start == "rest"
        y = draw(self._process(), steps, sample_shape, generator, self._factor, at_rest)
        y = y.to(self._dtype)
        return y if self.offset is None else y + self.offset


@register_kl(VARMAProcess, VARMAProcess)
def _kl_divergence(p: VARMAProcess, q: VARMAProcess) -> Tensor:
    """KL(p | q), in time linear in the steps. `_systems.divergence` has the derivation."""
    if p.steps is None or q.steps not in (None, p.steps) or p.event_shape[1] != q.event_shape[1]:
        raise ValueError(
            f"The KL divergence needs two laws of the same steps and series, got {p} and {q}, with "
            f"steps={p.steps} and {q.steps}."
        )
    with no_autocast(p.cov.device):
        mean = widen(p.mean)
        trace = whitened_trace(p._state_model(), q._state_model(), p.steps)
        divergence = p.log_prob(mean) - q.log_prob(mean) + (trace - p.event_shape.numel()) / 2
    return divergence.to(torch.promote_types(p._dtype, q._dtype))
