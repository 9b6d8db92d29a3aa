"""Trains a network on a task for a fixed CPU time."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from tasks import Task
from torch import Tensor, nn

import torchvarma as tv

MakeLayer = Callable[[Task], nn.Module]
"""A sequence layer of `task.channels` channels, which returns (y, state)."""


class Run(NamedTuple):
    validation: float
    test: float
    steps: int
    parameters: int
    curve: list[float]
    """The validation score after each equal share of the time."""


class Block(nn.Module):
    """`StateSpaceBlock` around any layer, so that the layer is all that differs."""

    def __init__(self, layer: nn.Module, channels: int) -> None:
        super().__init__()
        ours = tv.nn.StateSpaceBlock(channels)
        self.norm, self.layer, self.mixer = ours.norm, layer, ours.mixer

    def forward(self, x: Tensor) -> Tensor:
        return x + self.mixer(self.layer(self.norm(x))[0])


class Bare(nn.Module):
    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(x)[0]


def build(task: Task, make_layer: MakeLayer) -> nn.Module:
    blocks = [Block(make_layer(task), task.channels) for _ in range(task.blocks)]
    return nn.Sequential(
        nn.Linear(task.inputs, task.channels),
        *(blocks or [Bare(make_layer(task))]),
        nn.Linear(task.channels, task.outputs),
    )


def train(task: Task, network: nn.Module, rate: float, points: int = 1) -> Run:
    """Adam with a cosine decay over `task.seconds`, and the gradient's norm clipped to 1."""
    optimizer = torch.optim.Adam(network.parameters(), rate, fused=True)
    task.loss(network).backward()  # loading kernels is not training
    spent, steps, curve = 0.0, 0, []
    while len(curve) < points:
        begin = time.process_time()
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * spent / task.seconds)) / 2
        optimizer.zero_grad()
        task.loss(network).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimizer.step()
        spent += time.process_time() - begin
        steps += 1
        if spent >= task.seconds * (len(curve) + 1) / points:
            with torch.no_grad():
                curve.append(task.score(network, "validation"))
    with torch.no_grad():
        test = task.score(network, "test")
    return Run(curve[-1], test, steps, sum(p.numel() for p in network.parameters()), curve)
