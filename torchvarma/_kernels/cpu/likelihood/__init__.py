"""The likelihood of complete data with its gradient, fused. `_systems.likelihood` has the formula.

`layout` fits the work to the vector lanes, `stretches` has the passes over the data, `presample`
the small matrices, and `program` puts them in order.
"""

from torchvarma._kernels.cpu.likelihood.program import Likelihood, Series

__all__ = ["Likelihood", "Series"]
