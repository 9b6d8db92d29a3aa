import warnings

import numpy as np
import pytest
import torch
from oracles import close, radius, random_model
from statsmodels.tsa.statespace.tools import constrain_stationary_multivariate
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.nn.utils.parametrize import register_parametrization, remove_parametrizations

from torchvarma import StabilityWarning
from torchvarma import functional as F
from torchvarma.parametrizations import PACF, VQ, Radial, invertible, stable

MAPS = {
    "symmetric": PACF,
    "cholesky": lambda **options: PACF("cholesky", **options),
    "free": VQ,
    "cayley": lambda **options: VQ("cayley", **options),
    "radial": Radial,
}


@pytest.fixture(params=MAPS)
def make(request):
    return MAPS[request.param]


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def hard_weights(m, p):
    """Random, rank-one, nilpotent, badly scaled and constant raw weights."""
    ones, eye = torch.ones(p, m, m, dtype=torch.float64), torch.eye(m)
    signs = (-1.0) ** torch.arange(p)[:, None, None]
    last = randn(p, m, m) * (torch.arange(p) == p - 1)[:, None, None]
    uneven = randn(p, m, m) * 10 ** (-6 * torch.rand(p, m, 1))
    random = [randn(p, m, m), randn(p, m, 1) @ randn(p, 1, m), randn(p, m, m).triu(1), last, uneven]
    return torch.stack([*random, ones, ones * signs, ones * eye, -ones * eye, ones.tril()])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("m", "p"), [(1, 1), (1, 32), (2, 4), (2, 32), (4, 8), (16, 2)])
def test_stable_as_stored(make, m, p, dtype):
    raw = torch.cat([hard_weights(m, p) * scale for scale in (1e-6, 1, 30, 1e3, 1e6, 1e30)])
    raw = raw.to(dtype).requires_grad_()
    ar = make()(raw)
    assert ar.dtype == dtype
    assert radius(ar).max() < 1
    assert torch.autograd.grad(ar.square().sum(), raw)[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_stable_at_the_largest_size(make, dtype):
    raw = hard_weights(16, 32)[[0, 1]] * torch.tensor([1e6, 1e3])[:, None, None, None]
    assert radius(make()(raw.to(dtype))).max() < 1


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_stable_in_half_precision(make, dtype):
    raw = torch.cat([hard_weights(3, 3) * scale for scale in (1, 1e3)]).to(dtype)
    assert radius(make()(raw)).max() < 1


def test_whatever_a_map_returns_has_a_likelihood(make):
    ar = make()(torch.cat([hard_weights(2, 4) * scale for scale in (1e2, 1e6)]))
    assert F.log_likelihood(randn(50, 2), ar, -ar.flip(0), torch.eye(2)).isfinite().all()


@pytest.mark.parametrize("max_radius", [1.0, 0.7])
@pytest.mark.parametrize("share", [0.1, 0.9, 0.9999])
@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 3), (5, 2), (30, 1)])
def test_round_trip(make, m, p, share, max_radius):
    ar = torch.stack([random_model(m, p, 0, seed, share * max_radius)[0] for seed in range(3)])
    parametrization = make(max_radius=max_radius)
    raw = parametrization.right_inverse(ar)
    assert raw.is_contiguous()
    close(parametrization(raw), ar, 1e-8)


@pytest.mark.parametrize(("dtype", "value"), [(torch.float32, 0.9999), (torch.float64, 1 - 1e-8)])
def test_the_cap_admits_slow_roots(make, dtype, value):
    parametrization, weight = make(), torch.tensor([[value]], dtype=dtype)
    close(parametrization(parametrization.right_inverse(weight)), weight, (1 - value) / 100)


