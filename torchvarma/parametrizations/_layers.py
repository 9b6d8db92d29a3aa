"""`stable()` and `invertible()`, and the weight layouts of torch's layers."""

from typing import Any, Literal, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchvarma._bijections.limits import limits_for
from torchvarma._checks import as_tensor, check_choice
from torchvarma._kernels.programs import suits_kernel
from torchvarma._portable import make_portable
from torchvarma._systems.algebra import Algebra, Program, Value
from torchvarma.parametrizations._base import ShapeGuard
from torchvarma.parametrizations._chain import Step, as_stored, is_unhooked
from torchvarma.parametrizations._stable import MAP_NAMES, by_name, masked_by_name

ModuleT = TypeVar("ModuleT", bound=nn.Module)
Layout = Literal["lags", "row", "conv", "gates", "diagonal"]


def _to_lags(weight: Tensor, layout: Layout) -> Tensor:
    """The weight as (..., p, m, m)."""
    if layout == "row":
        return weight.unflatten(-1, (-1, weight.shape[0])).transpose(0, 1)
    if layout == "conv":
        return weight.unflatten(0, (-1, weight.shape[1])).flip(-1).movedim(-1, 1)
    if layout == "gates":
        return weight.unflatten(0, (-1, 1, weight.shape[1]))
    if layout == "diagonal":  # (p, m): each series has lags of its own
        return weight.mT[..., None, None]
    return weight


def _from_lags(lags: Tensor, layout: Layout) -> Tensor:
    if layout == "row":
        return lags.transpose(0, 1).flatten(1)
    if layout == "conv":
        return lags.movedim(1, -1).flip(-1).flatten(0, 1)
    if layout == "gates":
        return lags.flatten(0, 2)
    if layout == "diagonal":
        return lags[..., 0, 0].mT
    return lags


def _signed_map(
    ops: Algebra, raw: Value, unit: Value, program: Program, sign: int, dtype: torch.dtype
) -> Value:
    raw = as_stored(ops, raw * unit, dtype)
    return as_stored(ops, program(ops, raw) if sign > 0 else -program(ops, -raw), dtype)


class Arranged(ShapeGuard):
    """A stable parametrization of a weight in a layer's own layout, and with its own sign.

    A model's lags also have the buffer `raw_unit`, (..., 1, 1, 1), a factor on the raw weights.
    It is a power of two, and says how far an optimiser's step moves them.
    """

    def __init__(
        self, stable: nn.Module, layout: Layout, sign: int, raw_unit: Tensor | None = None
    ) -> None:
        super().__init__()
        self.stable: Any = stable
        self.layout = layout
        self.sign = sign
        if raw_unit is not None:
            self.register_buffer("raw_unit", raw_unit)

    def reset_buffers(self) -> None:
        if (unit := self._buffers.get("raw_unit")) is not None:
            unit.fill_(1)

    def _map_input(self, raw: Tensor) -> Tensor:
        unit = self._buffers.get("raw_unit")
        return self._signed(
            _to_lags(raw if unit is None else raw * unit.to(raw.dtype), self.layout)
        )

    def _raw_for(self, lags: Tensor) -> Tensor:
        """The inverse of `_map_input`."""
        unit = self._buffers.get("raw_unit")
        raw = _from_lags(self._signed(lags), self.layout)
        return raw if unit is None else raw / unit.to(raw.dtype)

    def stable_lags(self, raw: Tensor) -> Tensor:
        return self.stable(self._map_input(raw))

    def _step(self, raw: Tensor) -> Step | None:
        stable: Any = self._modules["stable"]
        unit = self._buffers.get("raw_unit")
        has_program = "_program" in vars(type(stable)) and is_unhooked(stable)
        if unit is None or not (has_program and suits_kernel(*raw.shape[-3:-1])):
            return None
        program = stable._program(limits_for(raw.dtype))
        return program and Step(_signed_map, (unit,), (program, self.sign, raw.dtype))

    def _signed(self, lags: Tensor) -> Tensor:
        return lags if self.sign > 0 else -lags

    def forward(self, raw: Tensor) -> Tensor:
        return _from_lags(self._signed(self.stable_lags(raw)), self.layout).contiguous()

    def right_inverse(self, weight: Tensor) -> Tensor:
        self._check_assignment(weight)
        raw = self.stable.right_inverse(self.sign * _to_lags(weight, self.layout))
        return self._raw_for(raw).contiguous()

    def _first_raw(self, zeros: Tensor) -> Tensor:
        limits_for(zeros.dtype)  # which refuses a dtype that no map can work in
        return zeros if self.stable._keeps_zero() else self.right_inverse(zeros)

    def _carry_over(self, raw: Tensor, dtype: torch.dtype, may_change: bool) -> Tensor | None:
        lags = self.stable._carry_over(self._map_input(raw), dtype, may_change)
        return None if lags is None else self._raw_for(lags)

    def extra_repr(self) -> str:
        return f"layout={self.layout!r}, sign={self.sign}"


