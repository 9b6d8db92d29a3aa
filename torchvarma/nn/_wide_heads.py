"""The maps of a `StateSpace` whose heads are matrix lattices, from raw weights to plain ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvarma._kernels import programs
from torchvarma._kernels.recurrences import GatedLattice
from torchvarma._systems import lattice
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.cascade import INNER_GAIN, OUTER_GAIN
from torchvarma.nn._recurrent import Plan


class Weights(NamedTuple):
    """For heads of d channels, each with the head as its first axis."""

    angles: Tensor
    """(order, d)."""
    rotation: Tensor
    """(order, d, d), in radians."""
    drive: Tensor
    readout: Tensor
    skip: Tensor


def block_diagonal(blocks: Tensor) -> Tensor:
    """(heads, rows, columns) as (heads, rows, heads, columns)."""
    eye = torch.eye(len(blocks), dtype=blocks.dtype, device=blocks.device)
    return blocks.unsqueeze(2) * eye[:, None, :, None]


def step_matrices(weights: Weights) -> Tensor:
    others = (x.unsqueeze(1) for x in (weights.drive, weights.readout, weights.skip))
    inputs = (weights.angles.unsqueeze(-1), weights.rotation, *others)
    return programs.run(lattice.head_matrix, *inputs).squeeze(1).mT


def selective_plan(weights: Weights, gate: Tensor) -> Plan:
    """`gate` is (channels, channels); or, in format version 1, (heads, order, d, channels)."""
    heads, order, width = weights.angles.shape
    ops = TorchAlgebra(gate)
    mapped = lattice.weights(ops, weights.angles, weights.rotation)
    sinh, slope, q, u = (x.movedim(0, -1) for x in mapped)
    if gate.dim() == 2:
        # The angles alternate in sign, and the last sets the memory: see `cascade.INNER_GAIN`.
        stage = torch.arange(order, device=gate.device)
        gain = torch.where(stage == order - 1, -OUTER_GAIN, INNER_GAIN) * (1 - 2 * (stage % 2))
        kind = "lattice"
        bias = weights.angles.movedim(0, -1)
        gate = gain[:, None, None, None] * gate.unflatten(0, (heads, width)).transpose(0, 1)
    else:
        kind = "first_order_lattice"
        bias = sinh
        gate = gate.movedim(0, 2) * slope.unsqueeze(-1)
    dense = GatedLattice(
        bias=bias.flatten(),
        gate=gate.flatten(0, 2),
        drive=block_diagonal(weights.drive).transpose(0, 1).flatten(2).flatten(0, 1),
        readout=block_diagonal(weights.readout).mT.flatten(2).flatten(0, 1),
        skip=block_diagonal(weights.skip).flatten(2).flatten(0, 1),
        q=q,
        u=u,
    )
    return Plan(kind, dense)
