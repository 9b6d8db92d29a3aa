"""The designs of Roy, McElroy and Linton's Tables 2 and 3: how often is an estimate explosive?"""

import itertools
import warnings

import torch
from torch import Tensor

import torchvarma as tv
from torchvarma import functional as F

SIZES = (50, 100, 500)
# The paper's shares, by a21, a22 and n.
VAR = [
    [0.193, 0.096, 0.022],
    [0.298, 0.127, 0.025],
    [0.367, 0.186, 0.039],
    [0.197, 0.090, 0.020],
    [0.262, 0.128, 0.040],
    [0.354, 0.193, 0.051],
]
VARMA = [
    [0.098, 0.041, 0.018],
    [0.132, 0.067, 0.038],
    [0.161, 0.088, 0.055],
    [0.091, 0.124, 0.013],
    [0.142, 0.166, 0.029],
    [0.206, 0.099, 0.038],
]
MA = torch.tensor([[[0.5, 0.2], [0.2, 0.5]]], dtype=torch.float64)


def hannan_rissanen(y: Tensor, order: int = 5) -> Tensor:
    """The AR matrix of the unconstrained two-stage regression for a VARMA(1, 1)."""
    long = tv.estimation.least_squares(y, order, mean=False)
    errors = F.varma_filter(y, None, -long.ar)
    regressors = torch.cat([y, errors], -1)[:, order:-1]
    return torch.linalg.lstsq(regressors, y[:, order + 1 :]).solution[:, None, :2].mT


def table(q: int, replications: int, published: list[list[float]]) -> None:
    generator, failed = torch.Generator().manual_seed(q), 0
    print("\n| a21 | a22 | " + " | ".join(f"n = {n}" for n in SIZES) + " |\n|---|---|---|---|---|")
    for (a21, a22), shares in zip(
        itertools.product((0.1, 1.0), (0.8, 0.9, 0.95)), published, strict=True
    ):
        cells = []
        for n, share in zip(SIZES, shares, strict=True):
            ar = torch.tensor([[[1 - 1 / n, 0], [a21, a22]]], dtype=torch.float64)
            y = F.simulate(
                ar,
                MA[:q],
                torch.eye(2) / (1 + q),
                n,
                sample_shape=(replications,),
                generator=generator,
            )
            plain = hannan_rissanen(y) if q else tv.estimation.least_squares(y, 1, mean=False).ar
            fit = tv.fit(y, 1, q, mean=False, starts=1)
            failed += int((~fit.converged).sum())
            ours = (F.spectral_radius(fit.model.ar) >= 1) | (F.spectral_radius(-fit.model.ma) >= 1)
            cells.append(
                f"{share:.1%} / {(F.spectral_radius(plain) >= 1).double().mean():.1%} / "
                f"{ours.double().mean():.1%}"
            )
        print(f"| {a21} | {a22} | " + " | ".join(cells) + " |", flush=True)
    print(f"\n{failed} of {18 * replications} fits did not converge")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tv.StabilityWarning)  # these designs are built to be near it
    print("Each cell: the paper / an unconstrained regression / torchvarma.fit")
    table(0, 1000, VAR)
    table(1, 200, VARMA)