def _layout(module: nn.Module, name: str, shape: tuple[int, ...]) -> Layout:
    layout: Layout
    if isinstance(module, nn.Conv1d) and name == "weight":
        layout = "conv"
        fits = module.in_channels == module.out_channels
        needs = "as many output channels as input channels"
    elif isinstance(module, nn.RNNBase | nn.RNNCellBase) and name.startswith("weight_hh"):
        layout = "gates"
        fits = shape[1] == module.hidden_size
        needs = "square gate blocks, which proj_size rules out"
    elif len(shape) == 2:
        layout = "row"
        fits = shape[0] > 0 and shape[1] % shape[0] == 0
        needs = "shape (m, m), or (m, m * p) for [A1 ... Ap]"
    else:
        layout = "lags"
        fits = len(shape) > 2 and shape[-1] == shape[-2]
        fits = fits and not isinstance(module, nn.modules.conv._ConvNd)
        needs = "shape (..., p, m, m), or to belong to a Linear, Conv1d or RNN"
    if not fits:
        raise ValueError(
            f"{type(module).__name__}.{name} has shape {shape}; to be fed back it needs {needs}."
        )
    return layout


def _names(module: nn.Module, name: str) -> list[str]:
    if isinstance(module, nn.RNNBase) and name in ("weight", "weight_hh"):
        return [each for each in module._flat_weights_names if each.startswith("weight_hh")]
    return ["weight_hh" if isinstance(module, nn.RNNCellBase) and name == "weight" else name]


def _register(
    module: nn.Module, name: str, method: str, max_radius: float, mask: Any, sign: int, **chart: str
) -> None:
    check_choice("method", method, MAP_NAMES)
    for each in _names(module, name):
        weight = getattr(module, each, None)
        if not isinstance(weight, Tensor):
            known = ", ".join(key for key, _ in module.named_parameters(recurse=False))
            raise ValueError(f"{type(module).__name__} has no weight {each!r}; it has: {known}.")
        if parametrize.is_parametrized(module, each):
            raise ValueError(
                f"{type(module).__name__}.{each} is already parametrized; call "
                "torch.nn.utils.parametrize.remove_parametrizations first."
            )
        layout = _layout(module, each, tuple(weight.shape))
        inner = by_name(method, max_radius, **chart)
        if mask is not None:
            mask = as_tensor("mask", mask, torch.device("cpu"))
            if mask.shape != weight.shape or mask.dtype != torch.bool:
                raise ValueError(
                    f"mask must be boolean and shaped like the weight, {tuple(weight.shape)}; "
                    f"got {mask.dtype} of shape {tuple(mask.shape)}."
                )
            inner = masked_by_name(method, max_radius, _to_lags(mask, layout), weight)
        parametrize.register_parametrization(module, each, Arranged(inner, layout, sign))
    make_portable(module)


def stable(
    module: ModuleT,
    name: str = "weight",
    *,
    method: Literal["vq", "pacf", "radial"] = "vq",
    max_radius: float = 1.0,
    mask: Tensor | None = None,
    root: Literal["cholesky", "symmetric"] = "cholesky",
    chart: Literal["free", "cayley"] = "free",
) -> ModuleT:
    """Keep `module.<name>` stable as autoregressive coefficients, and return the module.

    | module | weight | read as |
    |---|---|---|
    | `Linear`, or any matrix | `(m, m * p)` | `[A1 ... Ap]` |
    | `Conv1d` | `(m, m / groups, p)` | the last tap is lag 1; one system a group |
    | `RNN`, `GRU`, `LSTM`, their cells | each `weight_hh`, or one named | one system a gate |
    | any other | `(..., p, m, m)` | lag 1 first |

    A stable weight keeps its value. An unstable one, now or when assigned later, is shrunk into
    the region with a `StabilityWarning`. Initialise by assignment or by `reset_parameters`:
    `nn.init` cannot reach a parametrized weight. The module can be copied and pickled.

    Args:
        module: The layer.
        name: Its weight.
        method: The map: `VQ`, `PACF` or `Radial`.
        max_radius: The radius stays below this.
        mask: Boolean and shaped like the weight, which is exactly zero where this is False.
            `VQ` and `PACF` cannot hold zeros, so with a mask the radius is bent as by `Radial`,
            but from 0.95 on.
        root: For `method="pacf"`.
        chart: For `method="vq"`.

    Examples:
        >>> layer = stable(torch.nn.Conv1d(2, 2, kernel_size=3))
        >>> layer.weight = torch.full((2, 2, 3), 0.1)
        >>> layer.weight.shape
        torch.Size([2, 2, 3])
    """
    _register(module, name, method, max_radius, mask, 1, root=root, chart=chart)
    return module


def invertible(
    module: ModuleT,
    name: str = "weight",
    *,
    method: Literal["vq", "pacf", "radial"] = "vq",
    max_radius: float = 1.0,
    mask: Tensor | None = None,
    root: Literal["cholesky", "symmetric"] = "cholesky",
    chart: Literal["free", "cayley"] = "free",
) -> ModuleT:
    """Like `stable`, for moving-average coefficients: the weight's negative stays stable."""
    _register(module, name, method, max_radius, mask, -1, root=root, chart=chart)
    return module
