"""`_systems.cascade` and its adjoint, in float32 or float64, with channels as vector lanes.

An item of work is a span of one sequence's channels. Time is cut into blocks that stay in cache.
Within a block the sections run one after another, each with its weights and its state in
registers. The forward pass keeps the state at the start of each block. The backward pass runs the
block again from there, leaving a trail, and then goes back over it.
"""

from torchvarma._kernels.cpu.cascade.adjoint import backward, gather_weight_gradients
from torchvarma._kernels.cpu.cascade.layout import BLOCK, PER_STAGE, SPAN
from torchvarma._kernels.cpu.cascade.outputs import forward
from torchvarma._kernels.cpu.lanes import WIDTH

__all__ = ["BLOCK", "PER_STAGE", "SPAN", "WIDTH", "backward", "forward", "gather_weight_gradients"]
