"""A CPU training step's single autograd node, against the way through the parametrizations."""

import pytest
import torch
from oracles import close
from torch.nn.utils import parametrize

import torchvarma as tv
from torchvarma._engines import RecordedSystem, using_backend
from torchvarma.parametrizations._stable import Masked


def scrambled(dtype, *orders, **options):
    model = tv.VARMA(3, *orders, dtype=dtype, **options)
    for parameter in model.parameters():
        parameter.data.normal_(std=0.6)
    for name, buffer in model.named_buffers():
        if not name.endswith("mask"):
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


FEATURES = {
    "batch": {"batch_shape": (5,)},
    "trend and seasons": {"trend": 2, "seasonal": 3},
    "many seasons": {"seasonal": 26, "exog_dim": 1},
    "differences": {"d": 1, "seasonal_order": (1, 1, 1, 3), "regressor_dim": 2, "exog_dim": 1},
    "rank": {"cointegration_rank": 1, "regressor_dim": 2, "exog_dim": 1, "trend": 1},
    "rank in a batch": {"cointegration_rank": 2, "batch_shape": (2, 1)},
    "mask": {"ar_mask": torch.eye(3).bool().expand(2, 3, 3), "exog_dim": 1},
    "cayley": {"parametrization": "vq", "chart": "cayley"},
}


@pytest.mark.parametrize("method", ["exact", "conditional"])
@pytest.mark.parametrize("inputs_need_gradient", [False, True])
@pytest.mark.parametrize("feature", FEATURES)
def test_every_term_is_recorded_and_agrees_with_torch(feature, inputs_need_gradient, method):
    torch.manual_seed(0)
    model = tv.VARMA(3, 2, 1, dtype=torch.float64, **FEATURES[feature])
    for parameter in model.parameters():
        parameter.data.normal_(std=0.4)
    for name, buffer in model.named_buffers():
        if not name.endswith(("mask", "delta")):
            buffer.uniform_(0.5, 2)
    assert isinstance(model._system_for_likelihood(), RecordedSystem)
    y = torch.randn(2, 5, 40, 3, dtype=torch.float64, requires_grad=inputs_need_gradient)
    widths = {"exog": model.exog_dim, "regressors": model.regressor_dim}
    inputs = {
        name: torch.randn(5, 40, width, dtype=torch.float64, requires_grad=inputs_need_gradient)
        for name, width in widths.items()
        if width
    }
    wanted = [*model.parameters(), *[y, *inputs.values()] * inputs_need_gradient]
    weights = torch.randn(2, 5, dtype=torch.float64)
    results = []
    for backend in ("auto", "torch"):
        value = model(y, **inputs, lengths=torch.arange(36, 41), method=method, backend=backend)
        first = torch.autograd.grad(value, wanted, weights, retain_graph=True)
        again = torch.autograd.grad(value, wanted, weights, create_graph=True)
        second = torch.autograd.grad(again[1].sum(), wanted)
        results.append([value, *first, *second])
    for ours, theirs in zip(*results, strict=True):
        size = theirs.abs().max().clamp(min=1)
        close(ours / size, theirs / size, 1e-8)


@pytest.mark.parametrize("size", [0.2, 0.6, 3.0])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (1, 6, 6), (4, 3, 2, 2), (2, 16, 16), (2, 1, 70, 70), (30, 1, 1)]
)
def test_the_masked_maps_kernel_agrees_with_torch(shape, size):
    torch.manual_seed(1)
    raw = (torch.randn(shape, dtype=torch.float64) * size / shape[-1] ** 0.5 * 2).requires_grad_()
    stable = Masked(torch.rand(shape[-3:]) < 0.8, 0.99, like=raw)
    seed = torch.randn_like(raw)
    results = []
    for backend in ("auto", "torch"):
        with using_backend(backend):
            weight = stable(raw)
        results.append((weight, torch.autograd.grad(weight, raw, seed)[0]))
    close(results[0][0], results[1][0], 1e-12)
    close(results[0][1], results[1][1], 1e-6)
