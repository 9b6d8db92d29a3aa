"""A learnable transfer function."""

from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from torchvarma import functional as F
from torchvarma._bijections.inverse import ar_to_raw
from torchvarma._checks import check_choice, check_count, check_state_size
from torchvarma._portable import make_portable
from torchvarma._resetting import is_materialised
from torchvarma._runtime import widen
from torchvarma._systems import lti
from torchvarma.nn._initial import spread_polynomials
from torchvarma.nn._recurrent import Plan, Recurrent
from torchvarma.parametrizations._stable import MAP_NAMES, by_name


class VARMAFilter(Recurrent):
    """y[t] = sum_i ar[i] y[t-1-i] + sum_j numerator[j] x[t-j], with `ar` always stable.

    Both coefficients can be read and assigned. To identify a system, give the filter more order
    than the system has: at the true order, training often stalls with a pole in the wrong place.

    Args:
        in_channels: Of x.
        out_channels: Of y.
        p: Lags of y.
        q: Lags of x, besides x[t] itself.
        method: The map that keeps `ar` stable.
        max_radius: The poles stay inside this circle.
        device: Of the parameters.
        dtype: Of the parameters.

    Attributes:
        ar: `(p, out_channels, out_channels)`.
        numerator: `(q + 1, out_channels, in_channels)`, lag 0 first.

    Examples:
        >>> layer = tv.nn.VARMAFilter(1, 1, p=1, q=0)
        >>> layer.ar, layer.numerator = torch.full((1, 1, 1), 0.5), torch.ones(1, 1, 1)
        >>> layer(torch.ones(1, 3, 1))[0].detach().flatten()
        tensor([1.0000, 1.5000, 1.7500])
    """

    ar: Tensor

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        p: int,
        q: int,
        *,
        method: Literal["vq", "pacf", "radial"] = "vq",
        max_radius: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_choice("method", method, MAP_NAMES)
        inputs = check_count("in_channels", in_channels, 1)
        outputs = check_count("out_channels", out_channels, 1)
        p = check_count("p", p)
        q = check_count("q", q)
        super().__init__(inputs, outputs * max(p, q, 1))
        check_state_size(self.state_size)
        self.out_channels = outputs
        self.p = p
        self.q = q
        self._config = {"in_channels": inputs, "out_channels": outputs, "p": p, "q": q}
        self._config |= {"method": str(method), "max_radius": float(max_radius)}  # type: ignore[dict-item]
        self.numerator = nn.Parameter(
            torch.empty(q + 1, outputs, inputs, device=device, dtype=dtype)
        )
        self.register_parameter(
            "ar", nn.Parameter(self.numerator.new_zeros(p, outputs, outputs), requires_grad=p > 0)
        )
        register_parametrization(self, "ar", by_name(method, max_radius), unsafe=True)
        make_portable(self)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Spread each output's poles around the circle, and scale it to about unit gain."""
        if not is_materialised(self):
            return
        nn.init.normal_(self.numerator, std=((self.q + 1) * self.in_channels) ** -0.5)
        if self.p == 0:
            return
        ar = spread_polynomials(self.out_channels, self.p)[..., None, None]
        method = self._config["method"]
        raw = ar if method == "radial" else ar_to_raw(ar, "free" if method == "vq" else "cholesky")
        self._raw_weights()[1].copy_(torch.diag_embed(raw[..., 0, 0].mT))
        variance = F.autocovariance(ar, None, torch.ones_like(ar[0, 0]), 0).reshape(-1, 1)
        self.numerator.mul_(variance.rsqrt().to(self.numerator))

    def __setattr__(self, name: str, value: Any) -> None:
        """Assigning a plain tensor to a coefficient sets its values."""
        if (
            name in ("ar", "numerator")
            and "numerator" in self._parameters
            and isinstance(value, Tensor)
            and not isinstance(value, nn.Parameter)
        ):
            value = value.detach().to(self.numerator)
            if name == "numerator":
                if value.shape != self.numerator.shape:
                    raise ValueError(
                        f"numerator must have shape {tuple(self.numerator.shape)}, got "
                        f"{tuple(value.shape)}."
                    )
                self.numerator.detach().copy_(value)
                return
        super().__setattr__(name, value)

    def _raw_weights(self) -> list[Tensor]:
        chains: Any = getattr(self, "parametrizations", {})
        return [self.numerator, chains["ar"].original if "ar" in chains else self.ar]

    def system(self) -> lti.System:
        """The observer form: state[t+1] = A state[t] + B x[t] and y[t] = C state[t] + D x[t]."""
        return lti.transfer_function(self.ar, self.numerator)

    def _map(self) -> Plan:
        system = lti.transfer_function(widen(self.ar), widen(self.numerator))
        return Plan("linear", [lti.step_matrix(system).unsqueeze(0)])

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, p={self.p}, q={self.q}"
