"""Layers that stay stable. Each takes `(batch, T, channels)` and returns `(y, state)`."""

from torchvarma._systems.lti import System
from torchvarma.nn._blocks import Stack, StateSpaceBlock
from torchvarma.nn._filter import VARMAFilter
from torchvarma.nn._head import VARMAHead
from torchvarma.nn._loss import ExactNLLLoss
from torchvarma.nn._state_space import StateSpace
from torchvarma.nn._utilities import freeze, parameter_groups

__all__ = [
    "ExactNLLLoss",
    "Stack",
    "StateSpace",
    "StateSpaceBlock",
    "System",
    "VARMAFilter",
    "VARMAHead",
    "freeze",
    "parameter_groups",
]
