"""Sends itself SIGINT at random moments of a threaded kernel; prints how many were caught.

The first half of the batch is short, so the main thread is soon waiting for the other.
"""

import os
import random
import signal
import sys
import threading
import time

import torch

import torchvarma as tv

signal.signal(signal.SIGINT, signal.default_int_handler)
torch.set_num_threads(2)
torch.manual_seed(0)
random.seed(0)
work = sys.argv[1]
rows = 40_000 if work == "likelihood" else 4_000
lengths = torch.tensor([10] * 32 + [rows] * 32)
module = tv.nn.StateSpace(4, selective=True) if work == "selective" else tv.VARMA(4, 2, 1)
for parameter in module.parameters():
    parameter.data += 0.1 * torch.randn_like(parameter)
data = torch.randn(64, rows, 4)
if work == "gaps":
    data[:, 5, 0] = torch.nan


def step():
    y = data.clone().requires_grad_()
    value = module(y)[0] if work == "selective" else module(y, lengths=lengths)
    return torch.autograd.grad(value.sum(), y)[0]


expected = step()
begin = time.perf_counter()
step()
seconds = time.perf_counter() - begin
caught = 0
for _ in range(12):
    timer = threading.Timer(
        0.005 + random.random() * seconds, os.kill, (os.getpid(), signal.SIGINT)
    )
    try:
        timer.start()
        while True:
            step()
    except KeyboardInterrupt:
        caught += 1
    timer.join()
assert torch.equal(step(), expected)
print(caught)
