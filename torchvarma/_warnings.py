"""The warning categories, and a `warn` that points at the caller's line."""

import sys
import warnings
from types import FrameType


class StabilityWarning(UserWarning):
    """A weight was moved into the stable region, or a fit ended on the region's boundary."""


class ConvergenceWarning(UserWarning):
    """An optimiser or a sampler stopped before it met its convergence test."""


class InferenceWarning(UserWarning):
    """A quantity such as a standard error does not exist, or the data cannot tell it."""


class OutlierWarning(UserWarning):
    """A few extreme values dominate a fit's innovation variance."""


def _is_in_library(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in ("torchvarma", "torch")


def warn(message: str, category: type[Warning]) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _is_in_library(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
