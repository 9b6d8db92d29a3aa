"""Fits a batch on the mock accelerator, and prints what moved. Run by test_device.py."""

import json
import warnings

import mock_device as mock
import torch

import torchvarma as tv
from torchvarma import functional as F
from torchvarma.estimation._search import optimizer

warnings.simplefilter("ignore")
torch.manual_seed(0)
eye = torch.eye(2, dtype=torch.float64)
y = F.simulate(0.6 * eye.expand(6, 1, 2, 2), 0.4 * eye[None], eye, 400)
with_gap = y.clone()
with_gap[0, 50, 0] = torch.nan
passes, try_step = [], optimizer._try_step
optimizer._try_step = lambda *arguments: passes.append(1) or try_step(*arguments)

report = {}
for name, data, q in (("varma", y, 1), ("gap", with_gap, 0)):
    wanted, remote = tv.fit(data, 1, q), data.to(mock.DEVICE)
    mock.reset()
    passes.clear()
    found = tv.fit(remote, 1, q)
    waits = mock.STATE.waits.copy()
    report[name] = {
        "moved": (mock.STATE.uploaded + mock.STATE.downloaded) / (8 * data.numel()),
        "passes": len(passes),
        "waits": waits.total(),
        "waits_in_search": sum(n for place, n in waits.items() if "optimizer.py" in place),
        "device": found.model.ar.device.type,
        "gap": float((found.log_likelihood.cpu() - wanted.log_likelihood).abs().max()),
        "stderr_gap": float((found.stderr.ar.cpu() / wanted.stderr.ar - 1).abs().max()),
    }
print(json.dumps(report))
