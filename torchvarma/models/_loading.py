"""Builds a model again from its file."""

from typing import Any

import torch

from torchvarma._checks import FilePath
from torchvarma.models import _files
from torchvarma.models._factor_varma import FactorVARMA
from torchvarma.models._varma import VAR, VARMA

_KINDS = {kind.__name__: kind for kind in (VAR, VARMA, FactorVARMA)}


def load(path: FilePath, *, device: torch.device | str = "cpu") -> Any:
    """Read a `VARMA` or a `FactorVARMA` that `save` wrote, in its own dtype.

    No code in the file is run.

    Raises:
        ValueError: If the file is truncated, foreign, or from a newer release.
    """
    contents = _files.read(path)
    try:
        state = contents["state"]
        kind = _KINDS[contents["kind"]]
        cov = state["dynamics." * (kind is FactorVARMA) + "parametrizations.cov.original"]
        model = kind(**contents["config"], dtype=cov.dtype)
        model.load_state_dict(state)
        model.metadata = dict(contents["metadata"])
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: it does not hold a whole model ({error}).") from error
    return model.to(device)
