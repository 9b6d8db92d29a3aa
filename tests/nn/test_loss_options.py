"""`VARMALoss` with factors, a scale, weights and momentum, against dense laws and true models."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from latent_oracle import joint_law, random_arguments
from oracles import ROOT, array, close, normal_log_density, radius, random_model

import torchvarma as tv
from torchvarma.distributions import LatentProcess, VARMAProcess
from torchvarma.nn import VARMALoss

STEPS, DIM = 6, 4
KINDS = pytest.mark.parametrize("factors", [None, 2])
STARTS = pytest.mark.parametrize("start", ["rest", "stationary"])


def loss_and_law(factors, start, **options):
    """A full VARMA is a latent process whose series are its factors, with no noise."""
    parts = random_arguments(DIM, factors or DIM, 2, 1, 1, STEPS, start=start) | {"mean": 0.0}
    loss = VARMALoss(DIM, 2, 1, factors=factors, start=start, dtype=torch.float64, **options)
    for name in ("ar", "ma", "cov", *(("loadings", "noise_scale", "noise_ar") if factors else ())):
        setattr(loss.model, name, parts[name])
    law = joint_law(**parts | {"mean": torch.zeros(())})[1]
    size = STEPS * DIM
    return loss, law[-size:, -size:] if factors else law[:size, :size]


def dense_rows(errors, scale, law):
    """Each row's log-density given the earlier ones, as differences of joint densities."""
    law = law * np.outer(scale, scale)
    joint = [0.0]
    for rows in range(1, STEPS + 1):
        seen = np.flatnonzero(~np.isnan(errors[:rows]))
        joint.append(normal_log_density(errors.ravel()[seen], law[np.ix_(seen, seen)]))
    return np.diff(joint)


@KINDS
@STARTS
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("lengths", [None, [6, 2, 5]])
@pytest.mark.parametrize(
    ("scale_shape", "weight_shape"),
    [((), ()), ((3, STEPS, DIM), (3, STEPS, 1)), ((STEPS, 1), (3, 1, 1)), ((DIM,), (STEPS, 1))],
)
def test_scale_and_weight_give_the_dense_conditional_densities(
    factors, start, gaps, lengths, scale_shape, weight_shape
):
    loss, law = loss_and_law(factors, start, reduction="none")
    prediction, target = torch.randn(2, 3, STEPS, DIM, dtype=torch.float64)
    if gaps:
        target[[0, 0, 1, 2], [0, 4, 1, 3], [1, 0, 1, 3]] = target[2, 2] = torch.nan
    scale = 0.5 + torch.rand(scale_shape, dtype=torch.float64)
    weight = torch.rand(weight_shape, dtype=torch.float64)
    errors = array(target - prediction).copy()
    for index, length in enumerate(lengths or ()):
        errors[index, length:] = prediction[index, length:] = torch.nan
    scales = array(scale.expand(target.shape))
    weights = array(weight.expand(3, STEPS, 1))
    rows = np.array([dense_rows(x, s, law) for x, s in zip(errors, scales, strict=True)])
    expected = -(rows * weights[..., 0]).sum(1)
    options = {"scale": scale, "weight": weight, "lengths": lengths}
    close(loss(prediction, target, **options), expected, 1e-7)
    loss.reduction = "mean"
    cells = (~np.isnan(errors) * weights).sum()
    close(loss(prediction, target, **options), expected.sum() / cells, 1e-7)


@KINDS
@pytest.mark.parametrize("gaps", [False, True])
def test_gradients_reach_the_scale_and_the_weight(factors, gaps):
    loss, _ = loss_and_law(factors, "rest")
    prediction, target, scale = torch.rand(3, 1, STEPS, DIM, dtype=torch.float64) + 0.5
    target[0, 2, 1] = torch.nan if gaps else 0
    leaves = [x.requires_grad_() for x in (prediction, scale, scale[..., :1].clone())]
    assert torch.autograd.gradcheck(lambda x, s, w: loss(x, target, scale=s, weight=w), leaves)


