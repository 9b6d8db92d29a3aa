"""McElroy and Findley's pseudo-true values, and how often they are stable."""

import torch
from mcelroy_designs import COV, MODELS, PROCESSES, show

import torchvarma as tv
from torchvarma import functional as F

PAPER = {
    "B": [".6739 0; 1/3 1/2", "2/3 0; 1 1/3", ".95 0; 1 1/2", ".4244 0; -1 1.25"],
    "C": ["0 .5942; 1/3 1/2", "0 .5373; 0 .6915", "0 .4914; 0 .9668", "0 .1954; .2443 .7721"],
}

acov = F.autocovariance(PROCESSES, None, COV, 1)
print(
    "| model | process | ours | cov[0, 0] | stable | paper | ours with lag 1 transposed |\n"
    + "|---" * 7
    + "|"
)
for name, published in PAPER.items():
    ours, transposed = (tv.estimation.pseudo_true(x, 1, MODELS[name]) for x in (acov, acov.mT))
    for i, text in enumerate(published):
        cells = [
            show(ours.ar[i, 0], 4),
            f"{ours.cov[i, 0, 0]:.4f}",
            "yes" if ours.stable[i] else "no",
            text,
            show(transposed.ar[i, 0], 4),
        ]
        print(f"| {name} | {i + 1} | " + " | ".join(cells) + " |")

drawn = torch.randn(
    10_000, 1, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
)
stable = drawn[F.spectral_radius(drawn) < 1]
kept = tv.estimation.pseudo_true(F.autocovariance(stable, None, COV, 1), 1, MODELS["B"]).stable
print(
    f"\n{len(stable) / len(drawn):.0%} of random processes are stable; "
    f"model B is stable for {kept.double().mean():.0%} of those"
)
