"""Fitting, forecasting, layers and Lightning on the mock accelerator, against the CPU.

The device first acts as CUDA does. From the tests "without float64" on it acts as MPS, for good.
"""

import copy
import warnings

import mock_device as mock
import pytest
import pytorch_lightning as pl
import torch
from latent_oracle import random_arguments, with_gaps
from layer_cases import LAYERS, stepped
from oracles import close, radius, random_model, simulated

import torchvarma as tv
from torchvarma import functional as F
from torchvarma._systems import kalman, likelihood
from torchvarma.estimation._search import multistart, optimizer
from torchvarma.lightning import LitSequenceModel, LitVARMA, SeriesDataModule, StabilityMonitor
from torchvarma.parametrizations import PACF, VQ


def remote(module):
    return copy.deepcopy(module).to(mock.DEVICE)


def step_of(module, x, **options):
    output = module(x, **options)
    output = output[0] if isinstance(output, tuple) else output
    wanted = [p for p in module.parameters() if p.requires_grad and p.numel()]
    return output, *torch.autograd.grad(output.sin().sum(), wanted)


def agree(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.device.type == "mock"
        size = max(float(theirs.detach().abs().max()), 1e-3)
        close(ours / size, theirs / size, tolerance)


@pytest.mark.parametrize(("q", "gaps"), [(1, False), (0, True)])
def test_a_fit_moves_little_and_waits_seldom(q, gaps, monkeypatch):
    eye = torch.eye(2, dtype=torch.float64)
    y = F.simulate(0.6 * eye.expand(6, 1, 2, 2), 0.4 * eye[None], eye, 400)
    y[0, 50, 0] = torch.nan if gaps else 0
    wanted = tv.fit(y, 1, q, starts=1)
    steps = []
    try_step = optimizer._try_step
    monkeypatch.setattr(optimizer, "_try_step", lambda *x: steps.append(1) or try_step(*x))
    on_device = y.to(mock.DEVICE)
    mock.reset()
    found = tv.fit(on_device, 1, q, starts=1)
    waits = mock.STATE.waits
    assert mock.STATE.uploaded + mock.STATE.downloaded < 0.25 * 8 * y.numel()
    assert waits.total() <= len(steps) / 2 + 15 + 15 * gaps  # checks, and storing the model
    agree([found.log_likelihood, found.model.ar], [wanted.log_likelihood, wanted.model.ar], 1e-6)
    agree([found.stderr.ar], [wanted.stderr.ar], 1e-6)
    agree([found.forecast(3).mean], [wanted.forecast(3).mean], 1e-6)


@pytest.mark.filterwarnings("ignore::torchvarma.ConvergenceWarning")
def test_further_starts_and_gaps_take_the_cpus_steps(monkeypatch):
    monkeypatch.setattr(multistart, "_MOST_GROUPS", 1)
    monkeypatch.setattr(multistart, "_RESUMPTIONS", 1)
    y = simulated(1, 1, 1, 60)[1]
    y[20] = torch.nan
    found, wanted = (tv.fit(x, 1, 1, starts=2, max_iter=1) for x in (y.to(mock.DEVICE), y))
    agree([found.log_likelihood], [wanted.log_likelihood], 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_training_step_has_few_operations_and_no_wait(dtype):
    model = tv.VARMA.from_coefficients(*random_model(4, 2, 1)).to(dtype)
    y = model.sample(2000, (8,))
    twin = remote(model)
    on_device = y.to(mock.DEVICE)
    mock.reset()
    twin(on_device).sum().backward()
    assert mock.STATE.ops.total() <= 800
    assert not mock.STATE.waits
    model(y).sum().backward()
    found, expected = ([p.grad for p in each.parameters()] for each in (twin, model))
    agree(found, expected, 1e-9 if dtype == torch.float64 else 1e-5)


@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda: tv.nn.StateSpace(16), 150),
        (lambda: tv.nn.VARMAFilter(16, 16, 2, 1), 300),
        (lambda: tv.nn.VARMALoss(16), 209),
    ],
)
def test_the_operations_of_a_forward_and_backward_pass(build, most):
    module = remote(build())
    is_loss = isinstance(module, tv.nn.VARMALoss)
    x, target = torch.randn(2, 8, 24 if is_loss else 512, 16).to(mock.DEVICE)
    x.requires_grad_()
    mock.reset()
    (module(x, target) if is_loss else module(x)[0].sum()).backward()
    assert mock.STATE.ops.total() <= most


