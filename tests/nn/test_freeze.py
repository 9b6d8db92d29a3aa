"""Frozen copies, and their graphs in onnxruntime."""

import io
import warnings

import onnxruntime
import pytest
import torch
from layer_cases import LAYERS, stepped
from oracles import close
from torch import nn
from torch.nn.utils import parametrize

import torchvarma as tv
from torchvarma.parametrizations import VQ, stable


class Whole(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, state, lengths):
        return self.layer(x, state, lengths=lengths)


def exported(module, inputs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if options.setdefault("dynamo", True):
            program = torch.onnx.export(module.eval(), inputs, verbose=False, **options)
            content = program.model_proto.SerializeToString()
        else:
            torch.onnx.export(module.eval(), inputs, buffer := io.BytesIO(), **options)
            content = buffer.getvalue()
    session = onnxruntime.InferenceSession(content)
    names = [each.name for each in session.get_inputs()]
    return lambda *given: session.run(
        None, {k: x.numpy() for k, x in zip(names, given, strict=True)}
    )


@pytest.mark.parametrize("name", LAYERS)
def test_a_frozen_layer_is_the_layer(name, monkeypatch):
    layer, x = LAYERS[name](), torch.randn(2, 70, 4)
    expected = layer(x)
    frozen = tv.nn.freeze(layer)
    assert layer.training and not frozen.training
    assert not any(p.requires_grad for p in frozen.parameters())
    for kind in (tv.nn.StateSpace, tv.nn.VARMAFilter):
        monkeypatch.setattr(kind, "_map", None)
    for found in (frozen(x), stepped(frozen, x)):
        close(found[0], expected[0], 1e-4), close(found[1], expected[1], 1e-4)


def test_freezing_removes_every_parametrization_from_the_copy_alone():
    own = nn.Linear(4, 4)
    parametrize.register_parametrization(own, "weight", VQ())
    model = tv.VARMA(4, 1, 1)
    for parameter in model.parameters():
        parameter.data.normal_(std=0.3)
    modules, x = nn.ModuleList([own, stable(nn.GRU(4, 4)), model]), torch.randn(9, 4)
    frozen = tv.nn.freeze(modules)
    assert not any(map(parametrize.is_parametrized, frozen.modules()))
    for original, copy in zip(modules, frozen, strict=True):
        close(*(y[0] if isinstance(y, tuple) else y for y in (copy(x), original(x))), 1e-5)


@pytest.mark.parametrize("name", ["selective cascade", "block"])
@pytest.mark.slow
def test_onnx_runs_any_length_and_any_batch(name):
    layer = LAYERS[name]()
    frozen = tv.nn.freeze(layer)

    def inputs(batch, steps):
        x = torch.randn(batch, steps, 4)
        return x, layer(x)[1].detach(), torch.randint(1, steps + 1, (batch,))

    free = torch.export.Dim.DYNAMIC
    run = exported(
        Whole(frozen), inputs(3, 40), dynamic_shapes=({0: free, 1: free}, {0: free}, {0: free})
    )
    for given in (inputs(1, 1), inputs(2, 700)):
        for ours, theirs in zip(run(*given), Whole(layer)(*given), strict=True):
            close(ours, theirs, 3e-4)


@pytest.mark.parametrize("dynamo", [True, False])
@pytest.mark.slow
def test_onnx_runs_a_stack_whole_and_by_step(dynamo):
    layers = [LAYERS[name]() for name in ("block", "selective cascade", "selective", "filter")]
    stack = tv.nn.Stack([stable(nn.Linear(4, 4)), *layers])
    frozen, x = tv.nn.freeze(stack), torch.randn(2, 20, 4)
    expected, states = stack(x)

    class Steps(Whole):
        def forward(self, x, *states):
            y, states = self.layer.step(x, [None, *states])
            return y, *states[1:]

    class Outputs(Whole):
        def forward(self, x):
            return self.layer(x)[0]

    close(exported(Outputs(frozen), (x,), dynamo=dynamo)(x)[0], expected, 1e-4)
    state = [torch.zeros_like(each) for each in states[1:]]
    step = exported(Steps(frozen), (x[:, 0], *state), dynamo=dynamo)
    for t in range(20):
        y, *state = map(torch.from_numpy, step(x[:, t].contiguous(), *state))
        close(y, expected[:, t], 1e-4)


@pytest.mark.parametrize("name", ["filter", "selective", "cascade"])
def test_a_layer_exports_without_freezing(name):
    layer, x = LAYERS[name](), torch.randn(2, 21, 4)
    close(torch.export.export(layer, (x,)).module()(x)[0], layer(x)[0], 1e-5)
