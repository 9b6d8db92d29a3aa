"""Stable layers, which take `(batch, T, channels)` and return `(y, state)`; and losses."""

from torchvarma._systems.lti import System
from torchvarma.nn._blocks import Stack, StateSpaceBlock
from torchvarma.nn._filter import VARMAFilter
from torchvarma.nn._forecast_network import BlockForecaster
from torchvarma.nn._head import VARMAHead
from torchvarma.nn._loss import ExactNLLLoss
from torchvarma.nn._state_space import StateSpace
from torchvarma.nn._utilities import freeze, parameter_groups
from torchvarma.nn._varma_loss import VARMALoss

__all__ = [
    "BlockForecaster",
    "ExactNLLLoss",
    "Stack",
    "StateSpace",
    "StateSpaceBlock",
    "System",
    "VARMAFilter",
    "VARMAHead",
    "VARMALoss",
    "freeze",
    "parameter_groups",
]