@pytest.mark.parametrize("steps", [1, 2, 21, 32])
@pytest.mark.parametrize("is_padded", [False, True])
@pytest.mark.parametrize(
    "build", [lambda: tv.nn.StateSpace(3, order=3), lambda: tv.nn.VARMAFilter(3, 2, 2, 1)]
)
def test_a_response_by_transform_has_the_state_and_two_derivatives(build, is_padded, steps):
    layer = build().double()
    given = [torch.randn(2, steps, 3).double(), torch.randn(2, layer.state_size).double()]
    results = []
    for module, device in ((remote(layer), mock.DEVICE), (layer, "cpu")):
        inputs = [each.to(device).requires_grad_() for each in given]
        lengths = torch.tensor([steps, (steps + 1) // 2]).to(device) if is_padded else None
        y, state = module(*inputs, lengths=lengths)
        wanted = [*inputs, *module.parameters()]
        total = y.sin().sum() + state.cos().sum()
        first = torch.autograd.grad(total, wanted, retain_graph=True)
        again = torch.autograd.grad(total, wanted, create_graph=True)
        second = torch.autograd.grad(sum(each.square().sum() for each in again), wanted)
        results.append([y, state, *first, *second])
    agree(*results, 1e-8)


def test_storing_a_fit_takes_few_factorisations():
    y = simulated(2, 1, 1, 200)[1].to(mock.DEVICE)
    mock.reset()
    tv.fit(y, 1, 1, starts=1)
    assert mock.STATE.ops["linalg_qr"] <= 6


@pytest.mark.parametrize("factors", [None, 2])
def test_a_loss_with_momentum_a_scale_and_weights_never_waits(factors):
    loss = tv.nn.VARMALoss(4, factors=factors, momentum=0.1, dtype=torch.float64)
    given = [*torch.randn(2, 8, 6, 4).double(), 1 + torch.rand(8, 6, 4), torch.rand(6, 1)]
    values = []
    for module, device in ((remote(loss), mock.DEVICE), (loss, "cpu")):
        prediction, target, scale, weight = (each.to(device) for each in given)
        prediction.requires_grad_()
        torch.manual_seed(0)
        mock.reset()
        values.append(module(prediction, target, scale=scale, weight=weight, missing=False))
        values[-1].backward()
        assert not mock.STATE.waits
    agree(values[:1], values[1:], 1e-6)


@pytest.mark.parametrize("by_transform", [True, False])
@pytest.mark.parametrize(("p", "q", "size"), [(2, 1, 0.7), (0, 3, 0.9999), (3, 0, 0.9999)])
def test_both_forms_of_the_likelihood_give_the_kernels_answer(
    p, q, size, by_transform, monkeypatch
):
    monkeypatch.setattr(likelihood, "_LARGEST_TRANSFORM", 2**23 * by_transform)
    parts = random_model(2, p, q, ar_radius=size, ma_radius=size)[:3]
    results = []
    for device in (mock.DEVICE, "cpu"):
        y = torch.linspace(0, 900, 384).double().sin().reshape(3, 64, 2)
        inputs = [x.to(device).requires_grad_() for x in (y, *parts)]
        value = F.log_likelihood(*inputs, lengths=torch.tensor([64, 1, 37]).to(device))
        used = [x for x in inputs if x.numel()]
        first = torch.autograd.grad(value.sum(), used, create_graph=True)
        second = torch.autograd.grad(sum(x.sum() for x in first), used)
        results.append([value, *first, *second])
    agree(*results, 1e-7)


@pytest.mark.parametrize("part", [0, 1])
def test_a_root_outside_the_circle_is_refused(part):
    parts = list(random_model(2, 1, 1)[:3])
    parts[part] = 1.0001 * parts[part] / radius(parts[part])
    with pytest.raises(ValueError, match=["not stable", "not invertible"][part]):
        F.log_likelihood(*(x.to(mock.DEVICE) for x in (torch.randn(30, 2).double(), *parts)))


def test_gaps_in_pieces_give_the_kernels_answer(monkeypatch):
    monkeypatch.setattr(kalman, "_PIECE", 1)
    parts, y = simulated(2, 1, 1, 21, batch=(2,))
    y[0, [0, 7, 8], 1] = torch.nan
    model = tv.VARMA.from_coefficients(*parts)
    found = step_of(remote(model), y.to(mock.DEVICE), missing=True)
    agree(found, step_of(model, y), 1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"d": 1, "seasonal_order": (1, 0, 0, 4), "regressors": torch.arange(60.0).sin()[:, None]},
        {"cointegration_rank": 1},
    ],
    ids=["seasonal", "cointegrated"],
)
def test_integrated_models(options):
    y = simulated(2, 1, 0, 60)[1]
    y = y + y[:, :1].cumsum(0)
    future = {"regressors": torch.ones(3, 1)} if "regressors" in options else {}
    found, wanted = (tv.fit(x, 1, **options) for x in (y.to(mock.DEVICE), y))
    agree([found.log_likelihood], [wanted.log_likelihood], 1e-6)
    agree([found.forecast(3, **future).std], [wanted.forecast(3, **future).std], 1e-4)


