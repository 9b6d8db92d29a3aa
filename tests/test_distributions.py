"""`VARMAProcess` among torch's and Pyro's distributions."""

import subprocess
import sys

import pyro
import pytest
import torch
from oracles import close, random_model
from torch.distributions import MultivariateNormal, kl_divergence

import torchvarma as tv
from torchvarma.distributions import VARMAProcess


def process(size=0.5):
    return VARMAProcess(size * torch.eye(2)[None], None, torch.eye(2), 10)


def dense(law):
    """A Gaussian log-density is quadratic, so its Hessian is minus the precision matrix."""
    mean = law.mean.detach()
    hessian = torch.autograd.functional.hessian(law.log_prob, mean).reshape(mean.numel(), -1)
    return MultivariateNormal(mean.flatten(), precision_matrix=-(hessian + hessian.mT) / 2)


@pytest.mark.parametrize("starts", [("stationary",) * 2, ("rest", "stationary"), ("rest",) * 2])
def test_the_kl_divergence_is_that_of_the_dense_laws(starts):
    offset = torch.randn(7, 2, dtype=torch.float64)
    ar, ma, cov, mean = random_model(2, 2, 1)
    p = VARMAProcess(ar, ma, cov, 7, mean, offset=offset, start=starts[0])
    q = VARMAProcess(*random_model(2, 1, 3, seed=1)[:3], 7, start=starts[1])
    close(kl_divergence(p, q), kl_divergence(dense(p), dense(q)), 1e-8)
    assert kl_divergence(p, p).abs() < 1e-9


def test_the_kl_divergence_has_batches_and_gradients():
    def divergence(ar):
        eye = torch.eye(2, dtype=torch.float64)
        return kl_divergence(VARMAProcess(ar, None, eye, 4), VARMAProcess(None, ar[0], eye, 4))

    ar = 0.2 * torch.randn(3, 1, 2, 2, dtype=torch.float64)
    assert divergence(ar).shape == (3,)
    assert torch.autograd.gradcheck(divergence, ar.requires_grad_())
    with pytest.raises(ValueError, match="same steps"):
        kl_divergence(process(), VARMAProcess(None, None, torch.eye(2), 9))


def test_quantiles_are_those_of_each_cell():
    close(process().icdf(torch.tensor(0.9)), torch.full((10, 2), 1.281552 / 0.75**0.5), 1e-5)


def test_pyros_plates_give_independent_draws():
    draws = pyro.infer.Predictive(lambda: pyro.sample("y", process()), num_samples=5, parallel=True)
    assert len(draws()["y"][..., 0, 0].unique()) == 5
    with pyro.plate("n", 5):
        assert pyro.sample("y", process()).shape == (5, 10, 2)


def test_a_process_that_is_older_than_the_import_of_pyro():
    script = """
import sys, torch, torchvarma as tv
law = tv.distributions.VARMAProcess(None, None, torch.eye(2), 10)
assert "pyro" not in sys.modules
import pyro
with pyro.plate("n", 5):
    assert pyro.sample("y", law).shape == (5, 10, 2)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_pyros_methods_and_a_guide():
    law = process().expand((3,))
    y = law.sample()
    close(law.to_event(1).log_prob(y), law.log_prob(y).sum())
    assert not law.mask(False).log_prob(y).any()

    def guide():
        pyro.sample("y", process(pyro.param("size", torch.tensor(0.0)).tanh()))

    pyro.clear_param_store()
    adam = pyro.optim.Adam({"lr": 0.03})
    for loss in (pyro.infer.Trace_ELBO(), pyro.infer.TraceMeanField_ELBO()):
        inference = pyro.infer.SVI(lambda: pyro.sample("y", process()), guide, adam, loss)
        for _ in range(60):
            inference.step()
    assert abs(pyro.param("size").tanh() - 0.5) < 0.02


def test_a_scale_with_a_time_axis_makes_no_new_batch_axis():
    loss, prediction, scale = tv.nn.VARMALoss(2), torch.randn(4, 6, 2), torch.rand(4, 1, 2) + 1
    law = loss.distribution(prediction, scale=scale)
    assert law.batch_shape == (4,)
    close(law.stddev, scale.expand(4, 6, 2), 1e-6)
    by_step = loss.distribution(prediction[:, :4], scale=scale.expand(4, 4, 2))
    assert by_step.batch_shape == (4,)
    close(by_step.stddev, scale.expand(4, 4, 2), 1e-6)
