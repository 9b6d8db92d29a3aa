"""One contract for both backends."""

import numpy as np
import pytest
import torch
from oracles import (
    autocovariances,
    close,
    dense_log_likelihood,
    loop_filter,
    normal_log_density,
    random_model,
    simulated,
)
from torch.autograd import gradcheck, gradgradcheck

import torchvarma as tv
from torchvarma import functional as F


@pytest.fixture(params=["torch", "numba"])
def loglik(request):
    def call(y, ar, ma, cov, mean=None, **options):
        return F.log_likelihood(y, ar, ma, cov, mean=mean, backend=request.param, **options)

    return call


def draw(model, steps, **options):
    return F.simulate(*model[:3], steps, mean=model[3], **options)


ORDERS = [(1, 1, 1), (2, 0, 0), (2, 3, 0), (3, 0, 2), (2, 3, 1), (3, 1, 3), (9, 2, 1)]


@pytest.mark.parametrize("steps", [1, 2, 5, 33, 150])
@pytest.mark.parametrize("order", ORDERS)
def test_exact_is_the_dense_density(loglik, order, steps):
    model = random_model(*order)
    y = draw(model, steps)
    close(loglik(y, *model), dense_log_likelihood(y, *model), 1e-11)


@pytest.mark.parametrize("radii", [(0.9999, 0.5), (0.5, 0.9999), (0.9999, 0.9999)])
@pytest.mark.parametrize("seed", range(3))
def test_near_the_boundary(loglik, radii, seed):
    model = random_model(2, 2, 2, seed, *radii)
    y = draw(model, 300)
    close(loglik(y, *model), dense_log_likelihood(y, *model), 1e-7)


def test_a_slow_ma_root_is_not_truncated(loglik):
    import statsmodels.api as sm

    ma, cov = torch.tensor([[[-0.9999]]], dtype=torch.float64), torch.eye(1, dtype=torch.float64)
    y = F.simulate(None, ma, cov, 30_000)
    peer = sm.tsa.SARIMAX(y.numpy(), order=(0, 0, 1), tolerance=0).loglike([-0.9999, 1.0])
    close(loglik(y, None, ma, cov), peer, 1e-9)


@pytest.mark.parametrize("order", ORDERS)
def test_conditional_is_the_recursion(loglik, order):
    ar, ma, cov, mean = model = random_model(*order, ar_radius=1.05)
    y, eye = torch.randn(40, order[0], dtype=torch.float64), np.eye(order[0])[None]
    driven = loop_filter(y - mean, ar[:0], np.concatenate([eye, -ar]))[len(ar) :]
    expected = sum(normal_log_density(e, cov.numpy()) for e in loop_filter(driven, -ma, eye))
    close(loglik(y, *model, method="conditional"), expected, 1e-11)


@pytest.mark.parametrize("steps", [12, 13])
def test_whittle_is_the_density_of_the_wrapped_process(loglik, steps):
    model = random_model(2, 1, 1)
    g, y = autocovariances(*model[:3], 400), draw(model, steps)
    wrapped = np.zeros((steps, 2, 2))
    for h in range(-400, 401):
        wrapped[h % steps] += g[h] if h >= 0 else g[-h].T
    dense = np.block([[wrapped[(s - t) % steps] for t in range(steps)] for s in range(steps)])
    close(
        loglik(y, *model, method="whittle"),
        normal_log_density((y - model[3]).numpy().ravel(), dense),
    )


def gaps(name, steps, m):
    mask = torch.zeros(steps, m, dtype=torch.bool)
    if name == "random":
        mask = torch.rand(steps, m) < 0.3
    elif name == "rows":
        mask[[0, 3, 4, -1]] = True
    elif name == "every third":
        mask[torch.arange(steps) % 3 != 0, 0] = True
    elif name == "column":
        mask[:, -1] = True
    return mask


@pytest.mark.parametrize("pattern", ["random", "rows", "every third", "column"])
@pytest.mark.parametrize("order", ORDERS[1:])
def test_missing_cells(loglik, order, pattern):
    model = random_model(*order)
    y = draw(model, 23).masked_fill(gaps(pattern, 23, order[0]), torch.nan)
    close(loglik(y, *model), dense_log_likelihood(y, *model), 1e-10)


@pytest.mark.parametrize("case", ["exact", "conditional", "whittle", "missing", "zero", "short"])
def test_first_and_second_derivatives(loglik, case):
    model = random_model(2, 2, 1 + (case == "short"))
    y = draw(model, 1 if case == "short" else 9)
    if case == "zero":
        model = (model[0] * 0, model[1] * 0, *model[2:])
    mask = gaps("random" if case == "missing" else "none", *y.shape)
    method = case if case in ("conditional", "whittle") else "exact"
    inputs = [x.clone().requires_grad_() for x in (y, *model)]

    def function(y, *model):
        return loglik(y.masked_fill(mask, torch.nan), *model, method=method)

    assert gradcheck(function, inputs, check_batched_grad=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("size", [(1, 2, 2, 700), (4, 2, 1, 3000), (12, 1, 0, 5000), (3, 1, 3, 50)])
def test_backends_agree_on_gradients(size, missing):
    model = random_model(*size[:3], ma_radius=0.99)
    y = draw(model, min(size[3], 300) if missing else size[3])
    y[torch.rand(y.shape) < 0.2 * missing] = torch.nan
    found = []
    for backend in ("torch", "numba"):
        inputs = [x.clone().requires_grad_() for x in (y, *model)]
        value = F.log_likelihood(*inputs[:4], mean=inputs[4], backend=backend)
        found.append(torch.autograd.grad(value, inputs, allow_unused=True, materialize_grads=True))
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs, 1e-7)


