import numpy as np
import pytest
import torch
from oracles import close, macro_growth, radius, random_model, simulated

import torchvarma as tv
from torchvarma import functional as F
from torchvarma.estimation._bayes.density import Density
from torchvarma.estimation._problem.reading import Sample


def quadrature(y, chart):
    """The posterior mean and standard deviation of a scalar AR(1) without a mean."""
    z = (y / y.square().mean().sqrt()).flatten().numpy()
    raw, log_variance = np.meshgrid(
        np.linspace(-12, 12, 2400), np.linspace(-4, 3, 300), indexing="ij"
    )
    phi = raw / np.sqrt(1 + raw**2)
    squares = (
        (1 - phi**2) * z[0] ** 2
        + z[1:] @ z[1:]
        - 2 * phi * (z[1:] @ z[:-1])
        + phi**2 * (z[:-1] @ z[:-1])
    )
    density = (np.log(1 - phi**2) - len(z) * log_variance - squares * np.exp(-log_variance)) / 2
    density += {
        "symmetric": -(raw**2) / 2,
        "free": -(raw**2 + log_variance**2) / 10,
        "cayley": -(np.log(raw**2) ** 2 + log_variance**2) / 10 - np.log(np.abs(raw)),
    }[chart]
    weights = np.exp(density - density.max())
    mean = np.average(phi, weights=weights)
    return mean, np.sqrt(np.average((phi - mean) ** 2, weights=weights))


@pytest.mark.parametrize(
    ("sampler", "chart"),
    [
        ("nuts", "symmetric"),
        ("nuts", "free"),
        ("metropolis", "symmetric"),
        ("metropolis", "free"),
        ("metropolis", "cayley"),
    ],
)
def test_against_quadrature(sampler, chart):
    y = F.simulate(torch.tensor([[[0.4]]]).double(), None, torch.eye(1), 20)
    prior = {} if chart == "symmetric" else {"prior": "vq", "chart": chart}
    size = (
        {"chains": 2, "draws": 1000}
        if sampler == "nuts"
        else {"chains": 30, "draws": 400, "warmup": 600}
    )
    posterior = tv.sample_posterior(y, 1, sampler=sampler, mean=False, seed=0, **prior, **size)
    mean, spread = quadrature(y, chart)
    error = 4 * spread / posterior.ess["ar"].sqrt().item()
    assert abs(posterior.ar.mean() - mean) < error < 0.04
    assert abs(posterior.ar.std() - spread) < error


@pytest.mark.parametrize("chart", ["symmetric", "free", "cayley"])
def test_the_gradient_of_the_log_posterior(chart):
    sample = Sample.read(simulated(3, 2, 1, 50)[1])
    density = Density(sample.problem(sample.structure(2, 1)), chart, 1.5)
    theta = 0.3 * np.random.default_rng(0).normal(size=36)
    points = np.concatenate([theta[None], theta + 1e-6 * np.eye(36), theta - 1e-6 * np.eye(36)])
    value, gradient = density(
        np.zeros(73, int), points, np.ones((73, density.reflection_count), bool)
    )
    close(gradient[0], (value[1:37] - value[37:]) / 2e-6, 1e-5)


def test_the_pacf_prior_ignores_order_and_units():
    y = F.simulate(*random_model(2, 2, 0)[:3], 25)
    options = {
        "sampler": "metropolis",
        "chains": 30,
        "draws": 300,
        "thin": 10,
        "mean": False,
        "seed": 0,
    }
    unit = torch.tensor([1e-4, 1e5], dtype=torch.float64)
    plain, other = (
        tv.sample_posterior(y, 2, **options),
        tv.sample_posterior((y * unit).flip(1), 2, **options),
    )
    ar, cov = (
        other.ar.flip(-2, -1) * unit / unit[:, None],
        other.cov.flip(-2, -1) / unit / unit[:, None],
    )
    for name, draws in (("ar", ar), ("cov", cov)):
        error = draws.std((0, 1)) * (2 / plain.ess[name]).sqrt()
        assert ((draws.mean((0, 1)) - getattr(plain, name).mean((0, 1))).abs() < 4 * error).all()


