import copy
import pickle

import numpy as np
import pytest
import torch
from oracles import close, dense_log_likelihood, loop_filter, radius, random_model
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

import torchvarma as tv
from torchvarma import functional as F
from torchvarma.nn import Stack, StateSpace, StateSpaceBlock, VARMAFilter, VARMAHead

LAYERS = {
    "filter": lambda: VARMAFilter(4, 3, 3, 2),
    "fir": lambda: VARMAFilter(4, 2, 0, 5),
    "lattice": lambda: StateSpace(4, head_dim=2, order=3),
    "selective": lambda: StateSpace(4, head_dim=2, order=3, selective=True),
    "block": lambda: StateSpaceBlock(4),
    "selective block": lambda: StateSpaceBlock(4, order=1, selective=True, mixer="mlp", norm="rms"),
}


@pytest.fixture(params=LAYERS)
def layer(request):
    return LAYERS[request.param]()


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def stepped(layer, x, state=None):
    outputs = []
    for row in x.unbind(1):
        y, state = layer.step(row, state)
        outputs.append(y)
    return torch.stack(outputs, 1), state


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_whole_chunked_and_stepped_agree(layer, dtype, tolerance):
    layer, x = layer.to(dtype), torch.randn(3, 203, 4, dtype=dtype)
    whole, final = layer(x)
    state, pieces = None, []
    for piece in x.split([1, 64, 37, 2, 99], 1):
        y, state = layer(piece, state)
        pieces.append(y)
    with torch.no_grad():
        for y, last in ((torch.cat(pieces, 1), state), stepped(layer, x)):
            assert y.dtype == dtype
            close(y, whole, tolerance), close(last, final, tolerance)
    close(layer(x[0])[0], whole[0], tolerance)


