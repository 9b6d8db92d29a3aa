"""`VARMAProcess` as the likelihood of a Pyro model: a regression with ARMA errors."""

import pyro
import torch
from pyro import distributions as dist
from torch import Tensor

import torchvarma as tv

stable = tv.parametrizations.VQ()


def model(x: Tensor, y: Tensor | None = None) -> Tensor:
    raw = pyro.sample("raw", dist.Normal(x.new_zeros(2, 1, 1, 1), 1).to_event(4))
    slope = pyro.sample("slope", dist.Normal(x.new_zeros(()), 10))
    scale = pyro.sample("scale", dist.LogNormal(x.new_zeros(()), 1))
    ar, negative_ma = stable(raw)
    errors = tv.distributions.VARMAProcess(
        ar, -negative_ma, scale.reshape(1, 1) ** 2, len(x), offset=slope * x, validate_args=False
    )
    return pyro.sample("y", errors, obs=y)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    levels = tv.data.load_macro()[["realdpi", "realcons"]].to_numpy().copy()
    growth = 100 * torch.tensor(levels).log().diff(dim=0)
    income, consumption = (growth - growth.mean(0)).split(1, 1)
    chain = pyro.infer.MCMC(pyro.infer.NUTS(model), num_samples=300, warmup_steps=200)
    chain.run(income, consumption)
    chain.summary()
