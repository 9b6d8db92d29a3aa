"""`fit_copula`, on forecasts whose true joint law is known."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import close, data_file
from scipy.stats import norm

import torchvarma as tv
from torchvarma.distributions import LatentProcess, VARMAProcess

LEVELS = torch.arange(1, 10, dtype=torch.float64) / 10
KNOTS = torch.tensor(norm.ppf(LEVELS))
COV = torch.tensor([[1.0, 0.6], [0.6, 1.0]], dtype=torch.float64)


def standard_scores(windows, steps=12, process=None):
    process = process or VARMAProcess(0.8 * torch.eye(2)[None], None, COV, steps, start="rest")
    return process.sample((windows,)).double() / process.stddev


def given(shape, link=lambda x: x):
    return link(KNOTS).expand(*shape, -1)


def coverage(paths, truth):
    lower, upper = paths.quantile(torch.tensor([0.1, 0.9]).to(paths), 0)
    return float(((lower <= truth) & (truth <= upper)).double().mean())


@pytest.mark.parametrize("steps", [5, 12, 30])
def test_the_paths_have_the_true_correlations_at_any_horizon(steps):
    copula = tv.fit_copula(given((1500, 12, 2)), LEVELS, standard_scores(1500))
    paths = copula.sample(given((steps, 2)), 20_000)
    truth = standard_scores(20_000, steps)
    close(paths.flatten(1).mT.cov(), truth.flatten(1).mT.cov(), 0.09)


def test_a_lasting_level_is_learned_which_a_var_would_miss():
    scores = 0.6 * torch.randn(600, 1, 2) + 0.8 * torch.randn(600, 24, 2)
    copula = tv.fit_copula(given(scores.shape), LEVELS, scores)
    totals = copula.sample(given((24, 2)), 4000).sum(1)
    np.testing.assert_allclose(totals.std(0), (0.36 * 24**2 + 0.64 * 24) ** 0.5, 0.08)


@pytest.mark.parametrize("width", [0.4, 2.0])
def test_marginals_are_recalibrated_or_kept_and_it_says_which(width):
    quantiles = width * given((80, 12, 2))
    for recalibrate, word, size in ((True, "recalibrated", 1), (False, "kept", width)):
        copula = tv.fit_copula(quantiles, LEVELS, standard_scores(80), recalibrate=recalibrate)
        assert word in repr(copula) and copula.recalibrates is recalibrate
        found = copula.sample(quantiles[0], 20_000).quantile(LEVELS, 0).movedim(0, -1)
        close(found / size, given((12, 2)), 0.25 if recalibrate else 0.05)


def test_a_few_windows_that_leave_no_doubt_are_believed():
    truth = 3 * torch.randn(6, 100, 2, dtype=torch.float64)
    copula = tv.fit_copula(given(truth.shape), LEVELS, truth)
    close(copula.sample(given((5, 2)), 20_000).std(0) / 3, torch.ones(5, 2), 0.12)


@pytest.mark.parametrize(
    ("link", "gaps"),
    [(torch.exp, 0), (lambda x: x, 0.3), (lambda x: (x - 0.3).relu(), 0.1)],
    ids=["skewed", "gaps", "mostly zeros"],
)
def test_totals_are_calibrated(link, gaps):
    target = link(standard_scores(400))
    target[torch.rand(target.shape) < gaps] = torch.nan
    copula = tv.fit_copula(given(target.shape, link), LEVELS, target)
    paths = copula.sample(given((12, 2), link), 4000)
    truth = link(standard_scores(4000))
    for axes in (-2, (-2, -1)):
        upper = paths.sum(axes).quantile(0.9, 0)
        assert abs((truth.sum(axes) <= upper).double().mean() - 0.9) < 0.04
    assert abs((paths == 0).double().mean() - (truth == 0).double().mean()) < 0.03


def test_flat_forecasts_keep_a_constant_and_allow_for_rare_demand():
    target = torch.full((100, 8, 2), 5.0)
    target[..., 1] = 3.0 * (torch.rand(100, 8) < 0.1)
    quantiles = torch.tensor([5.0, 0])[:, None].expand(100, 8, 2, 9)
    paths = tv.fit_copula(quantiles, LEVELS, target).sample(quantiles[0], 5000)
    assert paths.dtype == torch.float32 and (paths[..., 0] == 5).all() and paths.min() == 0
    assert 0.2 < paths[..., 1].mean() < 0.45


def test_crossed_quantiles_and_levels_in_any_order_change_nothing():
    target = standard_scores(30)
    order = torch.randperm(9)

    def paths(quantiles, levels):
        copula = pickle.loads(pickle.dumps(tv.fit_copula(quantiles, levels, target.numpy())))
        return copula.sample(quantiles[:3], 5, generator=torch.Generator().manual_seed(0))

    plain = paths(given(target.shape), LEVELS)
    assert plain.shape == (5, 3, 12, 2)
    close(paths(given(target.shape)[..., order].numpy(), LEVELS.tolist()), plain)
    close(paths(given(target.shape)[..., order], LEVELS[order]), plain)


def test_factors_calibrate_the_total_of_many_series():
    loadings = 0.5 + torch.rand(150, 1)
    noise_ar = torch.full((1, 150), 0.5)
    ar = torch.tensor([[[0.7]]])
    law = LatentProcess(ar, None, torch.eye(1), loadings, 2.0, 6, noise_ar=noise_ar, start="rest")
    target = standard_scores(80, process=law)
    with pytest.warns(tv.InferenceWarning, match="Pass factors"):
        tv.fit_copula(given(target.shape), LEVELS, target)
    paths = tv.fit_copula(given(target.shape), LEVELS, target, factors=2).sample(
        given((6, 150)), 2000
    )
    truth = standard_scores(2000, process=law)
    for axes in (-1, -2, (-1, -2)):
        assert 0.72 < coverage(paths.sum(axes), truth.sum(axes)) < 0.88


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 6, 2), (3, 1, 2)])
@pytest.mark.parametrize("p", [0, 3])
@pytest.mark.filterwarnings("ignore::torchvarma.InferenceWarning")
def test_the_least_data_gives_paths_near_the_quantiles(shape, p):
    copula = tv.fit_copula(given(shape), LEVELS, torch.randn(shape), p)
    paths = copula.sample(given((4, shape[-1])), 2000)
    assert ((paths.std(0) > 0.6) & (paths.std(0) < 1.4)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"levels": 100 * LEVELS}, "Divide percentages"),
        ({"levels": LEVELS[:5]}, "levels=5"),
        ({"target": torch.zeros(9, 12)}, r"got \(9, 12, 2, 9\) and \(9, 12\)"),
        ({"target": torch.tensor([0, torch.nan]).expand(9, 12, 2)}, "Series 1 has no outcome"),
        ({"target": torch.full((9, 12, 2), torch.inf)}, "target"),
        ({"factors": 2}, "fewer factors"),
        ({"factors": 1, "quantiles": given((2, 2, 2)), "target": torch.ones(2, 2, 2)}, "5 rows"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"quantiles": given((9, 12, 2)), "levels": LEVELS, "target": standard_scores(9)}
    with pytest.raises(ValueError, match=message):
        tv.fit_copula(**arguments | change)


def test_daily_totals_of_chronos_on_etth1():
    stored = np.load(data_file("etth1_chronos_quantiles.npz"))
    table = pd.read_csv(data_file("ETTh1.csv"), index_col=0).to_numpy()
    target = torch.tensor(table[stored["origins"][:, None] + np.arange(24)])
    copula = tv.fit_copula(stored["quantiles"][:120], stored["levels"], target[:120])
    totals = copula.sample(stored["quantiles"][120:], 300).sum(-2)
    assert 0.75 < coverage(totals, target[120:].sum(-2)) < 0.85
