"""A weight is stable as it is used, and a cast keeps it or says that it does not."""

import copy
import math
import pickle

import pytest
import torch
from oracles import close
from torch import nn
from torch.nn.utils.parametrize import register_parametrization

import torchvarma as tv
from torchvarma.parametrizations import PACF, VQ, invertible, stable


def bare(kind):
    return register_parametrization(nn.Linear(1, 1), "weight", kind)


SCALARS = {
    "VARMAFilter": (lambda: tv.nn.VARMAFilter(1, 1, 1, 0), "ar"),
    "VAR": (lambda: tv.VAR(1, 1), "ar"),
    "stable": (lambda: stable(nn.Linear(1, 1)), "weight"),
    "invertible": (lambda: invertible(nn.Linear(1, 1), chart="cayley"), "weight"),
    "radial": (lambda: stable(nn.Linear(1, 1), method="radial"), "weight"),
    "registered": (lambda: bare(VQ()), "weight"),
    "registered and copied": (lambda: copy.deepcopy(bare(PACF())), "weight"),
    "pickled": (lambda: pickle.loads(pickle.dumps(tv.VAR(1, 1))), "ar"),
}


def with_pole(name, pole):
    build, attribute = SCALARS[name]
    module = build()
    setattr(module, attribute, torch.full_like(getattr(module, attribute), pole))
    return module, lambda each: getattr(each, attribute).item()


@pytest.mark.parametrize("name", SCALARS)
def test_a_cast_that_loses_a_pole_warns(name):
    module, _ = with_pole(name, 0.99)
    stored = copy.deepcopy(module.state_dict())
    after = "0.957" if name == "radial" else "0.97"
    with pytest.warns(tv.StabilityWarning, match=rf"from 0\.9(9|89).* to {after}.*autocast"):
        module.bfloat16()
    with pytest.warns(tv.StabilityWarning, match="bfloat16"):
        module.load_state_dict(stored)


@pytest.mark.parametrize("name", SCALARS)
@pytest.mark.parametrize(("dtype", "pole"), [(torch.bfloat16, 0.97), (torch.float16, 0.993)])
def test_a_cast_keeps_a_pole_that_the_dtype_can_hold(name, dtype, pole):
    module, read = with_pole(name, pole)
    narrow = read(module.to(dtype))
    assert abs(narrow - pole) <= 0.75 * torch.finfo(dtype).eps
    assert abs(read(module.double()) - narrow) <= 0.75 * torch.finfo(dtype).eps


def test_a_wide_weight_is_kept_by_a_cast_and_by_assignment():
    layer = stable(nn.Linear(64, 64))
    weight = layer.weight.detach()
    assert (layer.bfloat16().weight - weight).norm() < 2**-7 * weight.norm()
    layer.weight = weight.bfloat16()
    assert (layer.weight - weight).norm() < 2**-7 * weight.norm()


def test_a_state_dict_means_the_same_in_a_wider_dtype():
    layer = stable(nn.Linear(3, 3))
    layer.parametrizations.weight.original.data *= 1000
    wide = stable(nn.Linear(3, 3)).double()
    wide.load_state_dict(layer.state_dict())
    close(wide.weight.float(), layer.weight, 2e-6)


def rotation(angle):
    return torch.tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


@pytest.mark.parametrize("angle", [0.3, 1.3, 2.2])
@torch.no_grad()
def test_a_rollout_decays_under_autocast(angle):
    layer = stable(nn.Linear(2, 2, bias=False))
    layer.weight = 0.9995 * rotation(angle)
    state = torch.tensor([1.0, 0.0])
    with torch.autocast("cpu", torch.bfloat16), nn.utils.parametrize.cached():
        for _ in range(3000):
            state = layer(state)
    assert state.float().norm() < 0.3


@pytest.mark.parametrize("kind", [VQ(), PACF(max_radius=0.9)], ids=repr)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("lags", [1, 3])
def test_any_raw_weight_is_stable_once_autocast_has_rounded_it(kind, dtype, lags):
    raw = torch.randn(4, 50, lags, 3, 3) * torch.tensor([0.1, 3, 100, 1e4]).reshape(4, 1, 1, 1, 1)
    with torch.autocast("cpu", dtype):
        weight = kind(raw.requires_grad_())
    assert tv.functional.spectral_radius(weight.to(dtype).double()).max() < kind.max_radius
    assert torch.equal(weight[0], kind(raw)[0])
    assert torch.autograd.grad(weight.sum(), raw)[0].isfinite().all()


def test_an_overflow_in_float16_makes_the_scaler_skip_the_step():
    network, loss = nn.Linear(2, 2), tv.nn.VARMALoss(2)
    optimizer = torch.optim.SGD([*network.parameters(), *loss.parameters()], 0.1)
    scaler = torch.amp.GradScaler("cpu")
    before = network.weight.detach().clone()
    x = torch.randn(4, 6, 2)
    x[0, 0] = 1e6
    with torch.autocast("cpu", torch.float16):
        value = loss(network(x), torch.randn(4, 6, 2))
    scaler.scale(value).backward()
    scaler.step(optimizer)
    assert not value.isfinite() and torch.equal(network.weight, before)
