"""One sequence layer of four input channels for each recurrence."""

import torch

from torchvarma.nn import StateSpace, StateSpaceBlock, VARMAFilter

LAYERS = {
    "filter": lambda: VARMAFilter(4, 3, 3, 2),
    "fir": lambda: VARMAFilter(4, 2, 0, 5),
    "lattice": lambda: StateSpace(4, head_dim=2, order=3),
    "selective": lambda: StateSpace(4, head_dim=2, order=3, selective=True),
    "cascade": lambda: StateSpace(4, order=3),
    "selective cascade": lambda: StateSpace(4, order=2, selective=True),
    "block": lambda: StateSpaceBlock(4),
    "selective block": lambda: StateSpaceBlock(4, order=1, selective=True, mixer="mlp", norm="rms"),
}


def stepped(layer, x, state=None):
    outputs = []
    for row in x.unbind(1):
        y, state = layer.step(row, state)
        outputs.append(y)
    return torch.stack(outputs, 1), state
