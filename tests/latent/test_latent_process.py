"""`LatentProcess` and both of its engines, against the dense Gaussian law."""

import pickle

import numpy as np
import pytest
import torch
from latent_oracle import Given, joint_law, random_arguments, row_blocks, with_gaps
from oracles import array, close

from torchvarma._engines import using_backend
from torchvarma._engines.latent import Collapsed, DenseInTime, dense
from torchvarma.distributions import LatentProcess
from torchvarma.functional import _latent

MODELS = {
    "white": {},
    "white by row": {"by_row": True, "p": 0, "q": 2},
    "white from rest": {"start": "rest", "q": 0},
    "one lag": {"lags": 1, "p": 1, "q": 0},
    "one lag from rest": {"lags": 1, "start": "rest"},
    "two lags": {"lags": 2, "k": 1},
    "three lags by row": {"lags": 3, "by_row": True},
}
GAPS = ["none", "ragged", "inside", "all kinds", "an empty series"]
TENSORS = ("ar", "ma", "cov", "loadings", "noise_scale", "mean", "noise_ar")


@pytest.fixture(params=["collapsed", "dense", "dense in pieces"])
def engine(request, monkeypatch):
    """The engine that gets the gaps inside series with noise lags."""
    dearer = DenseInTime if request.param == "collapsed" else Collapsed
    monkeypatch.setattr(dearer, "cost", lambda *sizes: np.inf)
    if request.param == "dense in pieces":
        monkeypatch.setattr(dense, "_PIECE", 250)


def case(name, gaps, **options):
    arguments = random_arguments(**MODELS[name] | options)
    law = LatentProcess(**arguments)
    return arguments, law, with_gaps(law.sample(), gaps)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("name", MODELS)
def test_every_result_is_that_of_the_dense_law(name, gaps):
    arguments, law, y = case(name, gaps)
    given = Given(y, arguments)
    close(law.log_prob(y), given.log_density)
    with using_backend("torch"):
        close(law.log_prob(y), given.log_density)

    posterior = law.posterior(y)
    close(posterior.mean, given.factors)
    close(posterior.cov, row_blocks(given.factor_cov, 9))

    data = _latent.Observed(y)
    smoothed = _latent.in_sample(law._model(), data, True)
    close(smoothed.mean, given.series)
    close(smoothed.cov, row_blocks(given.series_cov, 9))
    close(smoothed.std**2, given.series_cov.diagonal().reshape(9, -1))

    predicted = _latent.in_sample(law._model(), data, False)
    totals = _latent.log_density(law._model(), data, by_row=True).cumsum(0)
    for rows in (1, 2, 6, 8):
        given = Given(y[:rows], arguments)
        blocks = row_blocks(given.series_cov, 9)
        close(totals[rows - 1], given.log_density)
        close(predicted.mean[rows], given.series[rows])
        close(predicted.cov[rows], blocks[rows])
        ahead = law.forecast(y[:rows], 9 - rows)
        close(ahead.mean, given.series[rows:])
        close(ahead.cov, blocks[rows:])
        close(ahead.std**2, blocks[rows:].diagonal(0, 1, 2))


