"""The ways to a likelihood, behind one interface, and the one function that chooses among them.

`system` says what a model is to an engine, and `observations` what its data is. `interface` says
what an engine is, and `choice` holds the list of them. The rest of the library reaches the CPU
kernels of the likelihood and of linear systems through this package.
"""

from torchvarma._engines.choice import ENGINES, choose, log_likelihood, situation_of
from torchvarma._engines.interface import Engine, Likelihood, Task
from torchvarma._engines.observations import Columns, Extent, Observations
from torchvarma._engines.system import Form, RecordedSystem, System
from torchvarma._kernels.dispatch import kernels_apply, using_backend, why_no_numba
from torchvarma._kernels.linear import autoregress, stationary_covariance
from torchvarma._kernels.patience import counted_as_a_fit, stop_waiting
from torchvarma._kernels.programs import for_arrays, run_if_small, run_on_arrays, suits_kernel
from torchvarma._kernels.searches import CompiledSearches, weigh_in_kernel

__all__ = [
    "ENGINES",
    "Columns",
    "CompiledSearches",
    "Engine",
    "Extent",
    "Form",
    "Likelihood",
    "Observations",
    "RecordedSystem",
    "System",
    "Task",
    "autoregress",
    "choose",
    "counted_as_a_fit",
    "for_arrays",
    "kernels_apply",
    "log_likelihood",
    "run_if_small",
    "run_on_arrays",
    "situation_of",
    "stationary_covariance",
    "stop_waiting",
    "suits_kernel",
    "using_backend",
    "weigh_in_kernel",
    "why_no_numba",
]
