"""One contract for the cascade's three back ends, with Triton under its interpreter."""

import pytest
import torch
from oracles import close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchvarma._kernels import dispatch, recurrences, triton_cascade
from torchvarma._kernels.gpu import cascade as kernels
from torchvarma._kernels.gpu import product
from torchvarma._systems import cascade
from torchvarma.nn import StateSpace


def use(name, monkeypatch):
    if name != "numba":
        monkeypatch.setattr(recurrences, "kernels_apply", lambda *tensors: False)
        monkeypatch.setattr(triton_cascade, "suits_triton", lambda x: name == "triton")


@pytest.fixture(params=["numba", "torch", "triton"])
def back_end(request, monkeypatch):
    use(request.param, monkeypatch)


def by_definition(layer, x, state, lengths):
    """One step after another, each sequence to its own end."""
    weights = cascade.Cascade(*layer._raw_weights()[:5])
    state = state.unflatten(-1, (x.shape[-1], -1))
    outputs = []
    for t, row in enumerate(x.unbind(1)):
        control = row @ layer.gate.T if layer.selective else 0 * row
        y, moved = cascade.step(weights, row, state, control)
        outputs.append(y * (t < lengths)[:, None])
        state = torch.where((t < lengths)[:, None, None], moved, state)
    return torch.stack(outputs, 1), state.flatten(1)


def with_gradients(outputs, layer, *inputs):
    wanted = [*inputs, *(p for p in layer.parameters() if p.numel())]
    return [*outputs, *torch.autograd.grad(sum(x.sin().sum() for x in outputs), wanted)]


def case(channels, order, steps, dtype=torch.float64, **options):
    layer = StateSpace(channels, order=order, max_memory=30, dtype=dtype, **options)
    x = torch.randn(2, steps, channels, dtype=dtype, requires_grad=True)
    return layer, x, torch.randn(2, channels * order, dtype=dtype, requires_grad=True)


@pytest.mark.usefixtures("back_end")
@pytest.mark.parametrize("selective", [False, True])
@pytest.mark.parametrize(
    ("channels", "order", "steps", "dtype", "tolerance"),
    [
        (1, 1, 9, torch.float64, 1e-10),
        (3, 4, 37, torch.float64, 1e-10),
        (2, 6, 5, torch.float64, 1e-10),
        (35, 3, 9, torch.float32, 1e-4),
    ],
)
def test_outputs_and_gradients_are_those_of_the_recurrence(
    channels, order, steps, dtype, tolerance, selective
):
    layer, x, state = case(channels, order, steps, dtype, selective=selective)
    lengths = torch.tensor([steps, 4])
    ours = with_gradients(layer(x, state, lengths=lengths), layer, x, state)
    expected = with_gradients(by_definition(layer, x, state, lengths), layer, x, state)
    for pair in zip(ours, expected, strict=True):
        close(*pair, tolerance)


@pytest.mark.parametrize("selective", [False, True])
@pytest.mark.parametrize(("order", "names"), [(4, ["resets"]), (3, ["dt"]), (4, ["resets", "dt"])])
def test_triton_takes_resets_dt_and_single_steps(order, names, selective, monkeypatch):
    layer, x, state = case(3, order, 7, selective=selective)
    timing = {"resets": torch.rand(2, 7) < 0.3, "dt": (3 * torch.randn(2, 7)).double().exp()}
    options = {name: timing[name] for name in names}
    results = []
    for name in ("torch", "triton"):
        use(name, monkeypatch)
        outputs = [*layer(x, state, **options), *layer.step(x[:, 0], state), layer(x)[1]]
        results.append(with_gradients(outputs, layer, x, state))
    for pair in zip(*results, strict=True):
        close(*pair, 1e-9)


@pytest.mark.usefixtures("back_end")
def test_second_derivatives():
    layer = StateSpace(2, order=2, selective=True).double()
    x = torch.randn(1, 3, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda x: layer(x)[0], x, fast_mode=True)


