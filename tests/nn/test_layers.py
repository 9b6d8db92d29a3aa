import copy
import pickle

import numpy as np
import pytest
import torch
from layer_cases import LAYERS, stepped
from oracles import close, dense_log_likelihood, loop_filter, radius, random_model
from torch._dynamo.testing import CompileCounterWithBackend
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

import torchvarma as tv
from torchvarma import functional as F
from torchvarma._kernels import recurrences
from torchvarma.nn import Stack, StateSpace, StateSpaceBlock, VARMAFilter, VARMAHead


@pytest.fixture(params=LAYERS)
def layer(request):
    return LAYERS[request.param]()


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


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


@pytest.mark.parametrize("name", ["filter", "lattice", "cascade"])
def test_the_exposed_system_is_the_layer(name):
    from scipy.signal import dlsim

    layer, x = LAYERS[name]().double(), randn(1, 600, 4)
    system = [part.detach().numpy() for part in layer.system()]
    close(layer(x)[0][0], dlsim((*system, 1), x[0].numpy())[1])
    close(layer.poles().abs().sort().values, np.sort(np.abs(np.linalg.eigvals(system[0]))), 1e-7)


def with_unit_drive(layer):
    width = layer.head_dim
    layer.input_weight.data[:] = torch.eye(width) if width > 1 else 1
    return layer


@pytest.mark.parametrize("head_dim", [None, 4])
def test_initial_memory_is_spread_and_states_have_unit_variance(head_dim):
    layer = with_unit_drive(StateSpace(64, head_dim=head_dim))
    memory = -1 / layer.poles().abs().log()
    assert memory.quantile(0.1) < 10 and memory.quantile(0.95) > 1000
    a, b, _, _ = (part.detach().double() for part in layer.system())
    close(a @ a.T + b @ b.T, np.eye(256), 2e-5)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_the_first_poles_lie_within_the_memories_and_around_the_circle(order):
    poles = StateSpace(40, order=order, min_memory=5, max_memory=300).poles()
    memory = -1 / poles.abs().log()
    assert 5 <= memory.min() < 7 and 200 < memory.max() <= 300
    assert (
        order == 1
        or poles.angle().abs().sort().values.diff().max() < 0.4 < poles.angle().max() - 2.4
    )


@pytest.mark.parametrize("head_dim", [None, 4])
def test_an_optimiser_step_moves_slow_and_fast_layers_alike(head_dim):
    x = torch.randn(1, 20_000, 8)
    for memory in (10, 3000):
        layer = StateSpace(8, head_dim=head_dim, min_memory=memory, max_memory=memory)
        layer.skip.data.zero_()
        before = layer(x)[0]
        for parameter in layer.parameters():
            parameter.data += 0.003 * torch.randn_like(parameter).sign()
        assert (layer(x)[0] - before).norm() < 0.15 * before.norm()


@pytest.mark.parametrize(("p", "method"), [(1, "vq"), (2, "pacf"), (7, "vq"), (64, "pacf")])
def test_a_filter_starts_with_spread_poles_and_unit_gain(p, method):
    layer = VARMAFilter(30, 2, p, 0, method=method)
    poles = layer.poles()
    assert 0.5 <= poles.abs().min() <= poles.abs().max() < 1
    assert poles.angle().sort().values.diff().max() < 1.6 * 2 * np.pi / p
    assert 0.5 < layer(torch.randn(1, 5000, 30))[0].std() < 1.6


@pytest.mark.parametrize("names", [("lattice", "selective"), ("cascade", "selective cascade")])
def test_a_selective_layer_with_no_gate_is_the_plain_one(names):
    selective, x = LAYERS[names[1]]().double(), randn(2, 50, 4)
    plain = StateSpace(4, order=selective.order).double()
    plain.load_state_dict(selective.state_dict(), strict=False)
    assert (selective(x)[0] - plain(x)[0]).abs().max() > 1e-3
    selective.gate.data.zero_()
    close(selective(x)[0], plain(x)[0])


def test_a_constant_control_slows_the_clock():
    layer = StateSpace(1, order=2, selective=True, min_memory=500, max_memory=500).double()
    layer.input_weight.data.zero_()
    layer.gate.data.fill_(np.log(3))
    start = randn(1, 2)
    slowed = layer(torch.ones(1, 900, 1).double(), start)[1]
    close(slowed, layer(torch.zeros(1, 300, 1).double(), start)[1], 0.01)


@pytest.mark.parametrize("selective", [False, True])
@pytest.mark.parametrize(("channels", "order"), [(1, 1), (7, 4), (19, 3), (150, 2)])
def test_the_cascades_kernel_and_torch_agree(channels, order, selective, monkeypatch):
    layer = StateSpace(channels, order=order, selective=selective).double()
    x, state = randn(3, 131, channels).requires_grad_(), randn(3, channels * order).requires_grad_()
    wanted = [x, state, *(p for p in layer.parameters() if p.numel())]

    def run():
        y, last = layer(x, state, lengths=[131, 64, 5])
        return y, last, *torch.autograd.grad(y.sin().sum() + last.cos().sum(), wanted)

    expected = run()
    monkeypatch.setattr(recurrences, "kernels_apply", lambda *tensors: False)
    for ours, theirs in zip(run(), expected, strict=True):
        close(ours, theirs, 1e-9)


