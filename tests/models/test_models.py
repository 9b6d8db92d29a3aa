import copy
import io
import pickle

import numpy as np
import pytest
import torch
from oracles import (
    close,
    dense_condition,
    dense_covariance,
    dense_log_likelihood,
    loop_filter,
    radius,
    random_model,
)
from torch.nn.utils import parametrize

import torchvarma as tv

OPTIONS = [
    {},
    {"root": "symmetric"},
    {"parametrization": "vq"},
    {"parametrization": "radial"},
    {"parametrization": "vq", "chart": "cayley"},
    {"ar_mask": torch.ones(2, 2, 2, dtype=torch.bool)},
]


@pytest.fixture(params=OPTIONS, ids=str)
def model(request):
    return tv.VARMA.from_coefficients(*random_model(2, 2, 1), **request.param)


def test_from_coefficients_keeps_them(model):
    parts, y = random_model(2, 2, 1), model.sample(30)
    for found, expected in zip((model.ar, model.ma, model.cov, model.mean), parts, strict=True):
        close(found, expected, 1e-10)
    close(model(y), dense_log_likelihood(y, *parts))


def test_from_coefficients_in_any_units():
    ar, ma, cov, _ = random_model(2, 2, 1)
    unit = torch.tensor([1e-8, 1e8], dtype=torch.float64)
    ratio = unit[:, None] / unit
    model = tv.VARMA.from_coefficients(ar * ratio, ma * ratio, cov * unit * unit[:, None])
    close(model.ar / ratio, ar), close(model.ma / ratio, ma)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ar": torch.eye(2)[None]}, "ar is not stable"),
        ({"ma": 1.1 * torch.eye(2)[None]}, "ma is not invertible"),
        ({"cov": torch.zeros(2, 2)}, "cov is not positive"),
        ({"max_radius": 0.3}, "ar has radius 0.5.*max_radius=0.3"),
        ({"parametrization": "x"}, "parametrization must be"),
        ({"covariance": "diagonal", "cov": torch.eye(2) + 0.5}, "must be diagonal"),
    ],
)
def test_from_coefficients_refuses(change, message):
    with pytest.raises(ValueError, match=message):
        tv.VARMA.from_coefficients(
            **{"ar": torch.eye(2)[None] / 2, "ma": None, "cov": torch.eye(2)} | change
        )


def test_absent_parts():
    model = tv.VAR(3, 0, mean=False, batch_shape=(2,))
    assert model.ar.shape == model.ma.shape == (2, 0, 3, 3)
    assert len(list(model.parameters())) == 1
    assert model.sample(4, (5,)).shape == (5, 2, 4, 3)
    with pytest.raises(ValueError, match="no mean"):
        model.mean = torch.ones(2, 3)


