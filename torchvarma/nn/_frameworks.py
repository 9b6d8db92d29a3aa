"""Refuses the ways in which forecasting frameworks would misuse a bare `VARMALoss`."""

import inspect
import sys

NEURALFORECAST_NAMES = ("outputsize_multiplier", "is_distribution_output", "output_names")
"""What neuralforecast reads from a loss."""

FOR_NEURALFORECAST = (
    "neuralforecast takes losses of its own form. Pass "
    "torchvarma.adapters.neuralforecast.JointLoss as its loss."
)


def refuse_copy_by_darts() -> None:
    """darts trains one copy of its `loss_fn` and validates with another, and says nothing.

    It has no hook for a loss. So when a loss is copied, this looks for darts among the callers.
    """
    frame = inspect.currentframe() if "darts" in sys.modules else None
    while frame is not None:
        is_darts = frame.f_globals.get("__name__", "").startswith("darts.")
        if is_darts and type(frame.f_locals.get("loss_fn")).__name__ == "VARMALoss":
            raise TypeError(
                "darts would train a copy of this loss_fn, and leave its intervals untrained. Pass "
                "likelihood=torchvarma.adapters.darts.JointLikelihood(...) instead."
            )
        frame = frame.f_back