@pytest.mark.parametrize("gaps", ["none", "all kinds"])
@pytest.mark.parametrize("lags", [0, 2])
def test_a_latent_process_trains_with_no_wait(lags, gaps):
    arguments = random_arguments(lags=lags, by_row=True)
    y = with_gaps(torch.randn(2, 9, 4).double(), gaps)
    results = []
    for device in (mock.DEVICE, "cpu"):
        tensors = {
            k: x.to(device).requires_grad_() for k, x in arguments.items() if torch.is_tensor(x)
        }
        data, lengths = y.to(device), torch.tensor([9, 6]).to(device)
        mock.reset()
        law = tv.distributions.LatentProcess(**arguments | tensors)
        posterior = law.posterior(data)
        parts = [
            law.log_prob(data),
            law.log_prob(data, lengths=lengths),
            posterior.mean,
            posterior.std,
        ]
        total = sum(x.sum() for x in parts) + 0 * (law.rsample().sum() + posterior.rsample().sum())
        gradients = torch.autograd.grad(total, list(tensors.values()))
        assert not mock.STATE.waits
        ahead = law.forecast(data[:, :6], 3)
        results.append([*parts, *gradients, ahead.mean, ahead.std + 0 * ahead.sample(1)[0]])
    agree(*results, 1e-9)


def test_a_factor_fit():
    y = tv.distributions.LatentProcess(**random_arguments(6, 1, 1, 0, steps=60)).sample()
    y[5, 2] = torch.nan
    found, wanted = (tv.fit_factors(x, 1, starts=1) for x in (y.to(mock.DEVICE), y))
    agree(
        [found.log_likelihood, found.smooth().std],
        [wanted.log_likelihood, wanted.smooth().std],
        1e-4,
    )


def test_automatic_orders():
    y = simulated(2, 1, 0, 40)[1]
    found, wanted = (tv.auto_fit(x, max_p=1, max_q=0) for x in (y.to(mock.DEVICE), y))
    assert found.orders.equals(wanted.orders)
    agree([found.forecast(2).mean], [wanted.forecast(2).mean], 1e-5)


def test_forecasting():
    parts, y = simulated(2, 2, 1, 40)
    y[[5, 39], 0] = torch.nan
    model = tv.VARMA.from_coefficients(*parts)
    results = []
    for each in (remote(model), model):
        forecaster = tv.analysis.Forecaster(each, y.numpy())
        ahead = forecaster.forecast(4)
        backtest = forecaster.backtest(2, start=37).forecast
        results.append([ahead.mean, ahead.cov, forecaster.smooth().mean, backtest.mean])
    agree(*results, 1e-9)


@pytest.mark.parametrize("name", LAYERS)
def test_layers_give_the_cpus_answer_with_no_wait(name):
    layer = LAYERS[name]()
    twin = remote(layer)
    x = torch.randn(2, 40, 4)
    lengths = torch.tensor([40, 17])
    inputs = x.to(mock.DEVICE), lengths.to(mock.DEVICE)
    mock.reset()
    found = step_of(twin, inputs[0], lengths=inputs[1])
    assert not mock.STATE.waits
    agree(found, step_of(layer, x, lengths=lengths), 1e-4)


@pytest.fixture
def tf32():
    before = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    yield
    torch.backends.cuda.matmul.fp32_precision = before


@pytest.mark.usefixtures("tf32")
@pytest.mark.parametrize("head_dim", [None, 2])
@pytest.mark.parametrize("selective", [False, True])
@torch.no_grad()
def test_tf32_leaves_a_layer_as_it_is(selective, head_dim):
    layer = tv.nn.StateSpace(
        4, order=2, head_dim=head_dim, selective=selective, min_memory=1e4, max_memory=1e5
    )
    twin = remote(layer)
    x = torch.randn(1, 16_384, 4)
    agree(twin(x.to(mock.DEVICE)), layer(x), 1e-3)
    size = layer.state_size
    moved = twin.step(torch.zeros(size, 4).to(mock.DEVICE), torch.eye(size).to(mock.DEVICE))[1]
    assert torch.linalg.matrix_norm(moved.cpu().double(), 2) < 1 + 1e-7
    assert torch.linalg.eigvals(moved.cpu().double()).abs().max() < 1