@pytest.mark.parametrize("missing", [False, True])
def test_leading_axes_broadcast(loglik, missing):
    models = [random_model(2, 2, 1, seed) for seed in range(3)]
    ar, ma, cov, mean = (torch.stack(parts).requires_grad_() for parts in zip(*models, strict=True))
    y = torch.randn(4, 1, 1, 10, 2, dtype=torch.float64)
    y[..., 2, 0] = torch.nan if missing else 0
    value = loglik(y, ar[:, None], ma[0], cov, mean[0])
    assert value.shape == (4, 3, 3)
    close(value[3, 1, 2], dense_log_likelihood(y[3, 0, 0], ar[1], ma[0], cov[2], mean[0]))
    assert gradcheck(lambda a, b: loglik(y, a[:, None], b, cov[:2]), (ar, ma[0]), fast_mode=True)
    assert loglik(y[:0], *models[0]).shape == (0, 1, 1)


@pytest.mark.parametrize("padding", [torch.nan, torch.inf, 1e30])
@pytest.mark.parametrize("case", ["exact", "conditional", "missing"])
def test_padding_reaches_neither_value_nor_gradient(loglik, case, padding):
    model = [x.requires_grad_() for x in random_model(2, 2, 1)]
    y, lengths = torch.randn(3, 600, 2, dtype=torch.float64), [600, 3, 37]
    y[0, 5, 0] = torch.nan if case == "missing" else 0
    y[1, 3:], y[2, 37:] = padding, padding
    y.requires_grad_()
    method = "exact" if case == "missing" else case
    together = loglik(y, *model, lengths=lengths, method=method)
    apart = torch.stack([loglik(y[i, :n], *model, method=method) for i, n in enumerate(lengths)])
    close(together, apart)
    for a, b in zip(
        *(torch.autograd.grad(v.sum(), [y, *model]) for v in (together, apart)), strict=True
    ):
        close(a, b, 1e-8)


def test_dtype_and_units(loglik):
    ar, ma, cov, mean = model = random_model(2, 2, 1)
    y = draw(model, 200)
    single = loglik(y.float(), *(x.float() for x in model))
    assert single.dtype == torch.float32
    close(single, loglik(y, *model), 1e-5)
    unit = torch.tensor([1e-8, 1e8], dtype=torch.float64)
    ratio = unit[:, None] / unit
    close(
        loglik(y * unit, ar * ratio, ma * ratio, cov * unit * unit[:, None], mean * unit),
        loglik(y, *model),
    )


EYE = torch.eye(2, dtype=torch.float64)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.zeros(5)}, "y must have shape"),
        ({"y": torch.zeros(0, 2)}, "y must have shape"),
        ({"y": torch.full((5, 2), torch.inf)}, r"y holds inf.*\(0, 0\)"),
        ({"y": torch.tensor([[torch.inf, torch.nan]])}, "y holds inf"),
        ({"ar": EYE}, "ar must have shape"),
        ({"ma": torch.zeros(1, 3, 3)}, "ma must have shape"),
        ({"mean": torch.zeros(3)}, "mean must have shape"),
        ({"mean": torch.full((2,), torch.nan)}, "mean holds NaN"),
        ({"ar": EYE[None] * torch.nan}, "ar holds NaN"),
        ({"ar": EYE[None]}, "ar is not stable"),
        ({"ar": 1.5 * EYE[None]}, "ar is not stable.*1.5"),
        ({"ma": 2 * EYE[None]}, "ma is not invertible.*2"),
        ({"cov": -EYE}, "cov is not positive definite"),
        ({"cov": torch.ones(2, 2)}, "cov is not positive definite"),
        ({"cov": torch.ones(2, 2).tril()}, "cov is not symmetric"),
        ({"y": torch.zeros(3, 5, 2), "cov": EYE.expand(4, 2, 2)}, r"y \(3,\), cov \(4,\)"),
        ({"lengths": 6}, "lengths must lie"),
        ({"method": "css"}, "method must be one of"),
        ({"y": torch.zeros(1, 2), "method": "conditional"}, "too few"),
        ({"y": torch.full((5, 2), torch.nan), "method": "conditional"}, "missing cells"),
        ({"y": torch.full((5, 2), torch.nan), "missing": False}, "missing=True"),
    ],
)
def test_bad_input_is_named(loglik, change, message):
    good = {"y": torch.ones(5, 2), "ar": EYE[None] / 2, "ma": EYE[None] / 2, "cov": EYE}
    with pytest.raises(ValueError, match=message):
        loglik(**good | change)


def test_loss_reductions():
    model = random_model(2, 1, 1)
    y = draw(model, 20, sample_shape=(3,))
    each = -np.array([dense_log_likelihood(series, *model) for series in y])
    close(tv.nn.ExactNLLLoss("none")(y, *model), each)
    close(tv.nn.ExactNLLLoss("sum")(y, *model[:3], mean=model[3]), each.sum())
    close(
        tv.nn.ExactNLLLoss()(tv.distributions.VARMAProcess(*model[:3], 20, model[3]), y),
        each.mean(),
    )


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "uint32", "uint64"])
def test_lengths_of_any_integer_type(dtype):
    model, y = simulated(2, 1, 1, 300, batch=(2,))
    expected = F.log_likelihood(y, *model[:3], lengths=[100, 70])
    for lengths in (np.array([100, 70], dtype), torch.tensor([100, 70]).to(getattr(torch, dtype))):
        close(F.log_likelihood(y, *model[:3], lengths=lengths), expected)


@pytest.mark.parametrize("method", ["exact", "conditional", "whittle"])
def test_no_sequences_have_no_values(loglik, method):
    y = torch.zeros(0, 9, 2, dtype=torch.float64)
    assert loglik(y, *random_model(2, 1, 1)[:3], method=method).shape == (0,)
