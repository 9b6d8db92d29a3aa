"""What the current execution mode allows. Every use of torch's private switches is here."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

NO_CONTEXT = nullcontext()
PLAIN_TENSORS = (Tensor, torch.nn.Parameter)
_is_batched = torch._C._functorch.is_legacy_batchedtensor


def _is_traced() -> bool:
    return (
        torch.compiler.is_compiling()
        or torch._C._is_tracing()
        or torch._C._len_torch_dispatch_stack() > 0
    )


def _holds_values(tensor: Tensor) -> bool:
    return type(tensor) in PLAIN_TENSORS and not tensor.is_meta and not _is_batched(tensor)


def is_eager(*tensors: Tensor) -> bool:
    """Whether these are ordinary tensors, with no tracer or `torch.func` transform watching."""
    return (
        not _is_traced()
        and not is_transformed()
        and torch.autograd.forward_ad._current_level < 0
        and (not tensors or all([_holds_values(tensor) for tensor in tensors]))
    )


def is_on_host(*tensors: Tensor) -> bool:
    """Whether these are ordinary CPU tensors, which NumPy may read."""
    if not is_eager():
        return False
    for tensor in tensors:  # a loop is quicker than `all`, and this runs before every kernel
        if type(tensor) not in PLAIN_TENSORS or not tensor.is_cpu or _is_batched(tensor):
            return False
    return True


def allows_own_gradient() -> bool:
    """Whether an `autograd.Function` made of torch operations may stand in for them."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or is_transformed()
        or torch.autograd.forward_ad._current_level >= 0
    )


def direct_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` for eager callers, without the unwrapping that `torch.func` would need."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def rounds_products(tensor: Tensor) -> bool:
    """Whether matrix products of this tensor are done in TF32, which has ten bits."""
    return tensor.is_cuda and tensor.dtype == torch.float32 and _allows_tf32()


def _allows_tf32() -> bool:
    settings = torch.backends.cuda.matmul
    precision = getattr(settings, "fp32_precision", None)  # since torch 2.9
    return settings.allow_tf32 if precision is None else precision == "tf32"


# What `torch.compiler.assume_constant_result` does, without its import of the compiler.
_allows_tf32._dynamo_marked_constant = True  # type: ignore[attr-defined]


def is_compiled() -> bool:
    """Whether a graph is being captured, with no `torch.func` transform, where custom ops work."""
    transformed = is_transformed()
    return torch.compiler.is_compiling() and not transformed and not is_exported()


def is_exported() -> bool:
    """Whether a graph is being captured to run elsewhere, without this library's kernels."""
    # Under torch 2.7's compiler `is_exporting` is always true, but the flag behind it is right.
    exporting = torch.compiler.is_exporting() and getattr(
        torch.compiler, "_is_exporting_flag", True
    )
    return exporting or torch.jit.is_tracing()


@torch._disable_dynamo  # which, unlike `torch.compiler.disable`, imports the compiler when called
def _untraced(function: Callable[..., None], *arguments: Any) -> None:
    function(*arguments)


def call_between_graphs(function: Callable[..., None], *arguments: Any) -> None:
    """Call the function eagerly. Under `torch.compile` that is a graph break."""
    if torch.compiler.is_dynamo_compiling():
        _untraced(function, *arguments)
    else:
        function(*arguments)


def is_transformed() -> bool:
    """Whether a `torch.func` transform is active."""
    return torch._C._are_functorch_transforms_active()


def is_fixed_size(size: object) -> bool:
    """Whether a size is a plain number, and not one that a tracer lets vary."""
    return type(size) is int and not torch.compiler.is_dynamo_compiling()


def parametrization_cache() -> dict[tuple[int, str], Tensor] | None:
    """Where `parametrize.cached()` keeps weights, by module id and name; None outside of it."""
    return parametrize._cache if parametrize._cache_enabled else None  # type: ignore[return-value]


def has_saved_tensor_hooks() -> bool:
    """Not every torch has a getter for this, but all refuse to disable active hooks."""
    if not torch._C._autograd._saved_tensors_hooks_is_enabled():  # type: ignore[attr-defined]
        return False
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("torchvarma is looking for hooks"):
            return False
    except RuntimeError:
        return True


def records_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any([tensor.requires_grad for tensor in tensors])


def peek(tensor: Tensor, *, wait: bool = False) -> Tensor | None:
    """The tensor's values, or None if it has none or reading them would stall a CUDA stream.

    Under `vmap` the result holds the whole batch, so reduce it over all axes.
    """
    if _is_traced():
        return None
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor if _holds_values(tensor) and (wait or not tensor.is_cuda) else None


def known(condition: Tensor, *, wait: bool = False) -> bool | None:
    """Whether `condition` holds everywhere; None if that cannot be read now."""
    values = peek(condition, wait=wait)
    return None if values is None else bool(values.all() if values.dim() else values)


def is_finite(tensor: Tensor) -> Tensor:
    """`torch.isfinite`, in two launches where that takes four."""
    return tensor.detach().abs() < torch.inf


def known_finite(total: Tensor, *, wait: bool = False) -> bool:
    """Whether a few detached sums are seen to be finite. The host tests them, with no launch."""
    values = peek(total, wait=wait)
    return values is not None and math.isfinite(values.sum() if values.dim() else values)


def require(
    condition: Tensor, message: str, detail: Callable[[], str] | None = None, *, wait: bool = True
) -> None:
    """Raise ValueError unless `condition` holds everywhere.

    Where the values cannot be read (a compiled graph, or CUDA with `wait=False`) the check
    becomes an assertion on the device, which costs no host wait.
    """
    holds = known(condition, wait=wait)
    if holds is None:
        if not is_transformed():
            torch._assert_async(condition.all() if condition.dim() else condition, message)
    elif not holds:
        raise ValueError(f"{message} {detail()}" if detail and is_eager(condition) else message)


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def widen(tensor: Tensor) -> Tensor:
    """The tensor in float64, where its device has that."""
    return tensor.to(widest_dtype(tensor.device))


def moved_to(tensor: Tensor, device: torch.device | None) -> Tensor:
    """On the device, and narrowed first if that has no float64."""
    if device is not None and tensor.dtype == torch.float64:
        tensor = tensor.to(widest_dtype(device))
    return tensor.to(device)


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The dtype to which autocast now rounds the factors of products on this device, if any."""
    kind = device.type
    if kind == "meta" or not torch.is_autocast_enabled(kind):
        return None
    return torch.get_autocast_dtype(kind)


def no_autocast(device: torch.device) -> AbstractContextManager[object]:
    if autocast_dtype(device) is None:
        return NO_CONTEXT
    return torch.autocast(device.type, enabled=False)
