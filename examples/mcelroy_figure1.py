"""McElroy and Findley's Figure 1: forecast errors under each model's pseudo-true values.

It writes outputs/mcelroy_figure1.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
from mcelroy_designs import COV, MODELS, PROCESSES

import torchvarma as tv

STEPS = 100
LINES = {
    (0, 0): ("first series", "C3-"),
    (1, 1): ("second series", "C2-."),
    (0, 1): ("covariance", "C0--"),
}

acov = tv.functional.autocovariance(PROCESSES[:3], None, COV, STEPS + 1)
figure, axes = plt.subplots(3, 3, sharex=True, sharey="row", figsize=(8, 6), layout="constrained")
for column, (name, mask) in zip(axes.T, MODELS.items(), strict=True):
    errors = tv.analysis.forecast_mse(tv.estimation.pseudo_true(acov, 1, mask).ar, acov, STEPS)
    for number, (ax, error) in enumerate(zip(column, errors, strict=True), 1):
        for (i, j), (label, style) in LINES.items():
            ax.plot(range(1, STEPS + 1), error[:, i, j], style, label=label)
        ax.set(title=f"process {number}, model {name}", xscale="log")
    column[-1].set_xlabel("steps ahead")
axes[0, 0].legend(fontsize=8, frameon=False)
Path("outputs").mkdir(exist_ok=True)
figure.savefig("outputs/mcelroy_figure1.png", dpi=100)
