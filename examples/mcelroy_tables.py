"""McElroy and Findley's Tables 1 to 4: the QMLE and least squares on 5,000 samples of each size."""

import torch
from mcelroy_designs import COV, MODELS, PROCESSES, show

import torchvarma as tv
from torchvarma import functional as F

ESTIMATORS = {"QMLE": tv.estimation.yule_walker, "LSE": tv.estimation.least_squares}

generator = torch.Generator().manual_seed(0)
print(
    "| process | n | estimator | model | mean ar | mean largest root | mean smallest root | "
    "unstable |\n" + "|---" * 8 + "|"
)
for number, ar in enumerate(PROCESSES, 1):
    for n in (100, 200, 400):
        y = F.simulate(ar, None, COV, n, sample_shape=(5000,), generator=generator)
        for label, estimator in ESTIMATORS.items():
            for name, mask in MODELS.items():
                found = estimator(y, 1, mask, mean=False)
                smallest, largest = torch.linalg.eigvals(found.ar[:, 0]).abs().sort().values.mean(0)
                cells = [
                    show(found.ar.mean(0)[0], 3),
                    f"{largest:.3f}",
                    f"{smallest:.3f}",
                    f"{(~found.stable).double().mean():.2%}",
                ]
                print(f"| {number} | {n} | {label} | {name} | " + " | ".join(cells) + " |")
