"""What the linear recurrent layers share: shapes, precision, and the weights that `step` keeps."""

from typing import Any, SupportsIndex

import torch
from torch import Tensor

from torchvarma._checks import check_shape
from torchvarma._portable import Portable
from torchvarma._runtime import is_eager, no_autocast, widen
from torchvarma._systems.lti import System


class Recurrent(Portable):
    """Subclasses give `_scan`, `_step_weights` and `_step`, on one batch axis."""

    _kept: tuple[list[Any], Any] | None = None

    def __init__(self, in_channels: int, state_size: int) -> None:
        super().__init__()
        self.in_channels, self.state_size = in_channels, state_size

    def _raw_weights(self) -> list[Tensor]:
        """By attribute, since `parameters()` is empty in a replica made by `DataParallel`."""
        raise NotImplementedError

    def _scan(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _step_weights(self, dtype: torch.dtype) -> Any:
        raise NotImplementedError

    def _step(self, x: Tensor, state: Tensor, weights: Any) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def system(self) -> System:
        """(A, B, C, D) with state[t+1] = A state[t] + B x[t] and y[t] = C state[t] + D x[t]."""
        raise NotImplementedError

    def _call(
        self, function: Any, x: Tensor, state: Tensor | None, axes: int
    ) -> tuple[Tensor, Tensor]:
        """Half precision would round a pole of 0.999 to 1, so the recurrence never uses it."""
        batch, dtype = x.shape[:-axes], torch.promote_types(x.dtype, self._raw_weights()[0].dtype)
        wide = torch.promote_types(dtype, torch.float32)
        if state is None:
            state = x.new_zeros(*batch, self.state_size, dtype=wide)
        elif not isinstance(state, Tensor) or state.shape != (*batch, self.state_size):
            found = tuple(state.shape) if isinstance(state, Tensor) else type(state).__name__
            raise ValueError(f"state must have shape {(*batch, self.state_size)}, got {found}.")
        with no_autocast(x.device):
            flat = x.to(wide).reshape(batch.numel(), *x.shape[-axes:])
            y, state = function(flat, state.to(wide).reshape(-1, self.state_size))
        return y.reshape(*batch, *y.shape[1:]).to(dtype), state.reshape(*batch, self.state_size)

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The outputs for `x` `(..., T, channels)`, and the state `(..., state_size)` after it."""
        check_shape("x", x, T=None, channels=self.in_channels)
        if x.shape[-2] == 0:
            raise ValueError(f"x has no steps: its shape is {tuple(x.shape)}.")
        return self._call(self._scan, x, state, 2)

    def step(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """One step, for `x` `(..., channels)`. Without gradients it reuses the mapped weights."""
        check_shape("x", x, channels=self.in_channels)
        return self._call(
            lambda x, state: self._step(x, state, self._current(x.dtype)), x, state, 1
        )

    def _current(self, dtype: torch.dtype) -> Any:
        parameters = self._raw_weights()
        if not is_eager(*parameters) or (
            torch.is_grad_enabled() and any(p.requires_grad for p in parameters)
        ):
            return self._step_weights(dtype)
        if self._kept is None or not _unchanged(self._kept[0], parameters, dtype):
            # Made outside inference mode, whose tensors a later backward pass could not use.
            with torch.inference_mode(False), torch.no_grad():
                marks = [p.clone() if p.is_cpu else _version(p) for p in parameters]
                self._kept = [dtype, *marks], self._step_weights(dtype)
        return self._kept[1]

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        rebuild, arguments, state = super().__reduce_ex__(protocol)
        return rebuild, arguments, {key: value for key, value in state.items() if key != "_kept"}

    def poles(self) -> Tensor:
        """The eigenvalues of `system().A`, all inside the unit circle. Complex, and detached."""
        return torch.linalg.eigvals(self._transitions().detach().cpu().double()).flatten()

    def _transitions(self) -> Tensor:
        return widen(self.system().A)


def _version(parameter: Tensor) -> tuple[Any, ...]:
    return (
        parameter.device,
        parameter.data_ptr(),
        0 if parameter.is_inference() else parameter._version,
    )


def _unchanged(marks: list[Any], parameters: list[Any], dtype: torch.dtype) -> bool:
    """On CPU values are compared, since edits through `.data` leave the version as it was."""
    return (
        marks[0] == dtype
        and len(marks) == len(parameters) + 1
        and all(
            p.is_cpu and p.dtype == mark.dtype and torch.equal(p, mark)
            if isinstance(mark, Tensor)
            else mark == _version(p)
            for mark, p in zip(marks[1:], parameters, strict=True)
        )
    )
