"""What a latent process says of its data: the likelihood, the factors, the gaps and the future."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import broadcast_batch, check_shape
from torchvarma._engines.latent import SHORT, Edges, LatentData, LatentSystem, condition
from torchvarma._engines.latent.drawing import draw_parts
from torchvarma._engines.latent.forecasting import FactorErrorLaw, Summing, forecast
from torchvarma._opaque import opaque
from torchvarma._padding import Lengths, check_lengths, fill_padding
from torchvarma._runtime import is_compiled, known, no_autocast, records_gradient, require, widen
from torchvarma.functional._arguments import has_gaps, has_overflowed, require_finite
from torchvarma.functional._factor_estimates import FactorForecast, FactorPosterior, RowLaws
from torchvarma.functional._latent_arguments import (
    LatentModel,
    has_density,
    is_resolved,
    require_valid_model,
)

_UNDEFINED = (
    "The latent process has no density here. If y has missing cells (NaN), pass missing=True. For "
    "the exact cause, repeat the call under torch.no_grad(), or on the CPU."
)


class Observed(NamedTuple):
    """A method's data."""

    y: Tensor
    """(..., T, m). NaN is missing."""
    lengths: Lengths = None
    missing: bool | None = None


def _check_rows(model: LatentModel, rows: int) -> None:
    for name in ("noise_scale", "mean"):
        part = getattr(model, name)
        if part is not None and 1 < part.shape[-2] < rows:
            raise ValueError(
                f"The process has a {name} for {part.shape[-2]} rows, and {rows} are needed. For a "
                f"forecast, build it with a {name} that covers the past and the steps."
            )


def _rows_of(x: Tensor, first: int, stop: int) -> Tensor:
    return x if x.shape[-2] == 1 else x[..., first:stop, :]


def _may_have_gaps(model: LatentModel, y: Tensor, wait: bool) -> bool:
    """Where looking would stall a device, gaps are allowed for if that costs little."""
    if y.is_cpu and known(y.new_ones(()) > 0):
        return has_gaps(y)
    is_complete = known(~y.isnan(), wait=wait)
    if is_complete is None:
        return not model.noise_ar.shape[-2] or y.shape[-2] * model.loadings.shape[-1] <= SHORT
    return not is_complete


def _prepared(
    model: LatentModel, data: Observed, wait: bool, *, is_causal: bool = False
) -> tuple[LatentSystem, LatentData, int | Tensor]:
    """The engines' model and data, and the rows that count.

    If the result `is_causal`, padding cannot reach the rows that count, and so passes for data.
    """
    y = data.y
    rows = y.shape[-2]
    check_shape("y", y, T=None, m=model.dim())
    if y.device != model.cov.device:
        raise ValueError(
            f"The arguments must share a device, got y on {y.device}, the model on "
            f"{model.cov.device}; use .to(device)."
        )
    broadcast_batch(y=y.shape[:-2], model=model.batch)
    _check_rows(model, rows)
    count = check_lengths(data.lengths, y, wait=wait)
    y = fill_padding(widen(y), count, 0)
    gaps = _may_have_gaps(model, y, wait) if data.missing is None else data.missing
    seen = ~y.isnan() if gaps else None
    if isinstance(count, Tensor) and not is_causal:
        seen = fill_padding(torch.ones_like(y) > 0 if seen is None else seen, count, False)
    x = y if model.mean is None else fill_padding(y - _rows_of(model.mean, 0, rows), count, 0)
    x = x if seen is None else torch.where(seen, x, 0)
    system = model.system()
    return (
        system._replace(noise_scale=_rows_of(system.noise_scale, 0, rows)),
        LatentData(x, seen),
        count,
    )


def _waits(model: LatentModel, y: Tensor) -> bool:
    return not records_gradient(y, *model.named().values())


def _require_finite(model: LatentModel, data: Observed, value: Tensor, wait: bool) -> None:
    """Raise the cause of a result that is not finite."""
    fine = value.isfinite().all() & is_resolved(model.system()).all()
    holds = known(fine, wait=wait)
    if holds:
        return
    if holds is None:
        require(fine | has_overflowed(data.y, *model.named().values()), _UNDEFINED, wait=wait)
        return
    y = fill_padding(data.y, check_lengths(data.lengths, data.y), 0)
    require_finite("y", y, gaps=True)
    if data.missing is False:
        require(~y.isnan(), "y has missing cells (NaN); pass missing=True.")
    require_valid_model(model, wait=True)
    if model.mean is not None:
        require_finite("mean", model.mean)
    raise ValueError("The log-likelihood overflowed; rescale y, loadings and noise_scale.")


