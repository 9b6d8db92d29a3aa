"""The classes that older pickles of fits name, for their cache of standard errors."""

from torchvarma.estimation._results.coefficients import CoefficientSet

__all__ = ["CoefficientSet", "LinearLags", "Uncertainty", "_Natural"]


class Discarded:
    """Takes any state. `FitResult` drops it, and computes the standard errors again when asked."""


LinearLags = Uncertainty = _Natural = Discarded