@pytest.mark.parametrize("name", LAYERS)
@torch.no_grad()
def test_a_step_follows_an_edit_that_leaves_no_trace(name):
    layer = remote(LAYERS[name]())
    x = torch.randn(1, 3, 4).to(mock.DEVICE)
    stepped(layer, x)
    for weight in layer.parameters():
        weight.held.add_(0.1)
    mock.reset()
    output = stepped(layer, x)[0]
    assert not mock.STATE.waits
    close(output, layer(x)[0], 1e-4)


@pytest.mark.parametrize("bad", [torch.inf, torch.nan])
def test_an_overflow_is_a_loss_that_is_not_finite(bad):
    loss, head = remote(tv.nn.VARMALoss(2)), remote(tv.nn.VARMAHead(2, 2, 1, 1))
    model = remote(tv.VARMA(2, 1, exog_dim=2))
    output = torch.randn(4, 6, 2)
    output[1, 2, 0] = bad
    output = output.to(mock.DEVICE).requires_grad_()
    y = torch.randn(4, 6, 2).to(mock.DEVICE)
    for value in (
        loss(output, y),
        head(output[:, 2]).log_prob(y).sum(),
        head(y[:, 0], offset=output).log_prob(y).sum(),
        model(output, exog=y).sum(),
        model(y, exog=output).sum(),
    ):
        assert not value.isfinite()
        assert not torch.autograd.grad(value, output)[0].isfinite().all()
    with torch.no_grad():
        assert not loss(output, y).isfinite()


class MockAccelerator(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


def trained(module, data, device):
    trainer = pl.Trainer(
        strategy=pl.strategies.SingleDeviceStrategy(device, MockAccelerator()),
        max_steps=3,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        callbacks=StabilityMonitor(1),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trainer.fit(copy.deepcopy(module), datamodule=SeriesDataModule(data, validation=0.2))
    return [trainer.callback_metrics[name].cpu() for name in ("train_loss", "val_loss")]


def check_lightning(tolerance):
    y = simulated(2, 1, 1, 60)[1].numpy()
    # At the maximum the gradient is rounding noise, which Adam would make into whole steps. So the
    # start from the data is compared at a rate that holds it, and the steps from a start at zero.
    models = (LitVARMA(2, 1, 1, lr=1e-6), LitVARMA(2, 1, 1, initialize=False))
    for module in (*models, LitSequenceModel([tv.nn.StateSpace(2, selective=True)])):
        for ours, theirs in zip(
            *(trained(module, y, x) for x in (mock.DEVICE, "cpu")), strict=True
        ):
            close(ours, theirs, tolerance)


def test_lightning_modules_train_as_on_the_cpu():
    check_lightning(1e-5)


@pytest.mark.parametrize(
    "kind", [PACF(), PACF("cholesky"), VQ(), VQ("cayley"), tv.parametrizations.Radial()], ids=repr
)
def test_without_float64_the_maps_keep_their_meaning(kind):
    mock.as_mps()
    raw = torch.randn(2, 3, 3)
    agree([remote(kind)(raw.to(mock.DEVICE))], [kind(raw)], 1e-4)


def test_without_float64_models_layers_and_forecasts_run():
    parts, y = simulated(2, 2, 1, 60)
    mask = torch.ones(2, 2, 2, dtype=torch.bool)
    for options in ({}, {"ar_mask": mask}):
        model = tv.VARMA.from_coefficients(*parts, **options).float()
        agree(step_of(remote(model), y.float().to(mock.DEVICE))[:1], [model(y.float())], 1e-4)
    ahead = [tv.analysis.Forecaster(x, y.numpy()).forecast(3).mean for x in (remote(model), model)]
    agree(ahead[:1], ahead[1:], 1e-4)
    x = torch.randn(2, 30, 4)
    for build in LAYERS.values():
        layer = build()
        agree(step_of(remote(layer), x.to(mock.DEVICE)), step_of(layer, x), 1e-3)


def test_without_float64_a_fit_reaches_the_maximum():
    y = simulated(2, 1, 1, 300)[1].float()
    found = tv.fit(y.to(mock.DEVICE), 1, 1, starts=1)
    agree([found.log_likelihood], [tv.fit(y, 1, 1).log_likelihood], 1e-5)


def test_without_float64_lightning_modules_train():
    check_lightning(1e-3)
