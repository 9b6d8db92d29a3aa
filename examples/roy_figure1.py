"""Roy, McElroy and Linton's Figure 1: the error of three stable estimators of a VAR(1).

The paper gives no sample size; this takes n = 100. It writes outputs/roy_figure1.png.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchvarma as tv
from torchvarma import functional as F

N, REPLICATIONS, BAYES_REPLICATIONS = 100, 1000, 50
FIRST = [-0.95, -0.9, -0.8, -0.6, -0.4, -0.2, 0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99]

ar = torch.tensor([[[[first, 0], [1, 0.8]]] for first in FIRST], dtype=torch.float64)
cov = torch.eye(2, dtype=torch.float64)
y = F.simulate(
    ar, None, cov, N, sample_shape=(REPLICATIONS,), generator=torch.Generator().manual_seed(0)
)


def rmse(estimate: Tensor) -> Tensor:
    return (N * (estimate.detach() - ar).square().sum((-3, -2, -1)).mean(0)).sqrt()


with warnings.catch_warnings():
    # Among 14,000 fits, a few end near the boundary.
    warnings.simplefilter("ignore", tv.StabilityWarning)
    fit = tv.fit(y, 1, mean=False)
    posterior = tv.sample_posterior(
        y[:BAYES_REPLICATIONS],
        1,
        mean=False,
        sampler="metropolis",
        prior="vq",
        chart="cayley",
        chains=1,
        warmup=800,
        draws=500,
        thin=3,
        seed=0,
    )
curves = {
    "asymptotic": (
        2 * F.autocovariance(ar, None, cov, 0)[:, 0].inverse().diagonal(0, 1, 2).sum(1)
    ).sqrt(),
    "Yule-Walker": rmse(tv.estimation.yule_walker(y, 1, mean=False).ar),
    "MLE": rmse(fit.model.ar),
    f"MLE, first {BAYES_REPLICATIONS}": rmse(fit.model.ar[:BAYES_REPLICATIONS]),
    f"Bayes, first {BAYES_REPLICATIONS}": rmse(posterior.ar.mean((0, 1))),
}
print("| Phi[0, 0] | " + " | ".join(curves) + " |\n" + "|---" * (len(curves) + 1) + "|")
for i, first in enumerate(FIRST):
    print(f"| {first} | " + " | ".join(f"{curve[i]:.2f}" for curve in curves.values()) + " |")

figure, axes = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for (name, curve), style in zip(
    curves.items(), ("k--", "C0o-", "C1o-", "C1:", "C2s-"), strict=True
):
    axes.plot(FIRST, curve, style, ms=3, label=name)
axes.set(xlabel="Phi[0, 0]", ylabel="root of n times the mean squared error")
axes.legend(frameon=False)
Path("outputs").mkdir(exist_ok=True)
figure.savefig("outputs/roy_figure1.png", dpi=100)
