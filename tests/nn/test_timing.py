"""Packed sequences and irregular rows."""

import math

import pytest
import torch
from oracles import close
from torch import nn

import torchvarma as tv
from torchvarma._engines import using_backend
from torchvarma.nn import Stack, StateSpace, StateSpaceBlock, VARMAFilter

TIMED = {
    "plain": lambda: StateSpace(4),
    "odd order": lambda: StateSpace(4, order=3),
    "selective": lambda: StateSpace(4, selective=True),
    "selective of order 1": lambda: StateSpace(4, order=1, selective=True),
    "wide": lambda: StateSpace(4, head_dim=2),
    "wide selective": lambda: StateSpace(4, head_dim=2, selective=True),
    "block": lambda: StateSpaceBlock(4, selective=True),
    "bidirectional": lambda: StateSpaceBlock(4, bidirectional=True),
    "stack": lambda: Stack([nn.Linear(4, 20), StateSpaceBlock(20), Stack([StateSpace(20)])]),
}
LAYERS = TIMED | {
    "filter": lambda: VARMAFilter(4, 3, 2, 1),
    "with RNNs": lambda: Stack(
        [nn.LSTM(4, 3, batch_first=True), nn.GRU(3, 3, 2, batch_first=True)]
    ),
}
STEPS = 75
STARTS = [[0, 1, 30, 64], [17, 18, 74]]


def problem(name):
    torch.manual_seed(0)
    layer = LAYERS[name]().double()
    x = torch.randn(2, STEPS, 4).double().requires_grad_()
    resets = torch.zeros(2, STEPS, dtype=torch.bool)
    for row, starts in zip(resets, STARTS, strict=True):
        row[starts] = True
    timed = {"dt": (1.5 * torch.randn(2, STEPS)).double().exp()} if name in TIMED else {}
    return layer, x, resets, timed


