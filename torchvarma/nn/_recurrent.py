"""What the linear recurrent layers share: shapes, precision, lengths, and their mapped weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple, SupportsIndex

import torch
from torch import Tensor

from torchvarma._checks import check_shape
from torchvarma._kernels.opaque import opaque_scan
from torchvarma._kernels.recurrences import RECURRENCES, all_powers
from torchvarma._padding import Lengths, fill_padding
from torchvarma._portable import Portable
from torchvarma._runtime import is_compiled, is_on_host, no_autocast, records_gradient, widen
from torchvarma._systems.lti import System, from_step_matrix
from torchvarma._systems.timing import LONGEST_STEP, REGULAR, SHORTEST_STEP, Timing, unless_reset
from torchvarma.nn._rows import Flags, Times, lengths_of, timing_of


class Plan(NamedTuple):
    """The name of one of `RECURRENCES`, and its weights."""

    kind: str
    weights: Sequence[Tensor]


class Recurrent(Portable):
    """Subclasses give `_raw_weights`, and `_map`, which turns those into a plan."""

    _kept: tuple[list[Tensor], Plan] | None = None
    _frozen: tuple[str, int] | None = None
    """After `freeze`: the plan's kind, and the number of buffers that hold its weights."""

    def __init__(self, in_channels: int, state_size: int) -> None:
        super().__init__()
        self.in_channels = in_channels
        self.state_size = state_size

    def _raw_weights(self) -> list[Tensor]:
        """By attribute, since `parameters()` is empty in a replica made by `DataParallel`."""
        raise NotImplementedError

    def _map(self) -> Plan:
        """In the widest dtype."""
        raise NotImplementedError

    def _timed_plan(self, raw: list[Tensor]) -> Plan:
        """A plan whose recurrence takes `dt`."""
        raise ValueError(
            f"{type(self).__name__.removeprefix('Parametrized')} takes no dt, because its lags "
            "count rows. Use a StateSpace, or pass the time step as a channel."
        )

    def _plan(self, raw: list[Tensor], stepping: bool) -> Plan:
        if self._frozen is not None:
            kind, count = self._frozen
            return Plan(kind, [getattr(self, f"plain_{i}") for i in range(count)])
        # An edit through `.data` leaves no trace but the values. On a device, comparing those would
        # be a wait for the host, so there the maps run at every step.
        if not stepping or not is_on_host(*raw) or records_gradient(*raw):
            return self._map()
        if self._kept is None or not _unchanged(self._kept[0], raw):
            # Made outside inference mode, whose tensors a later backward pass could not use.
            with torch.inference_mode(False), torch.no_grad():
                self._kept = [x.clone() for x in raw], self._map()
        return self._kept[1]

    @torch.no_grad()
    def _freeze(self) -> None:
        """Evaluate the maps once, into buffers."""
        kind, weights = self._map()
        if kind == "linear":
            size = self.state_size // len(weights[0])
            weights = [weights[0], all_powers(from_step_matrix(weights[0], size).A)]
        dtype = torch.promote_types(self._raw_weights()[0].dtype, torch.float32)
        for i, weight in enumerate(weights):
            self.register_buffer(
                f"plain_{i}", weight.to(dtype).clone(memory_format=torch.contiguous_format)
            )
        self._frozen = kind, len(weights)

    def system(self) -> System:
        """(A, B, C, D) with state[t+1] = A state[t] + B x[t] and y[t] = C state[t] + D x[t]."""
        raise NotImplementedError

    def _run(
        self, x: Tensor, state: Tensor | None, count: Tensor | None, timing: Timing, axes: int
    ) -> tuple[Tensor, Tensor]:
        """For x with one batch axis, and then `axes` more."""
        raw = self._raw_weights()
        dtype = x.dtype if x.dtype is raw[0].dtype else torch.promote_types(x.dtype, raw[0].dtype)
        # Half precision would round a pole of 0.999 to 1, so the recurrence never uses it.
        wide = torch.float64 if dtype is torch.float64 else torch.float32
        x = x if x.dtype is wide else x.to(wide)
        if state is None:
            state = x.new_zeros(x.shape[0], self.state_size)
        elif state.dtype is not wide:
            state = state.to(wide)
        with no_autocast(x.device):
            if timing.dt is None:
                kind, weights = self._plan(raw, stepping=axes == 1)
            else:
                kind, weights = self._timed_plan(raw)
                timing = Timing(
                    timing.resets, timing.dt.to(wide).clamp(SHORTEST_STEP, LONGEST_STEP)
                )
            if axes == 1:
                y, state = RECURRENCES[kind].step(x, state, *weights)
            elif is_compiled():
                y, state = opaque_scan(kind, x, state, count, timing, *weights)
            else:
                y, state = RECURRENCES[kind].scan(x, state, count, timing, *weights)
        return y if dtype is wide else y.to(dtype), state

    def _run_batched(
        self, x: Tensor, state: Tensor | None, count: Tensor | None, timing: Timing, axes: int
    ) -> tuple[Tensor, Tensor]:
        batch = x.shape[:-axes]
        if state is not None and (
            not isinstance(state, Tensor) or state.shape != (*batch, self.state_size)
        ):
            found = tuple(state.shape) if isinstance(state, Tensor) else type(state).__name__
            raise ValueError(f"state must have shape {(*batch, self.state_size)}, got {found}.")
        if len(batch) == 1:
            return self._run(x, state, count, timing, axes)
        y, state = self._run(
            x.reshape(-1, *x.shape[-axes:]),
            None if state is None else state.reshape(-1, self.state_size),
            None if count is None else count.reshape(-1),
            Timing(*[each if each is None else each.reshape(-1, x.shape[-2]) for each in timing]),
            axes,
        )
        return y.reshape(*batch, *y.shape[1:]), state.reshape(*batch, self.state_size)

    def forward(
        self,
        x: Tensor,
        state: Tensor | None = None,
        *,
        lengths: Lengths = None,
        resets: Flags = None,
        dt: Times = None,
    ) -> tuple[Tensor, Tensor]:
        """The outputs for `x` `(..., T, channels)`, and the state `(..., state_size)` after it.

        Args:
            x: The inputs.
            state: That before the first row; zero if None.
            lengths: `(...)`. Later rows are padding and may hold anything. The outputs there are
                zero, and the state is that after each sequence's own last row.
            resets: Boolean `(..., T)`. Where it is True, the state is zeroed before that row.
            dt: Positive `(..., T)`: the time since the row before, where 1 is the usual step.
                It is for `StateSpace` alone.
        """
        check_shape("x", x, T=None, channels=self.in_channels)
        if x.shape[-2] == 0:
            raise ValueError(f"x has no steps: its shape is {tuple(x.shape)}.")
        if lengths is None:
            return self._run_batched(x, state, None, timing_of(resets, dt, x), 2)
        count = lengths_of(lengths, x)
        timing = timing_of(resets, dt, x, count)
        y, state = self._run_batched(fill_padding(x, count, 0), state, count, timing, 2)
        return fill_padding(y, count, 0), state

    def step(
        self, x: Tensor, state: Tensor | None = None, *, resets: Flags = None, dt: Times = None
    ) -> tuple[Tensor, Tensor]:
        """One step, for `x` `(..., channels)`, and any `resets` and `dt` `(...)`.

        On the CPU and without gradients it reuses the mapped weights. On another device it maps
        them at each call, so step a copy from `freeze` there.
        """
        if x.dim() == 0 or x.shape[-1] != self.in_channels:
            check_shape("x", x, channels=self.in_channels)
        timing = timing_of(resets, dt, x)
        if timing.dt is not None:
            one_row = Timing(*[each if each is None else each.unsqueeze(-1) for each in timing])
            y, state = self._run_batched(x.unsqueeze(-2), state, None, one_row, 2)
            return y.squeeze(-2), state
        if (
            timing.resets is not None
            and isinstance(state, Tensor)
            and state.shape[:-1] == x.shape[:-1]
        ):
            state = unless_reset(state, timing.resets)
        return self._run_batched(x, state, None, REGULAR, 1)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        rebuild, arguments, state = super().__reduce_ex__(protocol)
        return rebuild, arguments, {key: value for key, value in state.items() if key != "_kept"}

    def poles(self) -> Tensor:
        """The eigenvalues of `system().A`, all inside the unit circle. Complex, and detached."""
        return torch.linalg.eigvals(self._transitions().detach().cpu().double()).flatten()

    def _transitions(self) -> Tensor:
        return widen(self.system().A)


def _unchanged(copies: list[Tensor], parameters: list[Tensor]) -> bool:
    return len(copies) == len(parameters) and all(
        copy.dtype == parameter.dtype and torch.equal(copy, parameter)
        for copy, parameter in zip(copies, parameters, strict=True)
    )
