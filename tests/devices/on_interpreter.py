"""One contract for the selective scan's three back ends, with Triton under its interpreter."""

import pytest
import torch
from oracles import close

from torchvarma._kernels import recurrences, sections
from torchvarma._kernels.gpu import section
from torchvarma._systems import cascade
from torchvarma.nn import StateSpace


@pytest.fixture(params=["numba", "torch", "triton"])
def back_end(request, monkeypatch):
    if request.param != "numba":
        monkeypatch.setattr(recurrences, "kernels_apply", lambda *tensors: False)
        monkeypatch.setattr(sections, "_suits_triton", lambda signal: request.param == "triton")


def by_definition(layer, x, state, lengths):
    """One step after another, each sequence to its own end."""
    weights = cascade.Cascade(*layer._raw_weights()[:5])
    state = state.unflatten(-1, (x.shape[-1], -1))
    outputs = []
    for t, row in enumerate(x.unbind(1)):
        y, moved = cascade.step(weights, row, state, row @ layer.gate.T)
        outputs.append(y * (t < lengths)[:, None])
        state = torch.where((t < lengths)[:, None, None], moved, state)
    return torch.stack(outputs, 1), state.flatten(1)


@pytest.mark.usefixtures("back_end")
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
@pytest.mark.parametrize(("channels", "order"), [(1, 1), (3, 4), (35, 3)])
def test_outputs_and_gradients_are_those_of_the_recurrence(channels, order, dtype, tolerance):
    layer = StateSpace(channels, order=order, selective=True, dtype=dtype)
    x = torch.randn(2, 9, channels, dtype=dtype, requires_grad=True)
    state = torch.randn(2, channels * order, dtype=dtype, requires_grad=True)
    lengths = torch.tensor([9, 4])
    wanted = [x, state, *(p for p in layer.parameters() if p.numel())]
    results = []
    for y, last in (layer(x, state, lengths=lengths), by_definition(layer, x, state, lengths)):
        results.append([y, last, *torch.autograd.grad(y.sin().sum() + last.cos().sum(), wanted)])
    for ours, expected in zip(*results, strict=True):
        close(ours, expected, tolerance)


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
    inputs = [torch.randn(shape) for shape in [(2, 3, 5), (2, 3, 5), (2, 5, 2), (5,), (5,)]]
    torch.library.opcheck(section.section, inputs)
    states, passed = section.section(*inputs)
    torch.library.opcheck(section.section_adjoint, (inputs, states, states.cos(), passed))


def wrong(*inputs):
    return [1.01 * each for each in cascade.scan_section(*inputs)]


def broken(*inputs):
    raise RuntimeError("no driver")


def test_a_kernel_that_works_passes_its_first_use(monkeypatch):
    monkeypatch.setattr(sections, "_TRIAL_SHAPE", (1, 5, 3))
    with torch.inference_mode():
        assert sections.triton_works.__wrapped__(torch.device("cpu"), torch.float32)


@pytest.mark.parametrize(("kernel", "cause"), [(wrong, "differ"), (broken, "no driver")])
def test_a_kernel_that_fails_gives_way_with_a_warning(kernel, cause, monkeypatch):
    monkeypatch.setattr(sections, "by_triton", kernel)
    with pytest.warns(RuntimeWarning, match=f"Triton kernel.*{cause}"):
        assert not sections.triton_works.__wrapped__(torch.device("cpu"), torch.float32)