def gradients(y, layer, *others):
    wanted = [*others, *(each for each in layer.parameters() if each.requires_grad)]
    return torch.autograd.grad(y.sin().sum(), wanted)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("uses_dt", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_resets_equal_separate_runs(name, uses_dt, backend):
    layer, x, resets, timed = problem(name)
    timed = timed if uses_dt else {}
    lengths = [STEPS, 50]
    with using_backend(backend):
        packed = layer(x, resets=resets, lengths=lengths, **timed)[0]
    packed = torch.cat([packed[0], packed[1, :50]])
    pieces = []
    for i, length in enumerate(lengths):
        edges = sorted({0, length, *(start for start in STARTS[i] if start < length)})
        for rows in map(slice, edges, edges[1:]):
            own = {key: value[i : i + 1, rows] for key, value in timed.items()}
            pieces.append(layer(x[i : i + 1, rows], **own)[0][0])
    separate = torch.cat(pieces)
    close(packed, separate, 1e-10)
    for ours, theirs in zip(
        gradients(packed, layer, x), gradients(separate, layer, x), strict=True
    ):
        close(ours, theirs, 1e-8)


@pytest.mark.parametrize("name", [name for name in LAYERS if name != "bidirectional"])
def test_steps_and_chunks_equal_the_whole(name):
    layer, x, resets, timed = problem(name)
    for options in ({"resets": resets}, {"resets": resets} | timed):
        whole = layer(x, **options)[0]
        state = None
        for t in range(17):
            y, state = layer.step(x[:, t], state, **{k: v[:, t] for k, v in options.items()})
            close(y, whole[:, t], 1e-10)
        rest = layer(x[:, 17:], state, **{k: v[:, 17:] for k, v in options.items()})[0]
        close(rest, whole[:, 17:], 1e-10)


@pytest.mark.parametrize("name", TIMED)
def test_steps_of_one_change_nothing(name):
    layer, x, _, _ = problem(name)
    close(layer(x, dt=torch.ones(2, STEPS))[0], layer(x)[0], 1e-10)


@pytest.mark.parametrize("selective", [False, True])
def test_derivatives_reach_dt_and_the_state(selective):
    torch.manual_seed(0)
    layer = StateSpace(2, order=3, selective=selective, max_memory=10).double()
    x, state, dt = torch.randn(1, 6, 2), torch.randn(1, 6), torch.randn(1, 6).exp()
    resets = torch.arange(6) == 4
    x, state, dt = (each.double().requires_grad_() for each in (x, state, dt))
    assert torch.autograd.gradcheck(
        lambda *a: layer(*a[:2], resets=resets, dt=a[2]), (x, state, dt)
    )
    fixed = lambda *a: layer(*a, resets=resets, dt=dt.detach())  # noqa: E731
    assert torch.autograd.gradcheck(fixed, (x, state))
    assert torch.autograd.gradgradcheck(fixed, (x, state), fast_mode=True)


def test_any_sampling_of_a_smooth_signal_gives_one_response():
    torch.manual_seed(0)
    layer = StateSpace(8, min_memory=100, max_memory=400).double()
    dt = torch.tensor([0.25, 0.75, 2.0, 1.0, 3.0, 1.0]).double().repeat(100)
    time = dt.cumsum(0)
    signal = lambda t: (1 + torch.sin(t / 60))[:, None].expand(-1, 8)  # noqa: E731
    regular = layer(signal(torch.arange(1, 801).double()))[0][7::8]
    timed, untimed = (layer(signal(time), dt=each)[0][5::6] for each in (dt, None))
    assert (timed - regular).norm() < 0.03 * regular.norm() < 0.2 * (untimed - regular).norm()


def test_a_long_gap_forgets():
    layer = StateSpace(8, max_memory=100)
    state = torch.randn(32)
    assert layer.step(torch.zeros(8), state, dt=1e5)[1].norm() < 1e-4 * state.norm()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", ["plain", "odd order", "selective", "wide selective"])
def test_the_state_stays_bounded_for_any_dt(name, backend):
    torch.manual_seed(0)
    layer = TIMED[name]()
    scales = torch.tensor([1e-30, 1e-6, 1e-2, 50.0, 1e5, 1e30])[:, None].expand(6, 4000)
    dt = torch.cat([scales, 10 ** (20 * torch.rand(2, 4000) - 10)])
    x = torch.ones(8, 4000, 4, requires_grad=True)
    with using_backend(backend):
        y, state = layer(x, dt=dt)
        free = layer(torch.zeros_like(x), torch.ones_like(state), dt=dt)[1]
    assert y.isfinite().all() and state.abs().max() < 2000
    assert (free.norm(dim=1) <= math.sqrt(layer.state_size) * 1.0001).all()
    assert all(each.isfinite().all() for each in gradients(y, layer, x))


def test_a_broken_document_spoils_no_other():
    layer, x, resets, _ = problem("selective")
    x = x.detach().index_fill(1, torch.tensor(5), torch.nan)
    assert layer(x, resets=resets)[0][:, 30:].isfinite().all()


@pytest.mark.parametrize("name", ["selective", "wide", "filter"])
def test_compiled_and_frozen_layers_take_them(name):
    layer, x, resets, timed = problem(name)
    expected = layer(x, resets=resets, **timed)[0]
    close(tv.nn.freeze(layer)(x, resets=resets, **timed)[0], expected, 1e-10)
    torch.compiler.reset()
    y = torch.compile(layer, fullgraph=True, backend="aot_eager")(x, resets=resets, **timed)[0]
    close(y, expected, 1e-10)
    close(gradients(y, layer, x)[0], gradients(expected, layer, x)[0], 1e-9)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plain", {"resets": torch.zeros(2, STEPS)}, "resets must be boolean, got torch.float32"),
        ("block", {"resets": torch.zeros(2, 1).bool()}, r"shape \(2, 75\); got \(2, 1\)"),
        ("stack", {"dt": torch.ones(2, STEPS, 1)}, r"shape \(2, 75\); got \(2, 75, 1\)"),
        ("plain", {"dt": torch.zeros(STEPS)}, "positive and finite.*holds 0.0"),
        ("wide", {"dt": torch.full((STEPS,), torch.nan)}, "positive and finite.*holds nan"),
        ("plain", {"dt": math.inf}, "positive and finite.*holds inf"),
        ("filter", {"dt": 2.0}, "VARMAFilter takes no dt"),
        ("with RNNs", {"dt": 2.0}, "Layer 0 is one of torch's RNNs"),
    ],
)
def test_bad_input_is_named(name, options, message):
    layer, x, _, _ = problem(name)
    with pytest.raises(ValueError, match=message):
        layer(x, **options)
