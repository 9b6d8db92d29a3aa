"""`torchvarma compile`: fills the cache by running each CPU kernel once, in each of its dtypes."""

import warnings

import torch

from torchvarma import functional as F
from torchvarma._engines import stop_waiting, why_no_numba
from torchvarma.estimation import fit
from torchvarma.nn import StateSpace
from torchvarma.parametrizations import Radial


def compile_kernels() -> None:
    if reason := why_no_numba():
        raise ValueError(f"No kernel can be compiled, because {reason}.")
    stop_waiting()
    y = torch.randn(60, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = fit(y, 1, 1, starts=1, progress=False).model
    y[5, 0] = torch.nan
    model(y).backward()
    with torch.no_grad():
        F.predict(y, model.ar, model.ma, model.cov)
    Radial()(2 * torch.eye(2, requires_grad=True)).sum().backward()
    for dtype in (torch.float32, torch.float64):
        for width in (1, 2):
            layer = StateSpace(2, head_dim=width, selective=True, dtype=dtype)
            layer(torch.ones(1, 3, 2, dtype=dtype))[0].sum().backward()
    print("The CPU kernels are compiled, and cached for this kind of processor.")