def near_in_law(draws, mean, cov):
    """Within five standard errors, in every mean and covariance."""
    draws = array(draws).reshape(len(draws), -1)
    std = np.sqrt(cov.diagonal().clip(1e-12))
    error = 5 / len(draws) ** 0.5
    assert (np.abs(draws.mean(0) - mean.ravel()) < error * std).all()
    assert (np.abs(np.cov(draws.T) - cov) < error * 2**0.5 * np.outer(std, std)).all()


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("name", ["white by row", "one lag from rest", "three lags by row"])
def test_draws_are_joint(name):
    arguments, law, y = case(name, "all kinds")
    mean, cov = joint_law(**arguments)
    near_in_law(law.sample((20_000,)), mean, cov[-36:, -36:])
    close(law.variance, cov.diagonal()[-36:].reshape(9, 4))
    given = Given(y, arguments)
    near_in_law(law.posterior(y).sample((20_000,)), given.factors, given.factor_cov)
    given = Given(y[:5], arguments)
    near_in_law(law.forecast(y[:5], 4).sample(20_000), given.series[5:], given.series_cov[20:, 20:])


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("gaps", ["none", "all kinds"])
@pytest.mark.parametrize("name", ["white by row", "one lag from rest", "two lags"])
def test_gradients(name, gaps):
    arguments, _, y = case(name, gaps, steps=7)
    names = [each for each in TENSORS if arguments[each] is not None and arguments[each].numel()]
    inputs = [x.requires_grad_() for x in (y.nan_to_num(0), *(arguments[each] for each in names))]

    def law_and_data(values, *tensors):
        law = LatentProcess(**arguments | dict(zip(names, tensors, strict=True)))
        return law, values.masked_fill(y.isnan(), torch.nan)

    def density(*inputs):
        law, values = law_and_data(*inputs)
        return _latent.log_density(law._model(), _latent.Observed(values), by_row=True)

    def others(*inputs):
        law, values = law_and_data(*inputs)
        generator = torch.Generator().manual_seed(0)
        posterior = law.posterior(values)
        ahead = law.forecast(values[:5], 2)
        draws = [each.rsample((2,), generator=generator) for each in (law, posterior)]
        parts = [posterior.mean, posterior.std, ahead.mean, ahead.std, *draws]
        return torch.cat([x.flatten() for x in parts])

    assert torch.autograd.gradcheck(density, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(density, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(others, inputs, fast_mode=True)


@pytest.mark.parametrize("models", [1, 3, 20])
def test_the_kernel_gives_the_gradients_of_its_twin(models):
    arguments = random_arguments(lags=1)
    arguments["noise_scale"] = torch.rand(models, 1, 1, 4, dtype=torch.float64) + 0.5
    inputs = [arguments[name].requires_grad_() for name in TENSORS]
    law = LatentProcess(**arguments)
    y = torch.randn(models, 5, 9, 4, dtype=torch.float64)
    weights = torch.randn(models, 5, 9, dtype=torch.float64)
    results = []
    for backend in ("auto", "torch"):
        with using_backend(backend):
            rows = _latent.log_density(law._model(), _latent.Observed(y), by_row=True)
            results.append([rows, *torch.autograd.grad(rows, inputs, weights)])
    for ours, theirs in zip(*results, strict=True):
        close(ours, theirs)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("gaps", ["none", "all kinds"])
@pytest.mark.parametrize("lags", [0, 2])
@pytest.mark.parametrize("batched", [(), *[(name,) for name in TENSORS], TENSORS])
def test_batches_and_lengths(batched, lags, gaps):
    members = [random_arguments(lags=lags, by_row=True, seed=seed) for seed in range(3)]
    own = [name for name in batched if members[0][name] is not None]
    members = [members[0] | {name: each[name] for name in own} for each in members]
    law = LatentProcess(**members[0] | {x: torch.stack([each[x] for each in members]) for x in own})
    y = with_gaps(torch.randn(2, 3, 9, 4, dtype=torch.float64), gaps)
    lengths = torch.tensor([[7, 3, 6], [1, 7, 7]])
    padded = y.masked_fill(torch.arange(9)[:, None] >= lengths[..., None, None], torch.inf)
    whole = law.log_prob(y)
    density = law.log_prob(padded, lengths=lengths)
    posterior = law.posterior(padded, lengths=lengths)
    ahead = law.forecast(padded, 2, lengths=lengths)
    assert posterior.rsample((5,)).shape == (5, 2, 3, 9, 2)
    assert ahead.sample(5).shape == (5, 2, 3, 2, 4)
    assert law.expand((2, 3)).rsample((5,)).shape == (5, 2, 3, 9, 4)
    for place in np.ndindex(2, 3):
        rows = int(lengths[place])
        given = Given(y[place][:rows], members[place[1]])
        close(whole[place], Given(y[place], members[place[1]]).log_density)
        close(density[place], given.log_density)
        close(posterior.mean[place], given.factors)
        close(ahead.mean[place], given.series[rows : rows + 2])
        close(ahead.cov[place], row_blocks(given.series_cov, 9)[rows : rows + 2])


def test_float32_and_autocast_lose_nothing_but_rounding():
    arguments, law, y = case("one lag", "inside")
    narrow = {k: x.float() if torch.is_tensor(x) else x for k, x in arguments.items()}
    with torch.autocast("cpu"):
        law32 = LatentProcess(**narrow)
        results = [law32.log_prob(y.float()), law32.posterior(y.float()).std, law32.variance]
    wanted = [law.log_prob(y), law.posterior(y).std, law.variance]
    for ours, theirs in zip(results, wanted, strict=True):
        assert ours.dtype == torch.float32
        close(ours, theirs, 1e-5)


def test_no_tensor_grows_with_the_square_of_the_series():
    class Largest(torch.utils._python_dispatch.TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **options or {})
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    for lags in (0, 1):
        arguments = random_arguments(m=1000, lags=lags, steps=8)
        arguments["loadings"].requires_grad_()
        y = torch.randn(8, 1000, dtype=torch.float64)
        y = y.masked_fill(torch.rand(8, 1000) < 0.3, torch.nan)
        with Largest() as largest:
            law = LatentProcess(**arguments)
            ahead = law.forecast(y, 3)
            parts = [law.log_prob(y), law.posterior(y).rsample(), ahead.std, ahead.sample(2)]
            sum(x.sum() for x in (*parts, law.rsample(), law.stddev)).backward()
        assert largest.size < 100 * 1000


def test_results_pickle_without_their_covariances():
    _, law, y = case("one lag", "ragged")
    for result in (law.forecast(y, 3), law.posterior(y)):
        twin = pickle.loads(pickle.dumps(result))
        close(twin.cov, result.cov)
        assert twin.to_frame().equals(result.to_frame())


def test_vmap_gives_each_members_gradient():
    arguments, _, y = case("one lag", "none")

    def density(loadings):
        return LatentProcess(**arguments | {"loadings": loadings}).log_prob(y)

    loadings = torch.randn(3, 4, 2, dtype=torch.float64, requires_grad=True)
    expected = torch.autograd.grad(density(loadings).sum(), loadings)[0]
    close(torch.vmap(torch.func.grad(density))(loadings), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ar": 1.1 * torch.eye(2)[None]}, "ar is not stable"),
        ({"cov": -torch.eye(2)}, "cov is not positive definite"),
        (
            {"noise_scale": torch.tensor([1, 1, -2.0, 1])},
            r"must be positive.* -2.0 at index \(0, 2",
        ),
        ({"noise_scale": 1e-9}, "too small beside the loadings.*series 0"),
        ({"noise_ar": torch.tensor([[0, 1.0, 0, 0]])}, "noise_ar is not stable.*series 1"),
        ({"loadings": torch.full((4, 2), torch.nan)}, "loadings holds NaN"),
    ],
)
def test_an_invalid_model_is_named_or_has_no_density(change, message):
    arguments = random_arguments() | change
    with pytest.raises(ValueError, match=message):
        LatentProcess(**arguments)
    assert LatentProcess(**arguments, validate_args=False).log_prob(torch.ones(9, 4)) == -torch.inf


def test_from_rest_an_explosive_model_has_a_density_if_it_is_not_validated():
    arguments = random_arguments(start="rest") | {"ar": 1.1 * torch.eye(2).double()[None]}
    with pytest.raises(ValueError, match="ar is not stable"):
        LatentProcess(**arguments)
    law = LatentProcess(**arguments, validate_args=False)
    y = law.sample()
    close(law.log_prob(y), Given(y, arguments).log_density)


def test_bad_shapes_and_data_are_named():
    arguments, law, y = case("white by row", "inside")
    for change, message in [
        ({"loadings": torch.ones(4, 3)}, r"loadings must have shape \(..., m, 2\)"),
        ({"noise_scale": torch.ones(5, 4)}, r"noise_scale must broadcast to .* 9, 4"),
        ({"noise_ar": torch.ones(4)}, r"noise_ar must have shape \(..., lags, 4\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            LatentProcess(**arguments | change)
    with pytest.raises(ValueError, match="y holds inf"):
        law.log_prob(y.nan_to_num(torch.inf))
    with pytest.raises(ValueError, match="pass missing=True"):
        law.log_prob(y, missing=False)
    with pytest.raises(ValueError, match="mean holds NaN"):
        LatentProcess(**arguments | {"mean": torch.nan}).posterior(y)
    with pytest.raises(ValueError, match="noise_scale for 9 rows, and 10 are needed"):
        law.forecast(y, 1)


@pytest.mark.parametrize("rows", [1, 5])
@pytest.mark.parametrize("lags", [0, 2, 6])
def test_whitening_in_place_has_two_right_derivatives(rows, lags, monkeypatch):
    from torchvarma._systems import idiosyncratic

    x = torch.randn(2, 5, 3, dtype=torch.float64, requires_grad=True)
    taps = torch.randn(rows, lags + 1, 3, dtype=torch.float64, requires_grad=True)
    plain = idiosyncratic.whitened_and_squares(x, taps)
    monkeypatch.setattr(idiosyncratic, "_LARGE", 0)
    torch.testing.assert_close(idiosyncratic.whitened_and_squares(x, taps), plain)
    assert torch.autograd.gradcheck(idiosyncratic.whitened_and_squares, (x, taps))
    assert torch.autograd.gradgradcheck(idiosyncratic.whitened_and_squares, (x, taps))


@pytest.mark.parametrize("name", MODELS)
def test_an_empty_batch_has_empty_results(name):
    _, law, y = case(name, "none")
    none = law.sample((0,))
    assert none.shape == (0, *y.shape)
    assert law.log_prob(none).shape == (0,)
    assert len(law.posterior(none).rsample()) == 0


@pytest.mark.slow
def test_a_posterior_compiles_into_one_graph():
    arguments, _, y = case("white", "inside")

    def moments(loadings):
        posterior = LatentProcess(**{**arguments, "loadings": loadings}).posterior(y, missing=True)
        return posterior.mean, posterior.std

    # The oldest compiler that we support breaks its graph at the methods of named tuples.
    compiled = torch.compile(moments, backend="eager", fullgraph=torch.__version__ >= "2.13")
    for found, wanted in zip(*(f(arguments["loadings"]) for f in (compiled, moments)), strict=True):
        close(found, wanted)
