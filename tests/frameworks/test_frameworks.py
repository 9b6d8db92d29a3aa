"""Real neuralforecast and darts models, trained to calibrated totals: `make test-frameworks`."""

import re
import runpy

import darts
import numpy as np
import pandas as pd
import pytest
import torch
from darts.models import DLinearModel, RNNModel
from huggingface_hub import hf_hub_download
from neuralforecast import NeuralForecast
from neuralforecast.losses.pytorch import MAE
from neuralforecast.models import LSTM, MLP, MLPMultivariate
from oracles import ROOT, close

import torchvarma as tv
from torchvarma.adapters.darts import JointLikelihood
from torchvarma.adapters.neuralforecast import JointLoss, joint_distribution

HORIZON, HELD_OUT = 12, 4800
QUIET = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def values():
    """Two correlated, persistent series around a daily cycle."""
    generator = torch.Generator().manual_seed(0)
    cov = torch.tensor([[1.0, 0.7], [0.7, 1.0]])
    noise = tv.functional.simulate(0.9 * torch.eye(2)[None], None, cov, 30_000, generator=generator)
    return (noise + 4 * torch.sin(torch.arange(30_000) * torch.pi / 12)[:, None]).numpy()


def long_frame(values):
    wide = pd.DataFrame(values * [1, 50] + [0, 1000], columns=["a", "b"]).rename_axis("ds")
    return wide.reset_index().melt("ds", var_name="unique_id", value_name="y")


def coverage(totals, truth):
    lower, upper = np.quantile(totals, [0.1, 0.9], axis=0)
    return ((lower <= truth) & (truth <= upper)).mean()


def network(kind=MLP, loss=None, steps=5, **options):
    loss = JointLoss() if loss is None else loss
    options = {"scaler_type": "standard"} | options
    return kind(HORIZON, 48, loss=loss, max_steps=steps, **options, **QUIET)


@pytest.mark.parametrize("dim", [1, 2])
def test_neuralforecast_is_calibrated_and_reloads(values, dim):
    options = {"hidden_size": 32, "steps": 1500, "learning_rate": 0.003, "num_lr_decays": 3}
    options |= {"windows_batch_size": 128}
    options |= {"n_series": 2} if dim == 2 else {}
    model = network(MLP if dim == 1 else MLPMultivariate, JointLoss(dim), **options)
    forecaster = NeuralForecast([model], freq=1, local_scaler_type="standard")
    frame = long_frame(values)
    windows = forecaster.cross_validation(
        frame, n_windows=HELD_OUT // HORIZON, step_size=HORIZON, val_size=240
    )
    law = joint_distribution(forecaster.models[0], windows)
    truth = windows.y.to_numpy().reshape(dim, -1, HORIZON).transpose(1, 2, 0)
    weights = np.array([1, 1 / 50])[:dim]
    totals = law.sample((1000,)).numpy().sum(-2) @ weights
    assert 0.73 < coverage(totals, truth.sum(-2) @ weights) < 0.87

    before = forecaster.predict(frame, level=[80])
    law = joint_distribution(forecaster.models[0], before)
    upper = law.icdf(torch.tensor(0.9)).movedim(-1, 0).flatten()
    close(upper / 1000, before[f"{model!r}-hi-80"] / 1000, 1e-5)
    forecaster.save("saved", save_dataset=False)
    loaded = NeuralForecast.load("saved")
    pd.testing.assert_frame_equal(loaded.predict(frame, level=[80]), before)


@pytest.mark.parametrize("is_masked", [True, False])
def test_neuralforecast_takes_masks_weights_and_a_point_validation_loss(values, is_masked):
    frame = long_frame(values[:400]).assign(available_mask=1.0, sample_weight=1.0)
    # The last training row is a target, and never an input, which the network would not mask.
    frame.loc[frame.ds == 375, ["available_mask", "y"]] = [float(not is_masked), 1e8]
    frame.loc[::3, "sample_weight"] = 2.0
    forecaster = NeuralForecast([network(valid_loss=MAE(), hidden_size=8)], freq=1)
    forecaster.fit(frame, val_size=24)
    assert (forecaster.models[0].loss.errors.running.unit < 100) == is_masked