def test_derivatives(layer):
    layer, x = layer.double(), randn(2, 7, 4)
    names, values = zip(*((n, p) for n, p in layer.named_parameters() if p.numel()), strict=True)

    def function(x, state, *values):
        return functional_call(layer, dict(zip(names, values, strict=True)), (x, state))

    inputs = [each.detach().clone().requires_grad_() for each in (x, layer(x)[1], *values)]
    assert gradcheck(function, inputs, fast_mode=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


def test_the_filter_is_its_recursion():
    layer, x = VARMAFilter(3, 2, 2, 3, dtype=torch.float64), randn(1, 90, 3)
    layer.ar, layer.numerator = ar, numerator = (
        random_model(2, 2, 0, ar_radius=0.999)[0],
        randn(4, 2, 3),
    )
    close(layer(x)[0][0], loop_filter(x[0], ar, numerator), 1e-8)
    close(layer.poles().abs().max(), 0.999)
    with pytest.raises(ValueError, match="numerator must have shape"):
        layer.numerator = randn(3, 2, 3)


@pytest.mark.parametrize("name", ["filter", "lattice"])
def test_the_exposed_system_is_the_layer(name):
    from scipy.signal import dlsim

    layer, x = LAYERS[name]().double(), randn(1, 600, 4)
    system = [part.detach().numpy() for part in layer.system()]
    close(layer(x)[0][0], dlsim((*system, 1), x[0].numpy())[1])
    close(layer.poles().abs().sort().values, np.sort(np.abs(np.linalg.eigvals(system[0]))), 1e-7)


def test_initial_memory_is_spread_and_states_have_unit_variance():
    layer = StateSpace(64)
    memory = -1 / layer.poles().abs().log()
    assert memory.quantile(0.1) < 10 and memory.quantile(0.9) > 1000
    layer.input_weight.data[:] = torch.eye(4)
    a, b, _, _ = (part.detach().double() for part in layer.system())
    close(a @ a.T + b @ b.T, np.eye(256), 2e-5)


def test_a_selective_layer_with_no_gate_is_the_plain_one():
    plain, selective, x = (
        LAYERS["lattice"]().double(),
        LAYERS["selective"]().double(),
        randn(2, 50, 4),
    )
    plain.load_state_dict(selective.state_dict(), strict=False)
    assert (selective(x)[0] - plain(x)[0]).abs().max() > 1e-3
    selective.gate.data.zero_()
    close(selective(x)[0], plain(x)[0])


@pytest.mark.parametrize("scale", [1, 1e2, 1e4])
def test_the_state_gains_no_more_energy_than_the_input_brings(scale):
    layer = StateSpace(8, selective=True)
    for parameter in layer.parameters():
        parameter.data.normal_(std=scale)
    layer.input_weight.data[:] = torch.eye(4)
    x, state = torch.randn(4, 300, 8) * 10 ** (4 * torch.rand(4, 300, 1) - 2), torch.zeros(4, 32)
    with torch.no_grad():
        for row in x.unbind(1):
            before, state = state, layer.step(row, state)[1]
            assert (
                state.double().norm(dim=1) <= torch.cat([before, row], 1).double().norm(dim=1)
            ).all()


@pytest.mark.parametrize("autocast", [False, True])
def test_finite_with_huge_weights_on_a_long_sequence(layer, autocast):
    for parameter in layer.parameters():
        parameter.data *= 1e4
    x = torch.randn(1, 100_000, 4, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        y, state = layer(x)
    y.float().mean().backward()
    gradients = [p.grad for p in layer.parameters() if p.numel()]
    assert state.dtype == torch.float32
    assert all(each.isfinite().all() for each in (y, state, x.grad, *gradients))


def test_step_maps_the_weights_once_and_sees_every_change(layer, monkeypatch):
    core, calls, x = getattr(layer, "state_space", layer), [], torch.randn(2, 5, 4)
    original = type(core)._step_weights
    monkeypatch.setattr(type(core), "_step_weights", lambda *a: calls.append(1) or original(*a))
    with torch.inference_mode():
        stepped(layer, x)
    assert len(calls) == 1
    stepped(layer, x)[0].sum().backward()
    for parameter in layer.parameters():
        parameter.data.mul_(1.1)
    with torch.no_grad():
        close(stepped(layer, x)[0], layer(x)[0], 1e-5)


def test_copies(layer):
    x = torch.randn(2, 9, 4)
    with torch.no_grad():
        layer.step(x[:, 0])
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(x)[0], layer(x)[0])


def test_export_and_compile(layer):
    x = torch.randn(2, 5 if "selective=True" in repr(layer) else 37, 4)
    close(torch.export.export(layer, (x,)).module()(x)[0], layer(x)[0], 1e-5)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for each in (x, x[:, :2].clone()):
        close(compiled(each)[0], layer(each)[0], 1e-5)


def test_bad_shapes(layer):
    with pytest.raises(ValueError, match=r"x must have shape.*4\), got \(2, 5, 3\)"):
        layer(torch.zeros(2, 5, 3))
    with pytest.raises(ValueError, match="state must have shape"):
        layer(torch.zeros(2, 5, 4), torch.zeros(3, 1))


def test_a_stack_steps_as_it_runs():
    stack = Stack(
        [
            torch.nn.Linear(1, 4),
            StateSpaceBlock(4),
            torch.nn.GRU(4, 4, batch_first=True),
            VARMAFilter(4, 1, 1, 1),
        ]
    )
    x = torch.randn(2, 20, 1)
    head, state = stack(x[:, :12])
    close(torch.cat([head, stepped(stack, x[:, 12:], state)[0]], 1), stack(x)[0], 1e-5)


@pytest.mark.parametrize("scale", [1, 1e4])
def test_a_head_gives_a_stable_process_for_each_sequence(scale):
    head, y, offset = VARMAHead(5, 2, 2, 1), torch.randn(6, 15, 2), torch.randn(6, 15, 2)
    process = head(10 * scale * torch.randn(6, 5), offset=offset)
    assert max(radius(process.ar).max(), radius(-process.ma).max()) < 1
    value = process.log_prob(y)
    value.sum().backward()
    assert head.linear.weight.grad.isfinite().all() and process.sample().isfinite().all()
    if scale == 1:
        parts = (x[3].double() for x in (process.ar, process.ma, process.cov, process.mean))
        close(value[3], dense_log_likelihood(y[3], *parts), 1e-5)


def test_a_head_learns_each_sequences_dynamics():
    sign = torch.tensor([1.0, -1.0]).repeat(16)
    y = F.simulate(0.7 * sign.reshape(-1, 1, 1, 1), None, torch.eye(1), 100)
    head = VARMAHead(1, 1, 1)
    optimizer = torch.optim.Adam(head.parameters(), 0.05)
    for _ in range(100):
        optimizer.zero_grad()
        tv.nn.ExactNLLLoss()(head(sign[:, None]), y).backward()
        optimizer.step()
    close(head(sign[:2, None]).ar.flatten(), [0.7, -0.7], 0.04)
