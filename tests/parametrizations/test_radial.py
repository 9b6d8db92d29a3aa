"""What `Radial` has beyond the contract that all the maps share."""

import numpy as np
import pytest
import torch
from oracles import array, close, companion, radius, random_model
from torch import nn

import torchvarma as tv
from torchvarma._engines import using_backend
from torchvarma.parametrizations import Radial, stable


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("max_radius", [1.0, 0.6])
@pytest.mark.parametrize(("m", "p"), [(1, 1), (3, 4), (40, 1), (20, 3)])
def test_it_is_the_identity_inside_whatever_the_norm(m, p, max_radius, backend):
    units = torch.logspace(-1, 1, m).double()
    ar = random_model(m, p, 0, ar_radius=0.99 * max_radius)[0] * units[:, None] / units
    seed = torch.randn_like(ar.requires_grad_())
    with using_backend(backend):
        weight = Radial(max_radius)(ar)
    close(weight, ar, 1e-11)
    close(torch.autograd.grad(weight, ar, seed)[0], seed, 1e-10)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("size", [0.999, 1.001, 1.02])
@pytest.mark.parametrize(("m", "p"), [(2, 1), (5, 3), (48, 1), (12, 5), (130, 1)])
def test_value_and_gradient_follow_numpys_eigenvalues(m, p, size, backend):
    raw = random_model(m, p, 0, seed=m, ar_radius=size)[0].requires_grad_()
    headroom = 0.002 - 1 / 8e8

    def bent(lags):
        before = np.abs(np.linalg.eigvals(companion(lags))).max()
        excess = (before - 0.998) / headroom
        factor = (0.998 + headroom * excess / np.hypot(1, excess)) / before
        return lags * factor ** np.arange(1, p + 1)[:, None, None]

    with using_backend(backend):
        weight = Radial()(raw)
    close(weight, bent(array(raw)), 1e-7)
    seed, direction = torch.randn(2, p, m, m, generator=torch.Generator().manual_seed(0)).double()
    step = 1e-7 * array(direction) / m
    change = (bent(array(raw) + step) - bent(array(raw) - step)) * array(seed)
    gradient = torch.autograd.grad(weight, raw, seed)[0]
    close((gradient * direction).sum() / m, change.sum() / 2e-7, 1e-4)


@pytest.mark.parametrize("size", [0.9985, 0.9995, 0.99999])
def test_a_weight_past_the_knee_is_assigned_exactly(size):
    ar = random_model(3, 2, 0, ar_radius=size)[0]
    close(Radial()(Radial().right_inverse(ar)), ar, 1e-8)


@pytest.mark.parametrize("dim", [6, 50])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ties_and_defective_weights_stay_stable_with_finite_gradients(dim, dtype):
    torch.manual_seed(0)
    eye = torch.eye(dim).double()
    rotation = torch.linalg.qr(torch.randn(dim, dim).double())[0]
    shift = eye.roll(1, 0)
    weights = [eye, -eye, rotation, shift, shift.tril(), eye + shift.tril(), torch.ones_like(eye)]
    raw = torch.stack([each * size for each in weights for size in (0.9995, 1.0, 2.0, 900.0)])
    raw = raw[:, None].to(dtype).requires_grad_()
    weight = Radial()(raw)
    assert radius(weight).max() < 1
    assert torch.autograd.grad(weight.square().sum(), raw)[0].isfinite().all()
    normal = slice(16)
    with using_backend("torch"):
        close(weight[normal], Radial()(raw[normal]), 1e-6)


def test_a_mask_keeps_the_identity_and_its_zeros(tmp_path):
    band = torch.ones(4, 4, dtype=torch.bool).triu(-1).tril(1)
    layer = stable(nn.Linear(4, 4), method="radial", mask=band, max_radius=0.9)
    layer.weight = weight = torch.linspace(0.1, 0.89, 4).diag() + torch.ones(3).diag(1)
    close(layer.parametrizations.weight.original, weight, 1e-6)
    layer.parametrizations.weight.original.data.normal_(std=5)
    assert (layer.weight[~band] == 0).all() and 0.89 < radius(layer.weight[None]) < 0.9

    model = tv.VAR(4, 1, parametrization="radial", ar_mask=band[None])
    model.parametrizations.ar.original.data.normal_()
    model.save(tmp_path / "model")
    assert torch.equal(tv.load(tmp_path / "model").ar, model.ar)


def test_it_learns_a_slow_rotation_in_fewer_steps_than_vq():
    def steps(method):
        torch.manual_seed(0)
        target = 0.995 * torch.linalg.qr(torch.randn(6, 6))[0]
        layer = stable(nn.Linear(6, 6), method=method)
        optimizer = torch.optim.Adam(layer.parameters(), 0.01)
        for step in range(600):
            loss = (layer.weight - target).square().sum()
            if loss < 1e-3:
                return step
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        return 600

    assert 2 * steps("radial") < steps("vq")
