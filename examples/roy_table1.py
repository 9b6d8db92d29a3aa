"""Roy, McElroy and Linton's Table 1: a VARMA(3, 1) of US consumption and income growth.

    python examples/roy_table1.py FILE...

The files hold FRED's monthly PCE and DSPI, in that order.
"""

import sys

import numpy as np
import torch

import torchvarma as tv

# The paper's MLE and its standard errors, for ar[0], ar[1], ar[2] and ma[0], column by column.
ESTIMATES = [
    [0.457, 0.411, 0.284, 0.357],
    [0.060, 0.139, 0.116, -0.037],
    [-0.012, 0.186, 0.096, -0.069],
    [-0.650, -0.311, -0.199, -0.642],
]
ERRORS = [
    [0.060, 0.049, 0.104, 0.092],
    [0.037, 0.026, 0.052, 0.038],
    [0.030, 0.030, 0.046, 0.044],
    [0.054, 0.043, 0.092, 0.086],
]

if len(sys.argv) < 2:
    sys.exit(__doc__)
growth = 100 * np.log(tv.data.read_series(sys.argv[1:]).loc[:"2015-01"]).diff()[1:]
result = tv.fit(growth, 3, 1, parametrization="vq", chart="cayley")
ours, errors = (
    torch.cat([x.ar, x.ma]).detach().mT.flatten(1) for x in (result.model, result.stderr)
)
print("| matrix | source | [0, 0] | [1, 0] | [0, 1] | [1, 1] |\n|---|---|---|---|---|---|")
for i, name in enumerate(("ar[0]", "ar[1]", "ar[2]", "ma[0]")):
    for source, pairs in (("ours", (ours[i], errors[i])), ("paper", (ESTIMATES[i], ERRORS[i]))):
        print(
            f"| {name} | {source} | "
            + " | ".join(f"{x:.3f} ({e:.3f})" for x, e in zip(*pairs, strict=True))
            + " |"
        )
free = tv.fit(growth, 3, 1, parametrization="vq")
print(
    f"\nlog-likelihood {result.log_likelihood:.3f}, and {free.log_likelihood:.3f} in the free chart"
)
print(f"cov {result.model.cov.detach().numpy().round(3).tolist()}")
