"""The warning categories, and a `warn` that points at the caller's line."""

import os
import sys
import warnings
from types import FrameType

import torch

_LIBRARIES = (os.path.dirname(__file__) + os.sep, os.path.dirname(torch.__file__) + os.sep)


class StabilityWarning(UserWarning):
    """A weight was moved into the stable region, or a fit ended on the region's boundary."""


class ConvergenceWarning(UserWarning):
    """An optimiser or a sampler stopped before it met its convergence test."""


class InferenceWarning(UserWarning):
    """A quantity such as a standard error does not exist for this fit."""


class OutlierWarning(UserWarning):
    """A few extreme values dominate a fit's innovation variance."""


def warn(message: str, category: type[Warning]) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
