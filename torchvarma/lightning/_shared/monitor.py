"""A callback that logs radii."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from torchvarma._checks import check_count
from torchvarma._runtime import widest_dtype
from torchvarma.functional import spectral_radius
from torchvarma.lightning._shared import Callback
from torchvarma.nn import StateSpace
from torchvarma.parametrizations._base import StableParametrization


def _radii(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    for name, child in module.named_modules():
        if isinstance(child, StateSpace):
            yield name, child.poles().abs().max()
        elif isinstance(child, ParametrizationList) and child.is_tensor:
            value = child.original
            for link in child:
                if isinstance(link, StableParametrization) or hasattr(link, "stable_lags"):
                    if isinstance(link, StableParametrization):
                        lags = link(value)
                    else:
                        lags = link.stable_lags(value)  # type: ignore[operator]
                    yield (
                        name.replace("parametrizations.", ""),
                        spectral_radius(lags.cpu().double()).max(),
                    )
                    break
                value = link(value)


class MonitorMixin(Callback):
    def __init__(self, every_n_steps: int = 50) -> None:
        """It computes eigenvalues on the CPU, so on a GPU each use is a host wait.

        Args:
            every_n_steps: How often; also at the end of each epoch.

        Attributes:
            radii: The latest values by name.
        """
        self.every_n_steps = check_count("every_n_steps", every_n_steps, 1)
        self.radii: dict[str, float] = {}

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *batch: Any) -> None:
        """Logs the radii when they are due."""
        if trainer.global_step % self.every_n_steps and not trainer.is_last_batch:
            return
        with torch.no_grad():
            self.radii = {name: float(value) for name, value in _radii(pl_module)}
        for name, value in {**self.radii, "max": max(self.radii.values(), default=0.0)}.items():
            dtype = widest_dtype(pl_module.device)
            pl_module.log(f"radius/{name}", torch.tensor(value, dtype=dtype), batch_size=1)
