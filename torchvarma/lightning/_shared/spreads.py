"""The unit in which a forecaster reads each window, and states its errors.

    spread^2 = own_weight (the context's variance) + usual_weight (the series' usual spread)^2

The context follows a volatility that moves. But a flat or sparse one says little of what is to
come, and the jump out of it would dominate the loss, so it is mixed with what is usual for its
series. The mix that best predicts the size of the next rows is estimated from the training windows.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchvarma._compat.modules import fill_missing_part
from torchvarma.lightning._shared.forecast_parts import Window

_FIXED_FLOOR = 0.03
"""Before training, and in older checkpoints, the usual spread is this share of the pooled one."""
_SHARES = (0.25, 0.35, 0.5, 0.65, 0.8, 0.95)
"""The values of `usual_weight` that are tried. Later rows may differ from the training rows. With
less, a flat stretch that those lacked does harm; with more, a new volatility is not followed."""
_PANEL_RANGE = 100.0
"""Windows that do not name their series are taken for a panel's if their spreads differ so much."""


def _moments(past: Tensor) -> tuple[Tensor, Tensor]:
    """Each context's mean and variance, (batch, 1, dim). NaN if nothing in it is observed."""
    center = past.nanmean(-2, keepdim=True)
    return center, (past - center).square().nanmean(-2, keepdim=True)


def _spread_if_any(center: Tensor, spread: Tensor) -> Tensor:
    """NaN in place of a spread that is only the rounding of the mean."""
    return torch.where(spread > 8 * torch.finfo(spread.dtype).eps * center.abs(), spread, torch.nan)


def _best_share(variance: Tensor, usual: Tensor, squares: Tensor) -> Tensor:
    """For each column, the mix under which the squared errors are most likely, at any overall size.

    All three are (batch, 1, dim). For errors that are normal with variance c v, the best c leaves
    the deviance mean(log v) + log mean(squares / v).
    """
    shares = variance.new_tensor(_SHARES).reshape(-1, 1, 1, 1)
    mixed = (1 - shares) * variance + shares * usual.square() + 0 * squares
    deviance = mixed.log().nanmean(1) + (squares / mixed).nanmean(1).log()
    return shares.flatten()[deviance.nan_to_num(torch.inf).argmin(0)[0]]


class WindowSpreads(nn.Module):
    """The buffers have an entry for each column, in standardised units."""

    own_weight: Tensor
    usual_weight: Tensor
    usual: Tensor
    """For a panel this is the median series', and stands in where a series has never varied."""
    is_panel: Tensor
    """1 if each series has a usual spread of its own, and 0 if not."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        for name in ("own_weight", "usual_weight", "usual", "is_panel"):
            self.register_buffer(name, torch.empty(dim))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        self.own_weight.fill_(1)
        self.usual_weight.fill_(1)
        self.usual.fill_(_FIXED_FLOOR)
        self.is_panel.zero_()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        fill_missing_part(state, prefix, lambda: WindowSpreads(len(self.usual)))
        super()._load_from_state_dict(state, prefix, *others)

    def _usual_for(self, window: Window, center: Tensor, variance: Tensor) -> Tensor:
        """A window of a panel that does not say what is usual for it goes by its own context."""
        own = variance.sqrt() if window.spread is None else window.spread.unsqueeze(-2)
        own = _spread_if_any(center, own)
        return torch.where((self.is_panel > 0.5) & ~own.isnan(), own, self.usual)

    def series_unit(self, window: Window) -> Tensor:
        """(batch, 1, dim): what puts the series of a panel on one scale; 1 for a single series."""
        return self._unit_for(self._usual_for(window, *_moments(window.past)))

    def _unit_for(self, usual: Tensor) -> Tensor:
        return torch.where(self.is_panel > 0.5, usual, 1)

    def forward(self, window: Window, scaling: str | None) -> tuple[Tensor, Tensor]:
        """Each window's centre and spread, (batch, 1, dim)."""
        center, variance = _moments(window.past)
        if scaling is None:
            return torch.zeros_like(center), torch.ones_like(center)
        usual = self._usual_for(window, center, variance)
        unit = self._unit_for(usual)
        if scaling == "mean":
            return center.nan_to_num(0), unit
        variance = torch.where(variance.isnan(), unit.square(), variance)
        mixed = self.own_weight * variance + self.usual_weight * usual.square()
        return center.nan_to_num(0), mixed.sqrt()

    @torch.no_grad()
    def estimate(self, windows: Window, is_panel: bool | None) -> None:
        """From training windows. With None, their spreads say whether they are of a panel."""
        assert windows.y is not None
        center, variance = _moments(windows.past)
        if is_panel is None or windows.spread is None:
            spreads = _spread_if_any(center, variance.sqrt())
            median = spreads.nanmedian(0).values
            ratios = (spreads / median).log().nan_to_num(0)
            differ = (ratios.amax(0) - ratios.amin(0)).exp() > _PANEL_RANGE
            usual = torch.where(differ, median, variance.nanmean(0).sqrt())
            self.is_panel.copy_(differ[0])
        else:
            usual = _spread_if_any(center, windows.spread.unsqueeze(-2)).nanmedian(0).values
            self.is_panel.fill_(is_panel)
        self.usual.copy_(torch.where(usual > 0, usual, 1)[0])
        squares = (windows.y - center).square().nanmean(-2, keepdim=True)
        share = _best_share(variance, self._usual_for(windows, center, variance), squares)
        self.own_weight.copy_(1 - share)
        self.usual_weight.copy_(share)