def log_density(
    model: LatentModel, data: Observed, *, by_row: bool = False, strict: bool = True
) -> Tensor:
    """In the widest dtype: (...), or with `by_row` each row's given those before it, (..., T).

    Unless `strict`, a model outside the domain has the value -inf, and is no error.
    """
    if is_compiled():
        return _as_one_operation(model, data, by_row, strict)
    wait = _waits(model, data.y)
    with no_autocast(data.y.device):
        has_no_gaps = data.missing is False or (
            data.missing is None and data.lengths is not None and not _has_gaps_within(model, data)
        )
        system, centred, count = _prepared(model, data, wait, is_causal=has_no_gaps)
        is_padded = has_no_gaps and isinstance(count, Tensor)
        engine = condition(system, centred, wait=wait, needs_rows=by_row)
        if by_row or is_padded:
            value = fill_padding(engine.row_log_densities().unsqueeze(-1), count, 0).squeeze(-1)
            value = value if by_row else value.sum(-1)
        else:
            value = engine.log_density()
        value = value.expand(broadcast_batch(value.shape, model.batch + (1,) * by_row))
        if not strict:
            valid = has_density(model, model.system())[(..., *(None,) * by_row)]
            return torch.where(value.isfinite() & valid, value, -torch.inf)
        with torch.no_grad():
            _require_finite(model, data, value, wait)
    return value


def _has_gaps_within(model: LatentModel, data: Observed) -> bool:
    wait = _waits(model, data.y)
    y = fill_padding(data.y, check_lengths(data.lengths, data.y, wait=wait), 0)
    return _may_have_gaps(model, y, wait)


def _as_one_operation(model: LatentModel, data: Observed, by_row: bool, strict: bool) -> Tensor:
    """Within a compiled graph, the likelihood is one opaque operation."""
    flags = {"rest": model.from_rest, "rows": by_row, "strict": strict}
    flags |= {"gaps": data.missing is True, "complete": data.missing is False}
    settings = " ".join([str(model.squarings), *[name for name, is_set in flags.items() if is_set]])
    count = check_lengths(data.lengths, data.y, wait=False)
    lengths = count if isinstance(count, Tensor) else None
    value = _opaque_density(settings, lengths, [data.y, *model.named().values()])[0]
    return value.expand(broadcast_batch(value.shape, model.batch + (1,) * by_row))


def _from_settings(settings: str, inputs: list[Tensor]) -> tuple[LatentModel, list[str]]:
    squarings, *flags = settings.split()
    _, ar, ma, cov, loadings, noise_scale, noise_ar, *mean = inputs
    shapes = [x.shape[:-3] for x in (ar, ma)] + [x.shape[:-2] for x in inputs[3:]]
    parts = (ar, ma, cov, loadings, noise_scale, noise_ar, mean[0] if mean else None)
    batch = broadcast_batch(*shapes)
    return LatentModel(*parts, "rest" in flags, int(squarings), batch, cov.dtype), flags


