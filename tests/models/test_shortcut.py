"""A CPU training step's single autograd node, against the way through the parametrizations."""

import pytest
import torch
from oracles import close
from torch.nn.utils import parametrize

import torchvarma as tv


def scrambled(dtype, *orders, **options):
    model = tv.VARMA(3, *orders, dtype=dtype, **options)
    for parameter in model.parameters():
        parameter.data.normal_(std=0.6)
    for buffer in model.buffers():
        buffer.uniform_(0.3, 3)
    return model


def is_one_node(value):
    node = value.grad_fn if value.dtype == torch.float64 else value.grad_fn.next_functions[0][0]
    return all(each is None or hasattr(each, "variable") for each, _ in node.next_functions)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["exact", "conditional"])
@pytest.mark.parametrize(
    ("orders", "options"),
    [
        ((2, 1), {}),
        ((0, 2), {"parametrization": "vq", "mean": False}),
        ((1, 0), {"root": "symmetric", "covariance": "diagonal", "max_radius": 0.8}),
        ((0, 0), {}),
    ],
)
def test_values_and_two_derivatives_agree(orders, options, method, dtype):
    model = scrambled(dtype, *orders, **options)
    y = torch.randn(2, 5, 30, 3, dtype=dtype, requires_grad=True)
    wanted = [y, *model.parameters()]
    weights = torch.randn(2, 5, dtype=dtype)
    results = []
    for backend in ("auto", "torch"):
        value = model(y, method=method, backend=backend)
        assert is_one_node(value) == (backend == "auto")
        first = torch.autograd.grad(value, wanted, weights, retain_graph=True)
        again = torch.autograd.grad(value, wanted, weights, create_graph=True)
        results.append([value, *first, *torch.autograd.grad(again[-1].sum(), wanted)])
    for ours, theirs in zip(*results, strict=True):
        size = theirs.abs().max().clamp(min=1)
        close(ours / size, theirs / size, 1e-10 if dtype == torch.float64 else 1e-5)


def test_float32_weights_are_rounded_as_when_they_are_read():
    model = scrambled(torch.float32, 2, 1)
    y = torch.randn(200, 3, dtype=torch.float64)
    close(model(y), model(y, backend="torch"), 1e-12)


def test_a_changed_chain_is_followed():
    model = scrambled(torch.float64, 1, 1)
    y = torch.randn(30, 3, dtype=torch.float64)
    before = model(y)
    hook = model.parametrizations.ar[1].register_forward_hook(lambda *call: call[2] / 2)
    assert model(y) != before
    close(model(y), model(y, backend="torch"))
    hook.remove()
    parametrize.register_parametrization(model, "mean", torch.nn.Tanh())
    assert model(y) != before
    close(model(y), model(y, backend="torch"))