def test_weights_of_the_wrong_size_never_reach_the_kernel():
    with pytest.raises(ValueError, match="do not fit"):
        functional_call(StateSpace(4), {"rotation": torch.zeros(3, 2)}, torch.zeros(1, 2, 4))


@pytest.mark.parametrize("head_dim", [None, 4])
@pytest.mark.parametrize("scale", [1, 1e2, 1e4])
def test_the_state_gains_no_more_energy_than_the_input_brings(scale, head_dim):
    layer = StateSpace(8, head_dim=head_dim, selective=True)
    for parameter in layer.parameters():
        parameter.data.normal_(std=scale)
    with_unit_drive(layer)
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
    original = type(core)._map
    monkeypatch.setattr(type(core), "_map", lambda *a: calls.append(1) or original(*a))
    with torch.inference_mode():
        stepped(layer, x)
    assert len(calls) == (core.rotation_scale is not None if hasattr(core, "gate") else 1)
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


def test_one_compiled_graph_serves_every_length(layer):
    torch.compiler.reset()
    counter = CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(layer, fullgraph=True, backend=counter, dynamic=True)
    wanted = [p for p in layer.parameters() if p.numel()]
    graphs = set()
    for steps in (9, 16, 37, 130):
        x, lengths = torch.randn(2, steps, 4), torch.tensor([steps, 6])
        found, expected = (
            (y, state, *torch.autograd.grad(y.sum() + state.sum(), wanted))
            for y, state in (compiled(x, lengths=lengths), layer(x, lengths=lengths))
        )
        for ours, theirs in zip(found, expected, strict=True):
            close(ours, theirs, 2e-4)
        graphs.add(counter.frame_count)
    assert len(graphs) == 1


def test_padding_reaches_no_output_no_state_and_no_gradient(layer):
    layer, x, lengths = layer.double(), randn(4, 150, 4), [150, 1, 64, 77]
    start = layer(x)[1].detach()
    padded = x.clone()
    for row, length in zip(padded, lengths, strict=True):
        row[length:] = torch.nan
    wanted = [p for p in layer.parameters() if p.numel()]
    y, state = layer(padded.requires_grad_(), start, lengths=torch.tensor(lengths))
    *found, by_x = torch.autograd.grad(y.square().sum() + state.square().sum(), [*wanted, padded])
    total = 0
    for i, length in enumerate(lengths):
        alone, last = layer(x[i, :length], start[i])
        close(y[i, :length], alone), close(state[i], last)
        assert not y[i, length:].any() and not by_x[i, length:].any()
        total = total + alone.square().sum() + last.square().sum()
    for ours, theirs in zip(found, torch.autograd.grad(total, wanted), strict=True):
        close(ours, theirs, 1e-8)
    with pytest.raises(ValueError, match="lengths must lie between 1 and"):
        layer(x, lengths=[151, 1, 1, 1])


def test_a_stack_with_lengths_and_a_bidirectional_block():
    block = StateSpaceBlock(7, bidirectional=True)
    stack = Stack([torch.nn.Linear(1, 7), block, torch.nn.LSTM(7, 3, batch_first=True)]).double()
    x = randn(2, 30, 1)
    x[1, 12:] = torch.nan
    y, states = stack(x, lengths=[30, 12])
    alone, last = stack(x[1:, :12])
    (
        close(y[1, :12], alone[0]),
        close(states[1][1], last[1][0]),
        close(states[2][1][:, 1], last[2][1][:, 0]),
    )
    y.sum().backward()
    assert all(p.grad.isfinite().all() for p in stack.parameters())
    inputs = randn(1, 9, 7).requires_grad_()
    assert torch.autograd.grad(block(inputs)[0][0, 4].sum(), inputs)[0].abs().sum(-1).all()
    with pytest.raises(ValueError, match="bidirectional block cannot step"):
        stack.step(x[:, 0])


def test_weight_decay_leaves_the_poles_alone():
    layers = [StateSpaceBlock(4, selective=True), LAYERS["lattice"](), VARMAFilter(4, 4, 2, 0)]
    feedback = tv.parametrizations.stable(torch.nn.Linear(4, 4))
    network = torch.nn.ModuleList([*layers, feedback])
    owners = [layers[0].state_space, *layers[1:]]

    def poles():
        return torch.cat([*(each.poles() for each in owners), feedback.weight.detach().flatten()])

    before, mixer = poles(), layers[0].mixer[1].weight.clone()
    optimizer = torch.optim.AdamW(tv.nn.parameter_groups(network, 0.5), lr=1.0)
    for parameter in network.parameters():
        parameter.grad = torch.zeros_like(parameter)
    optimizer.step()
    assert torch.equal(poles(), before)
    close(layers[0].mixer[1].weight, mixer / 2)
    assert sum(len(group["params"]) for group in optimizer.param_groups) == len(
        list(network.parameters())
    )


def test_the_defaults_learn_a_long_delay():
    rows = torch.tensor(tv.data.make_delay_task(30_000).to_numpy()).float()
    network = Stack([torch.nn.Linear(1, 32), StateSpace(32), torch.nn.Linear(32, 1)])
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)

    def error(window):
        return (network(window[None, :, :1])[0][0, 1500:] - window[1500:, 1:]).square().mean()

    for start in torch.randint(12_000, (400,)):
        optimizer.zero_grad()
        error(rows[start : start + 8000]).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    assert error(rows[20_000:]) < 0.1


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