@pytest.mark.usefixtures("back_end")
def test_huge_angles_keep_the_state_bounded():
    layer = StateSpace(3, selective=True)
    layer.gate.data *= 1e6
    x = torch.randn(1, 12, 3, requires_grad=True)
    y, state = layer(x)
    assert state.square().sum() <= x.square().sum()
    assert torch.autograd.grad(y.sum(), x)[0].isfinite().all()


def test_the_operations_are_well_formed():
    layer, x, state = case(3, 4, 3, torch.float32)
    x, state, *weights = (each.detach() for each in (x, state, *layer._raw_weights()))
    rows = (x.cos(), torch.tensor([3, 2]), x[..., 0] > 0, x[..., 1].exp())
    torch.library.opcheck(kernels.forward, (x, state, weights, *rows, True))
    y, final, checkpoints = kernels.forward(x, state, weights, *rows, True)
    torch.library.opcheck(kernels.adjoint, (x, weights, *rows, checkpoints, y, final))
    torch.library.opcheck(product.exact_product, (x[0].requires_grad_(), x[1]))


def test_the_exact_product_of_many_terms_and_any_strides(monkeypatch):
    monkeypatch.setattr(product, "_SPAN", 64)
    left, right = (torch.randn(150, size, requires_grad=True) for size in (35, 3))
    results = [f(left.mT, right) for f in (product.exact_product, torch.matmul)]
    results = [[x, *torch.autograd.grad(x.square().mean(), [left, right])] for x in results]
    for pair in zip(*results, strict=True):
        close(*pair, 1e-4)


class Traffic(TorchDispatchMode):
    """Counts launches, and the bytes of their arguments and results. It computes nothing."""

    launches = moved = 0
    dtypes = frozenset()

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        if not operation.is_view and "empty" not in operation.__name__:
            tensors = [x for x in tree_leaves((arguments, result)) if torch.is_tensor(x)]
            self.launches += 1
            self.moved += sum(x.nbytes for x in tensors)
            self.dtypes |= {x.dtype for x in tensors}
        return result


@pytest.mark.parametrize("selective", [False, True])
@pytest.mark.parametrize("is_timed", [False, True])
@pytest.mark.parametrize("has_tf32", [False, True])
def test_launches_and_memory_traffic(selective, is_timed, has_tf32, monkeypatch):
    use("triton", monkeypatch)
    monkeypatch.setattr(recurrences, "rounds_products", lambda x: has_tf32)
    monkeypatch.setattr(dispatch, "is_eager", lambda *tensors: True)
    layer = StateSpace(16, selective=selective, device="meta")
    x = torch.empty(8, 512, 16, device="meta", requires_grad=True)
    options = {"resets": x[..., 0] > 0, "dt": x[..., 0].detach()} if is_timed else {}
    seed = torch.empty_like(x)
    with Traffic() as counted:
        layer(x, **options)[0].backward(seed)
    print(counted.launches, counted.moved / x.nbytes)
    assert counted.launches <= 40 and counted.moved <= 25 * x.nbytes
    assert torch.float64 not in counted.dtypes


def wrong(*arguments, evaluate=triton_cascade.evaluate):
    result = evaluate(*arguments)
    return result._replace(output=tuple(1.01 * each for each in result.output))


def broken(*arguments):
    raise RuntimeError("no driver")


@pytest.fixture
def _small_trial(monkeypatch):
    monkeypatch.setattr(triton_cascade, "_TRIAL_SHAPE", (1, 5, 3))


@pytest.mark.usefixtures("_small_trial")
def test_a_kernel_that_works_passes_its_first_use():
    with torch.inference_mode():
        assert triton_cascade.triton_works.__wrapped__(torch.device("cpu"), torch.float32)


@pytest.mark.usefixtures("_small_trial")
@pytest.mark.parametrize(("kernel", "cause"), [(wrong, "differ"), (broken, "no driver")])
def test_a_kernel_that_fails_gives_way_with_a_warning(kernel, cause, monkeypatch):
    monkeypatch.setattr(triton_cascade, "evaluate", kernel)
    with pytest.warns(RuntimeWarning, match=f"Triton kernel.*{cause}"):
        assert not triton_cascade.triton_works.__wrapped__(torch.device("cpu"), torch.float32)