def test_what_follows_from_the_draws():
    import arviz

    y = macro_growth().iloc[:, :2]
    # Under the default prior this model has a ridge, and one short run in four warns of it.
    posterior = tv.sample_posterior(y, 1, 1, draws=300, warmup=200, prior_scale=0.3, seed=0)
    assert posterior.ar.shape == (2, 300, 1, 2, 2)
    assert max(radius(posterior.ar).max(), radius(-posterior.ma).max()) < 1
    exported = posterior.to_arviz()
    close(posterior.r_hat["ar"], arviz.rhat(exported)["ar"].values, 1e-8)
    close(posterior.ess["ma"], arviz.ess(exported)["ma"].values, 0.05)
    close(
        posterior.irf(3).estimate[1], (posterior.ar + posterior.ma).flatten(0, 2).median(0).values
    )
    ahead, each = (
        posterior.forecast(2),
        F.forecast(y, posterior.ar, posterior.ma, posterior.cov, 2, mean=posterior.mean),
    )
    close(ahead.mean, each.mean.mean((0, 1)))
    close(
        torch.special.ndtr((ahead.interval(0.8)[1] - each.mean) / each.std).mean((0, 1)),
        np.full((2, 2), 0.9),
    )
    assert str(ahead.to_frame().index[0].date()) == "2009-10-01"
    close(posterior.extrinsic_mean().mean, posterior.mean.mean((0, 1)))


@pytest.mark.parametrize("prior", [{}, {"prior": "vq", "chart": "cayley"}])
def test_a_batch_of_explosive_data_has_stable_draws_and_a_seed(prior):
    y = torch.randn(3, 40, 2).cumsum(1) + 1.1 ** torch.arange(40.0)[:, None]
    options = {"sampler": "metropolis", "draws": 20, "warmup": 50, "thin": 1, "seed": 1, **prior}
    with pytest.warns(tv.ConvergenceWarning, match="not mixed"):
        first, second = (tv.sample_posterior(y, 2, **options) for _ in range(2))
    assert first.ar.shape == (2, 20, 3, 2, 2, 2) and torch.equal(first.ar, second.ar)
    assert max(radius(first.ar).max(), radius(first.extrinsic_mean().ar).max()) < 1


def test_inside_a_pyro_model():
    import pyro

    y, stable = simulated(2, 1, 0, 30)[1], tv.parametrizations.VQ()

    def model(observed=None):
        raw = pyro.sample("raw", pyro.distributions.Normal(torch.zeros(1, 2, 2), 1).to_event(3))
        with pyro.plate("sequences", 3):
            process = tv.distributions.VARMAProcess(stable(raw), None, torch.eye(2), 30)
            return pyro.sample("y", process.expand((3,)), obs=observed)

    assert model().shape == (3, 30, 2)
    trace = pyro.poutine.trace(model).get_trace(y.expand(3, -1, -1))
    trace.compute_log_prob()
    close(
        trace.nodes["y"]["log_prob_sum"],
        3 * F.log_likelihood(y, stable(trace.nodes["raw"]["value"]), None, torch.eye(2)),
    )


def test_inputs_trends_transforms_and_masks_agree_with_the_fit():
    """With this many rows the posterior is near the estimates' normal law."""
    rows, mask = 500, torch.tensor([[[True, False], [True, True]]])
    ar, x = torch.tensor([[[0.5, 0.0], [0.3, 0.4]]]).double(), torch.randn(rows + 3, 1).double()
    noise = torch.randn(rows, 2).double() + 0.7 * x[:rows]
    series = [noise[0]]
    for row in noise[1:]:
        series.append(ar[0] @ series[-1] + row)
    y = (0.01 * torch.stack(series) + 1e-4 * torch.arange(rows)[:, None]).exp()
    options = {"exog": x[:rows], "trend": 1, "transform": "log", "restrict_ar": mask}
    result = tv.fit(y, 1, **options)
    posterior = tv.sample_posterior(
        y, 1, sampler="metropolis", chains=24, draws=150, warmup=300, thin=8, seed=0, **options
    )
    assert (posterior.ar[..., 0, 0, 1] == 0).all()
    for name in ("ar", "mean", "exog_coef", "trend_coef"):
        draws, error = getattr(posterior, name).flatten(0, 1), getattr(result.stderr, name)
        assert ((draws.mean(0) - getattr(result.model, name)).abs() <= 0.35 * error).all()
        assert ((draws.std(0) - error).abs() <= 0.2 * error).all()
    ours, theirs = (
        posterior.forecast(3, exog=x[rows:], draws=200),
        result.forecast(3, exog=x[rows:]),
    )
    torch.testing.assert_close(
        [ours.mean, ours.median, *ours.interval()],
        [theirs.mean, theirs.median, *theirs.interval()],
        rtol=2e-3,
        atol=0,
    )
    assert posterior.extrinsic_mean().exog_dim == 1
    with pytest.raises(ValueError, match="boolean mask, not a LinearRestriction"):
        tv.sample_posterior(y, 1, restrict_ar=tv.estimation.LinearRestriction(np.eye(4)))