def test_what_cannot_work_in_neuralforecast_raises(values):
    frame = long_frame(values[:200])
    with pytest.raises(AttributeError, match="JointLoss"):
        network(loss=tv.nn.VARMALoss(1))
    for model, message in (
        (network(LSTM, recurrent=True), "whole horizon"),
        (network(MLPMultivariate, n_series=2), "dim=2"),
    ):
        with pytest.raises(ValueError, match=message):
            NeuralForecast([model], freq=1).fit(frame)
    forecaster = NeuralForecast([network(hidden_size=8)], freq=1, local_scaler_type="boxcox")
    forecaster.fit(frame.assign(y=np.exp(values[:200].T.ravel() / 2)))
    forecasts = forecaster.predict()
    for changed, message in ((forecasts, "Box-Cox"), (forecasts.sort_values("ds"), "unsorted")):
        with pytest.raises(ValueError, match=message):
            joint_distribution(forecaster.models[0], changed)


def linear(likelihood, epochs=1, **options):
    return DLinearModel(
        48,
        HORIZON,
        likelihood=likelihood,
        n_epochs=epochs,
        random_state=0,
        optimizer_kwargs={"lr": 0.003},
        pl_trainer_kwargs=QUIET,
        **options,
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_darts_is_calibrated_and_reloads(values, dtype):
    series = darts.TimeSeries.from_values((values / 4).astype(dtype))
    model = linear(JointLikelihood(2), 2, batch_size=64)
    model.fit(series[:-HELD_OUT], val_series=series[-200:])
    origins = range(len(series) - HELD_OUT, len(series), HORIZON)
    pasts = [series[origin - 48 : origin] for origin in origins]
    paths = np.array([x.all_values() for x in model.predict(HORIZON, pasts, num_samples=300)])
    truth = values[-HELD_OUT:].reshape(len(paths), -1).sum(1) / 4
    assert 0.73 < coverage(paths.sum((1, 2)).T, truth) < 0.87

    def moments(model):
        return model.predict(HORIZON, pasts[0], predict_likelihood_parameters=True).values()

    np.testing.assert_allclose(moments(model)[:, 1::2], paths[0].std(-1), 0.2)
    model.save("model.pt")
    close(moments(DLinearModel.load("model.pt")), moments(model))
    blank = linear(JointLikelihood(2))
    blank.load_weights("model.pt")
    close(moments(blank), moments(model))


def test_two_darts_models_do_not_share_a_likelihood(values):
    series = darts.TimeSeries.from_values(values[:200])
    shared = JointLikelihood(2)
    first, second = linear(shared).fit(series), linear(shared)
    before = first.likelihood.errors.model.cov
    second.fit(100 * series)
    assert torch.equal(first.likelihood.errors.model.cov, before)


def test_what_cannot_work_in_darts_raises(values):
    series = darts.TimeSeries.from_values(values[:200])
    with pytest.raises(TypeError, match="JointLikelihood"):
        linear(None, loss_fn=tv.nn.VARMALoss(2)).fit(series)
    with pytest.raises(ValueError, match="dim=2"):
        linear(JointLikelihood()).fit(series)
    with pytest.raises(ValueError, match="different weights"):
        linear(JointLikelihood(2)).fit(series, sample_weight=abs(series))
    recurrent = RNNModel(12, likelihood=JointLikelihood(2), n_epochs=1, pl_trainer_kwargs=QUIET)
    with pytest.raises(ValueError, match="whole horizon"):
        recurrent.fit(series).predict(HORIZON, num_samples=2)


def test_the_manual():
    from code_blocks import run_page

    assert run_page(ROOT / "docs" / "frameworks.md", None) > 0


def test_the_chronos_example(monkeypatch, capsys, tmp_path):
    try:
        hf_hub_download("amazon/chronos-bolt-tiny", "config.json")
    except OSError as error:
        pytest.skip(f"It needs the model hub: {error}")
    monkeypatch.setattr("sys.argv", ["chronos_totals.py"])
    runpy.run_path(ROOT / "examples" / "chronos_totals.py", run_name="__main__")
    independent, joint = map(int, re.findall(r"(\d+)% of totals", capsys.readouterr().out))
    assert independent < 55 and 68 < joint < 92
    assert (tmp_path / "outputs" / "chronos_totals.png").stat().st_size > 10_000