def through_torch_save(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, through_torch_save, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_are_equal_and_independent(model, clone):
    model.eval().parametrizations.ma.original.requires_grad_(False)
    y, twin = model.sample(10), clone(model)
    expected = model(y)
    assert torch.equal(twin(y), expected)
    assert not twin.training
    assert not twin.parametrizations.ma.original.requires_grad
    twin.ar = twin.ar / 2
    parametrize.remove_parametrizations(twin, "ma")
    assert torch.equal(model(y), expected)


def test_state_dict_save_and_conversion(model, tmp_path):
    y = model.sample(10)
    fresh = tv.VARMA(**model._config(), dtype=torch.float64)
    fresh.load_state_dict(model.state_dict())
    model.save(tmp_path / "model.pt")
    assert fresh(y) == tv.load(tmp_path / "model.pt")(y) == model(y)
    single = copy.deepcopy(model).float()
    assert single(y.float()).dtype == single.forecast(y.float(), 2).mean.dtype == torch.float32
    close(single(y.float()), model(y), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_raw_weights_give_a_stable_model(model, dtype):
    model.to(dtype)
    for name in ("ar", "ma"):
        model.parametrizations[name].original.data.normal_(std=1e4)
    assert max(radius(model.ar), radius(-model.ma)) < 1
    assert model(torch.randn(20, 2)).isfinite()


def test_inputs_trend_and_seasons():
    parts = random_model(2, 2, 1)
    model = tv.VARMA.from_coefficients(*parts, exog_coef=torch.randn(2, 3), trend=1, seasonal=3)
    model.trend_coef, model.seasonal_coef = torch.randn(2, 1), torch.randn(2, 2)
    y, x = torch.randn(9, 2, dtype=torch.float64), torch.randn(13, 3, dtype=torch.float64)
    with torch.no_grad():
        effects = torch.cat([model.seasonal_coef, -model.seasonal_coef.sum(1, keepdim=True)], 1).T
        mu = (
            parts[3]
            + torch.arange(13)[:, None] * model.trend_coef.T
            + effects[torch.arange(13) % 3]
        )
        mu = mu.numpy() + loop_filter(x, parts[0], model.exog_coef[None])
    close(model(y, exog=x[:9]), dense_log_likelihood(y, *parts[:3], mu[:9]))
    means, _ = dense_condition(torch.cat([y, y[:4] * torch.nan]), *parts[:3], mu)
    close(model.forecast(y, 4, exog=x[:9], future_exog=x[9:]).mean, means[9:])
    padded = model.forecast(
        torch.cat([y, y]), 4, exog=x[:9].repeat(2, 1), future_exog=x[9:], lengths=[9, 18]
    )
    close(padded.mean[0], means[9:])
    for future, message in [
        (x[:3], "future_exog.*4, 3"),
        (x[:4] * torch.nan, "future_exog holds NaN"),
        (None, "pass future_exog"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.forecast(y, 4, exog=x[:9], future_exog=future)


def test_a_pulse_first_moves_its_own_step():
    model = tv.VARMA.from_coefficients(
        *random_model(2, 1, 1)[:3], exog_coef=torch.tensor([[1.0], [2.0]])
    )
    path = model.distribution(6, exog=torch.eye(6)[:, 3:4]).mean
    close(path[:4], [[0, 0], [0, 0], [0, 0], [1, 2]])


def test_standardised_residuals_whiten_the_sample():
    parts = random_model(2, 1, 1)
    model = tv.VARMA.from_coefficients(*parts)
    y = model.sample(10)
    factor = np.linalg.cholesky(dense_covariance(*parts[:3], 10))
    close(model.residuals(y).flatten(), np.linalg.solve(factor, (y - parts[3]).flatten()))


def test_distribution():
    ar, ma, cov, mean = random_model(2, 1, 1)
    ar.requires_grad_()
    process = tv.distributions.VARMAProcess(ar, ma, cov, 5, mean).expand((3,))
    dense = torch.distributions.MultivariateNormal(
        mean.repeat(5), torch.tensor(dense_covariance(ar, ma, cov, 5))
    )
    y = process.rsample((4,))
    assert y.shape == (4, 3, 5, 2)
    assert torch.autograd.grad(y.sum(), ar)[0].abs().min() > 0
    close(process.log_prob(y), dense.log_prob(y.flatten(-2)))
    close(process.entropy()[0], dense.entropy())
    close(process.variance[0].flatten(), dense.variance)
    with pytest.raises(ValueError, match="ar is not stable"):
        tv.distributions.VARMAProcess(3 * ar, ma, cov, 5)


def test_without_validation_a_sampler_gets_minus_infinity():
    ar, ma, cov, _ = random_model(2, 1, 1)
    y, covs = torch.randn(5, 2), torch.stack([cov, cov * torch.inf, -cov, cov])
    process = tv.distributions.VARMAProcess(
        torch.stack([ar, ar, ar, 3 * ar]), ma, covs, 5, validate_args=False
    )
    close(process.log_prob(y), [dense_log_likelihood(y, ar, ma, cov), *[-np.inf] * 3])
    with pytest.raises(ValueError, match="holds NaN"):
        tv.nn.VARMAHead(1, 2, 1)(torch.full((1,), torch.nan)).log_prob(y)


@pytest.mark.parametrize(
    "options",
    [
        {"q": 1, "trend": 1, "exog_dim": 1},
        {"q": 1, "parametrization": "vq", "chart": "cayley", "batch_shape": (2,)},
        {"parametrization": "radial", "ar_mask": torch.eye(3, dtype=torch.bool).expand(2, 3, 3)},
        {"cointegration_rank": 1, "parametrization": "vq", "chart": "cayley"},
    ],
)
def test_a_new_models_chains_are_those_that_torch_would_register(options):
    model = tv.VARMA(3, 2, **options)
    for name, chain in model.parametrizations.items():
        plain = torch.nn.Module()
        zeros = torch.zeros_like(chain.original)
        plain.weight = torch.nn.Parameter(zeros + torch.eye(3) if name == "cov" else zeros)
        for link in chain:
            link = copy.deepcopy(link)
            torch.nn.utils.parametrize.register_parametrization(plain, "weight", link, unsafe=True)
        theirs = plain.parametrizations.weight
        torch.testing.assert_close(chain.state_dict(), theirs.state_dict(), rtol=0, atol=0)
        assert vars(chain).keys() - {"_owner"} == vars(theirs).keys()
        for fact in ("is_tensor", "ntensors", "unsafe"):
            assert getattr(chain, fact) == getattr(theirs, fact)