@KINDS
@pytest.mark.parametrize("shape", [(), (DIM,), (3, 1, DIM), (3, STEPS, DIM), (STEPS, 1)])
def test_the_distribution_is_the_law_that_the_loss_scores(factors, shape):
    loss, law = loss_and_law(factors, "rest", reduction="none")
    prediction, target = torch.randn(2, 3, STEPS, DIM, dtype=torch.float64)
    target[0, 1, 2] = torch.nan
    scale = 0.5 + torch.rand(shape, dtype=torch.float64)
    joint = loss.distribution(prediction, scale=scale)
    close(-joint.log_prob(target), loss(prediction, target, scale=scale))
    close(joint.mean, prediction)
    scales = array(scale.expand(target.shape)).reshape(3, -1)
    close(joint.variance.flatten(1), scales**2 * law.diagonal(), 1e-7)
    totals = joint.sample((4000,)).sum((-2, -1))
    np.testing.assert_allclose(totals.var(0), np.einsum("bi,ij,bj->b", scales, law, scales), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": torch.ones(3, DIM)}, r"scale must broadcast to \(3, 6, 4\)"),
        ({"scale": -1.0}, "scale must be positive.*-1"),
        ({"scale": torch.full((DIM,), torch.nan)}, "scale must be positive"),
        ({"weight": torch.ones(STEPS, DIM)}, r"weight must broadcast to \(3, 6, 1\)"),
        ({"weight": -torch.ones(STEPS, 1)}, "weight must be finite and not negative"),
    ],
)
def test_a_bad_scale_or_weight_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        VARMALoss(DIM)(*torch.randn(2, 3, STEPS, DIM), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"momentum": 0.1, "q": 1}, "momentum needs q=0"),
        ({"momentum": 0.0}, r"in \(0, 1\]"),
        ({"factors": 2, "covariance": "diagonal"}, "does not go with factors"),
        ({"factors": 0}, "factors"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        VARMALoss(DIM, **options)


def true_errors(factors, start, steps=24):
    """A process, and the sizes of its series, which span ten orders."""
    if factors:
        parts = random_arguments(20, factors, 2, 0, 1, steps, start=start) | {"mean": None}
        return LatentProcess(**parts), torch.logspace(-4, 6, 20, dtype=torch.float64)
    ar, _, cov, _ = random_model(DIM, 2, 0, ar_radius=0.95)
    process = VARMAProcess(ar, None, cov, steps, start=start)
    return process, torch.logspace(-4, 6, DIM, dtype=torch.float64)


@KINDS
@STARTS
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_momentum_finds_the_true_model_of_unscaled_errors(factors, start, gaps):
    process, size = true_errors(factors, start, steps=12)
    loss = VARMALoss(len(size), 2, factors=factors, momentum=0.1, start=start)
    assert not list(loss.parameters())
    for errors in (process.sample((100, 16)) * size).float():
        loss(torch.zeros_like(errors), errors.masked_fill(torch.rand(errors.shape) < gaps, np.nan))
    errors = process.sample((500,))
    best = -process.log_prob(errors).sum() / errors.numel() + size.log().mean()
    assert abs(loss.eval()(0 * errors, errors * size) - best) < 0.02


@KINDS
def test_momentum_holds_still_in_eval_mode_and_is_stored(factors):
    loss = VARMALoss(DIM, factors=factors, momentum=0.1)
    prediction, target = torch.randn(2, 8, STEPS, DIM)
    prediction.requires_grad_()
    (loss(prediction, target) + loss(prediction, 2 * target)).backward()
    assert prediction.grad.abs().min() > 0
    state = copy.deepcopy(loss.state_dict())
    value = loss.eval()(prediction, 9 * target)
    torch.testing.assert_close(loss.state_dict(), state, rtol=0, atol=0)
    loaded = VARMALoss(DIM, factors=factors, momentum=0.1).eval()
    new = copy.deepcopy(loaded.state_dict())
    loaded.load_state_dict(state)
    for other in (loaded, pickle.loads(pickle.dumps(loss))):
        assert other(prediction, 9 * target) == value and not list(other.parameters())
    loss.reset_parameters()
    torch.testing.assert_close(loss.state_dict(), new)


@KINDS
@pytest.mark.parametrize("max_radius", [1.0, 0.8])
def test_momentum_stays_stable_on_explosive_and_degenerate_errors(factors, max_radius):
    loss = VARMALoss(DIM, 2, factors=factors, momentum=0.3, max_radius=max_radius)
    growth = 1.3 ** torch.arange(20.0)[:, None]
    for count in (1, 8, 8, 8, 8, 8, 8, 8):
        errors = torch.randn(count, 1, DIM) * growth
        errors[..., 0] = 0
        errors[..., 1] = errors[..., 2]
        assert loss(0 * errors, errors).isfinite()
        assert radius(array(loss.model.ar)) < max_radius


def test_the_running_sums_follow_a_change_of_size():
    loss = VARMALoss(DIM, factors=2, momentum=0.25, dtype=torch.float64)
    batches = torch.randn(3, 8, STEPS, DIM, dtype=torch.float64)
    batches *= torch.tensor([1, 30, 5])[:, None, None, None]
    for errors in batches:
        loss(0 * errors, errors)
    decay = torch.tensor([0.75**2, 0.75, 1], dtype=torch.float64)
    cells = decay.sum() * 8 * STEPS
    running = loss.running
    close(running.unit.square(), decay @ batches.square().sum((1, 2)) / cells, 1e-9)
    close(running.pairs[:, 0, 0, 0, 0] / cells, torch.ones(DIM), 1e-9)


def test_momentum_is_weighted_least_squares_from_rest():
    loss = VARMALoss(2, momentum=0.25, dtype=torch.float64)
    batches = torch.randn(2, 400, 5, 2, dtype=torch.float64).cumsum(2)
    batches[1] *= 3
    weight = torch.rand(400, 5, 1, dtype=torch.float64)
    lengths = torch.randint(1, 6, (400,))
    for errors in batches:
        loss(0 * errors, errors, weight=weight, lengths=lengths)
    counted = weight * (torch.arange(5) < lengths[:, None])[..., None]
    root = (counted * torch.tensor([0.75, 1])[:, None, None, None]).sqrt()
    lagged = torch.nn.functional.pad(batches, (0, 0, 1, -1))
    design, response = (array(root * x).reshape(-1, 2) for x in (lagged, batches))
    slopes = np.linalg.lstsq(design, response)[0]
    left = response - design @ slopes
    assert radius(slopes[None]) > 0.9
    close(loss.model.ar[0], slopes.T, 0.03)
    close(loss.model.cov / 5, left.T @ left / float(root.square().sum()) / 5, 0.005)


@KINDS
def test_a_failed_or_overflowed_batch_leaves_the_estimate(factors):
    loss = VARMALoss(DIM, factors=factors, momentum=0.1)
    prediction, target = torch.randn(2, 32, STEPS, DIM)
    loss(prediction, target)
    before = loss.distribution(prediction).stddev
    assert not loss((1e6 * prediction).half(), target).isfinite()
    with pytest.raises(ValueError, match="inf"):
        loss(prediction, target / 0)
    close(loss.distribution(prediction).stddev, before, 0.01)
    assert loss.bfloat16().running.lagged.dtype == torch.float32


@pytest.mark.slow
def test_ranks_agree_with_each_other_and_with_one_process(tmp_path):
    subprocess.run(
        [sys.executable, ROOT / "tests" / "nn" / "momentum_run.py", tmp_path], check=True
    )
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first[1:], second[1:], rtol=0, atol=0)
    alone = VARMALoss(3, momentum=0.1, dtype=torch.float64)
    for errors in first[0]:
        alone(0 * errors, errors)
    torch.testing.assert_close(alone.state_dict(), first[1])


