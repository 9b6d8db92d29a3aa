"""A learnable transfer function."""

from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from torchvarma._checks import check_choice, check_count, check_state_size
from torchvarma._runtime import widen
from torchvarma._systems import lti
from torchvarma.nn._recurrent import Recurrent
from torchvarma.parametrizations._stable import by_name


class VARMAFilter(Recurrent):
    """y[t] = sum_i ar[i] y[t-1-i] + sum_j numerator[j] x[t-j], with `ar` always stable.

    Both coefficients can be read and assigned.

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
        method: Literal["vq", "pacf"] = "vq",
        max_radius: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_choice("method", method, ("vq", "pacf"))
        inputs, outputs = (
            check_count("in_channels", in_channels, 1),
            check_count("out_channels", out_channels, 1),
        )
        p, q = check_count("p", p), check_count("q", q)
        super().__init__(inputs, outputs * max(p, q, 1))
        check_state_size(self.state_size)
        self.out_channels, self.p, self.q = outputs, p, q
        self._config = {"in_channels": inputs, "out_channels": outputs, "p": p, "q": q}
        self._config |= {"method": str(method), "max_radius": float(max_radius)}  # type: ignore[dict-item]
        self.numerator = nn.Parameter(
            torch.empty(q + 1, outputs, inputs, device=device, dtype=dtype)
        )
        self.register_parameter(
            "ar", nn.Parameter(self.numerator.new_zeros(p, outputs, outputs), requires_grad=p > 0)
        )
        register_parametrization(self, "ar", by_name(method, max_radius), unsafe=True)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Small random poles, and about unit gain."""
        nn.init.normal_(self.numerator, std=((self.q + 1) * self.in_channels) ** -0.5)
        raw = self.get_parameter("parametrizations.ar.original")
        nn.init.normal_(raw, std=0.3 * (max(self.p, 1) * self.out_channels) ** -0.5)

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

    def _wide_system(self) -> lti.System:
        return lti.transfer_function(widen(self.ar), widen(self.numerator))

    def _scan(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return lti.respond(self._wide_system(), x, state)

    def _step_weights(self, dtype: torch.dtype) -> Tensor:
        return lti.step_matrix(self._wide_system()).to(dtype)

    def _step(self, x: Tensor, state: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        both = torch.cat([state, x], -1) @ weights
        return both[:, self.state_size :], both[:, : self.state_size]

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, p={self.p}, q={self.q}"