def _eagerly(settings: str, lengths: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    model, flags = _from_settings(settings, inputs)
    missing = True if "gaps" in flags else False if "complete" in flags else None
    data = Observed(inputs[0], lengths, missing)
    value = log_density(model, data, by_row="rows" in flags, strict="strict" in flags)
    return [value + 0 * sum(x.sum() for x in inputs if not x.numel())]


def _empty_value(settings: str, lengths: Tensor | None, inputs: list[Tensor]) -> list[Tensor]:
    model, flags = _from_settings(settings, inputs)
    y = inputs[0]
    batch = broadcast_batch(model.batch, y.shape[:-2], () if lengths is None else lengths.shape)
    return [widen(y.new_empty((*batch, y.shape[-2]) if "rows" in flags else batch))]


_opaque_density = opaque("latent_log_density", _eagerly, _empty_value)


def _result_dtype(model: LatentModel, y: Tensor) -> torch.dtype:
    return torch.promote_types(model.dtype, y.dtype)


def posterior(model: LatentModel, data: Observed) -> FactorPosterior:
    wait = _waits(model, data.y)
    dtype = _result_dtype(model, data.y)
    with no_autocast(data.y.device):
        system, centred, _ = _prepared(model, data, wait)
        mean, cov = condition(system, centred, wait=wait).factor_moments()
        with torch.no_grad():
            _require_finite(model, data, mean, wait)
    batch = broadcast_batch(mean.shape[:-2], model.batch)
    mean = mean.to(dtype).expand(*batch, -1, -1)
    cov = ((cov + cov.mT) / 2).to(dtype).expand(*batch, -1, -1, -1)
    return FactorPosterior(mean, cov, system, centred)


def _packaged(
    model: LatentModel,
    mean: Tensor,
    variance: Tensor,
    errors: FactorErrorLaw | RowLaws,
    dtype: torch.dtype,
) -> FactorForecast:
    batch = broadcast_batch(mean.shape[:-2], variance.shape[:-2], model.batch)
    mean, variance = (x.to(dtype).expand(*batch, -1, -1) for x in (mean, variance.clamp(min=0)))
    return FactorForecast(mean, variance, errors)


def in_sample(model: LatentModel, data: Observed, smooths: bool) -> FactorForecast:
    """Each row's law given the rows before it or, if it `smooths`, given all."""
    with no_autocast(data.y.device):
        system, centred, _ = _prepared(model, data, True)
        laws = RowLaws(system, centred, smooths)
        if smooths:
            mean, variance = condition(system, centred, Edges(True, True)).smoothed_cells()
        else:
            cells = laws.cells()
            mean = cells.mean
            variance = cells.variance()
        _require_finite(model, data, mean, True)
    if model.mean is not None:
        mean = mean + _rows_of(model.mean, 0, mean.shape[-2])
    if smooths:  # an observed cell comes back to the last digit
        is_seen = True if centred.seen is None else centred.seen
        is_seen = torch.as_tensor(is_seen, device=mean.device)
        mean = torch.where(is_seen, data.y, mean)
        variance = torch.where(is_seen, 0, variance)
    return _packaged(model, mean, variance, laws, _result_dtype(model, data.y))


def marginal_law(model: LatentModel, steps: int) -> FactorForecast:
    """Of the first rows, as a forecast from no past at all."""
    nothing = LatentData(widen(model.cov.new_zeros(0, model.dim())), None)
    with no_autocast(model.cov.device):
        mean, errors = forecast(model.system(), nothing, steps)
        mean = mean if model.mean is None else mean + model.mean
        return _packaged(model, mean, errors.variance(), errors, model.dtype)


def _forecast_of_equals(
    model: LatentModel, y: Tensor, steps: int, summing: Summing | None, missing: bool | None
) -> FactorForecast:
    """For sequences of one length."""
    rows = y.shape[-2]
    _check_rows(model, rows + steps)
    data = Observed(y, None, missing)
    wait = _waits(model, y) or bool(model.noise_ar.shape[-2])
    centred = _prepared(model, data, wait)[1]
    mean, errors = forecast(model.system(), centred, steps, summing)
    _require_finite(model, data, mean, wait)
    if model.mean is not None:
        path = _rows_of(model.mean, rows, rows + steps)
        if summing is not None:
            terms = (
                summing.rows.unsqueeze(-2) + torch.arange(1, steps + 1, device=y.device)[:, None]
            )
            path = path * torch.where(summing.series, terms, 1)
        mean = mean + path
    return _packaged(model, mean, errors.variance(), errors, _result_dtype(model, y))


def _members(model: LatentModel, batch: Sequence[int], index: Tensor) -> LatentModel:
    """Those at these places of the flattened batch."""
    taken = {}
    for name, x in model.named().items():
        event = x.shape[-3:] if name in ("ar", "ma") else x.shape[-2:]
        if x.dim() > len(event):
            taken[name] = x.expand(*batch, *event).reshape(math.prod(batch), *event)[index]
    return model._replace(**taken, batch=(len(index),))  # type: ignore[arg-type]


def forecast_after(
    model: LatentModel, data: Observed, steps: int, summing: Summing | None = None
) -> FactorForecast:
    """The law of the `steps` rows after the data. With `summing`, the mean must be constant."""
    y = data.y
    with no_autocast(y.device):
        count = check_lengths(data.lengths, y)
        if isinstance(count, int):
            return _forecast_of_equals(model, y, steps, summing, data.missing)
        # Each length has a window of its own, so sequences are taken in groups, and put back.
        batch = broadcast_batch(model.batch, y.shape[:-2], count.shape)
        counts = count.expand(batch).flatten()
        y = y.expand(*batch, -1, -1).reshape(len(counts), *y.shape[-2:])
        parts = []
        for rows in sorted(set(counts.tolist())):
            index = (counts == rows).nonzero().squeeze(1)
            own = summing and summing._replace(
                rows=summing.rows.expand(*batch, -1).reshape(len(counts), -1)[index]
            )
            members = _members(model, batch, index)
            parts.append(_forecast_of_equals(members, y[index, :rows], steps, own, data.missing))
        whole = parts[0]._joined(parts)
        places = counts.argsort(stable=True).argsort().reshape(batch)
        errors = FactorErrorLaw(*(x[places] for x in whole._error_law()))
        return replace(
            whole, mean=whole.mean[places], variance=whole.variance[places], errors=errors
        )


def draw(
    model: LatentModel, steps: int, shape: Sequence[int], generator: torch.Generator | None
) -> Tensor:
    """(*shape, steps, m), where `shape` ends with the batch."""
    with no_autocast(model.cov.device):
        y = draw_parts(model.system(), steps, shape, generator)[1]
    return (y if model.mean is None else y + model.mean).to(model.dtype)