def test_a_wide_loss_forms_no_square_matrix():
    loss = VARMALoss(60_000, factors=2)
    prediction = torch.zeros(2, 3, 60_000, requires_grad=True)
    loss(prediction, torch.randn(prediction.shape)).backward()
    assert loss.model.parametrizations.loadings.original.grad.abs().min() > 0
    assert tv.nn.VARMALoss(5, factors=2).distribution(prediction[..., :5]).event_shape == (3, 5)


@KINDS
def test_momentum_within_a_transform_asks_for_eval_mode(factors):
    loss = VARMALoss(DIM, factors=factors, momentum=0.1)
    prediction, target = torch.randn(2, 3, STEPS, DIM)
    by_sequence = torch.func.vmap(torch.func.grad(loss))
    with pytest.raises(RuntimeError, match=r"eval\(\) within"):
        by_sequence(prediction, target)
    loss.eval()
    first = prediction[0].clone().requires_grad_()
    wanted = torch.autograd.grad(loss(first, target[0]), first)[0]
    close(by_sequence(prediction, target)[0], wanted, 1e-6)


@pytest.mark.slow
@KINDS
def test_a_compiled_loss_with_momentum_follows_the_same_moments(factors):
    loss = VARMALoss(DIM, factors=factors, momentum=0.1)
    compiled = torch.compile(copy.deepcopy(loss), backend="eager", fullgraph=not factors)
    for seed, (prediction, target) in enumerate(torch.randn(3, 2, 8, STEPS, DIM)):
        values = []
        for each in (loss, compiled):
            torch.manual_seed(seed)
            values.append(each(prediction, 3 * target))
        close(*values, 1e-5)