def test_cayley_approaches_singular_weights_and_half_turns():
    for weight in (
        torch.zeros(2, 2),
        torch.full((2, 2), 0.2),
        -0.5 * torch.eye(3),
        -0.5 * torch.eye(2),
    ):
        chart = VQ("cayley")
        close(chart(chart.right_inverse(weight.double())), weight, 2e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_gradient_leads_back_from_saturation(dtype):
    for parametrization in (VQ(), PACF()):
        raw = torch.tensor([[1e5]], dtype=dtype, requires_grad=True)
        assert torch.autograd.grad(parametrization(raw).sum(), raw)[0] > 0


@pytest.mark.parametrize("at", ["zero", "repeated", "random", "saturated"])
def test_derivatives(make, at):
    eye = torch.eye(2, dtype=torch.float64).expand(2, 2, 2)
    repeated = 0.4 if make is Radial else 0.7  # where Radial bends, a tie is a kink
    raw = {"zero": 0 * eye, "repeated": repeated * eye, "random": randn(2, 2, 2)}.get(at)
    raw = (randn(1, 2, 2) * 3 if raw is None else raw).clone().requires_grad_()
    parametrization, scale = make(), 1e4 if at == "saturated" and make is not MAPS["cayley"] else 1
    assert gradcheck(lambda x: parametrization(x * scale), raw, check_batched_grad=True)
    assert gradgradcheck(lambda x: parametrization(x * scale), raw, fast_mode=True)


def test_the_kernel_and_torch_agree(make):
    raw, parametrization = randn(4, 3, 3, 3).requires_grad_(), make()
    eager = parametrization(raw)
    value, pullback = torch.func.vjp(torch.vmap(parametrization), raw)
    close(eager, value, 1e-12)
    close(torch.autograd.grad(eager, raw, value.detach())[0], pullback(value.detach())[0], 1e-10)


def test_cholesky_root_is_statsmodels_map():
    raw = randn(3, 3, 3)
    peer, _ = constrain_stationary_multivariate(np.hstack(list(raw.numpy())), np.eye(3))
    close(torch.cat(list(PACF("cholesky")(raw)), 1), peer, 1e-10)


def test_symmetric_root_treats_series_alike():
    raw, turn = randn(3, 3, 3), torch.linalg.qr(randn(3, 3))[0]
    close(PACF()(turn @ raw @ turn.T), turn @ PACF()(raw) @ turn.T)


def test_free_chart_is_the_identity_near_zero():
    jacobian = torch.autograd.functional.jacobian(VQ(), torch.zeros(2, 2, 2, dtype=torch.float64))
    close(jacobian.reshape(8, 8), np.eye(8))


def test_registration_keeps_a_stable_weight_and_shrinks_an_unstable_one(make):
    layer = nn.Linear(3, 3, dtype=torch.float64)
    layer.weight.data = random_model(3, 1, 0)[0][0]
    before = layer.weight.detach().clone()
    register_parametrization(layer, "weight", make())
    close(layer.weight, before)
    with pytest.warns(StabilityWarning, match=r"radius, 2\.4.*shrunk"):
        layer.weight = 3 * before
    close(layer.weight, before * 0.95 / 0.8)
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        layer.weight = torch.zeros(2, 2, dtype=torch.float64)
    with pytest.raises(ValueError, match="NaN"):
        layer.weight = before * torch.nan
    close(layer.weight, before * 0.95 / 0.8)


def test_only_the_unstable_items_of_a_batch_move():
    weight, vq = torch.tensor([0.5, 2.0, 1 - 1e-7]).reshape(3, 1, 1, 1), VQ()
    with pytest.warns(StabilityWarning):
        close(vq(vq.right_inverse(weight)).flatten(), [0.5, 0.95, 0.99995], 5e-5)


def test_lbfgs_trains_through_it(make):
    target, layer = random_model(2, 1, 0)[0][0], nn.Linear(2, 2, dtype=torch.float64)
    layer.weight.data = target / 2
    register_parametrization(layer, "weight", make())
    optimizer = torch.optim.LBFGS(layer.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (layer.weight - target).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    close(layer.weight, target, 1e-3)


def blow_up(module):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.normal_(std=100)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StabilityWarning)
        return function(*arguments, **options)


@pytest.mark.parametrize("method", ["vq", "pacf", "radial"])
@pytest.mark.parametrize(("constrain", "sign"), [(stable, 1), (invertible, -1)])
def test_layer_layouts(constrain, sign, method):
    linear = quietly(constrain, nn.Linear(6, 2), method=method, max_radius=0.9)
    conv = quietly(constrain, nn.Conv1d(4, 4, 3, groups=2), method=method)
    blow_up(linear), blow_up(conv)
    assert radius(sign * torch.stack(linear.weight.split(2, 1))) < 0.9
    for group in conv.weight.split(2):
        assert radius(sign * torch.stack([group[..., 2 - lag] for lag in range(3)])) < 1
    ar = sign * random_model(2, 3, 0)[0].float()
    linear.weight = row = torch.cat(list(ar), 1)
    conv.weight = taps = ar.flip(0).permute(1, 2, 0).repeat(2, 1, 1)
    close(linear.weight, row, 1e-5), close(conv.weight, taps, 1e-5)
    remove_parametrizations(conv, "weight")
    close(conv.weight, taps, 1e-5)


@pytest.mark.parametrize("kind", [nn.RNN, nn.GRU, nn.LSTM])
def test_recurrent_layers(kind):
    rnn = quietly(stable, kind(2, 3, num_layers=2, bidirectional=True))
    optimizer = torch.optim.SGD(rnn.parameters(), lr=50)
    for _ in range(2):
        optimizer.zero_grad()
        rnn(torch.randn(5, 2))[0].square().sum().backward()
        optimizer.step()
    assert len(rnn.parametrizations) == 4
    assert rnn.parametrizations.weight_hh_l1.original.grad is not None
    assert radius(rnn.weight_hh_l1_reverse.reshape(-1, 1, 3, 3)).max() < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stable(nn.Linear(3, 2)), r"shape \(2, 3\)"),
        (lambda: stable(nn.Conv1d(2, 4, 3)), "as many output"),
        (lambda: stable(nn.Conv2d(2, 2, 3)), "Linear, Conv1d or RNN"),
        (lambda: stable(nn.Linear(2, 2), "w"), "no weight 'w'"),
        (lambda: stable(nn.Linear(2, 2), method="qr"), "method must be"),
        (lambda: stable(nn.Linear(2, 2), mask=torch.ones(2, 2)), "mask must be boolean"),
        (lambda: stable(stable(nn.Linear(9, 9))), "already parametrized"),
        (lambda: VQ(max_radius=1.5), "max_radius"),
        (lambda: PACF()(torch.zeros(2, 3)), r"got \(2, 3\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_meta_device(make):
    layer = register_parametrization(nn.Linear(3, 3, device="meta"), "weight", make())
    assert layer.weight.is_meta


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("m", "p"), [(1, 12), (2, 1), (3, 4)])
def test_a_mask_holds_with_stability(m, p, dtype):
    mask = torch.rand(m, m * p) < 0.7
    layer = quietly(stable, nn.Linear(m * p, m, dtype=dtype), mask=mask)
    raw = layer.parametrizations.weight.original
    for weight in torch.cat([hard_weights(m, p) * scale for scale in (1, 1e3, 1e6)]):
        raw.data = torch.cat(list(weight), 1).to(dtype)
        value = layer.weight
        assert (value[~mask] == 0).all()
        assert radius(torch.stack(value.split(m, 1))) < 1
        assert torch.autograd.grad(value.sum(), raw)[0].isfinite().all()


@pytest.mark.parametrize("size", [0.5, 0.999])
def test_a_mask_is_onto_and_differentiable(size):
    mask = torch.tensor([[True, False, True, True], [True, True, False, False]])
    layer = quietly(stable, nn.Linear(4, 2, dtype=torch.float64), mask=mask)
    weight = randn(2, 4) * mask
    weight *= (size / radius(torch.stack(weight.split(2, 1)))) ** torch.tensor(
        [1, 1, 2, 2]
    ).double()
    layer.weight = weight
    close(layer.weight, weight, 1e-8)
    chain = layer.parametrizations.weight
    assert gradcheck(chain[0], chain.original)
