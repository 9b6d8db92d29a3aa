import json

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from oracles import close
from scipy import integrate, stats

import torchvarma as tv
from torchvarma.cli import main
from torchvarma.lightning import LitForecaster, SeriesDataModule
from torchvarma.lightning._shared import metrics

WINDOWS = {"context": 24, "horizon": 6}
SMALL = {"channels": 8, "blocks": 1}


def trainer(**options):
    quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    return pl.Trainer(accelerator="cpu", **dict.fromkeys(quiet, False) | options)


def hourly(rows=700):
    """`load` follows a known price, with AR(1) noise. `other` is a positive daily wave."""
    rng = np.random.default_rng(0)
    price = rng.normal(size=rows)
    noise = tv.functional.varma_filter(
        torch.tensor(rng.normal(size=(rows, 2))), 0.8 * torch.eye(2)[None], None
    ).numpy()
    wave = np.sin(np.arange(rows) * np.pi / 12)
    columns = {
        "load": 5000 + 100 * (3 * price + 0.3 * noise[:, 0]),
        "other": np.exp(wave + 0.1 * noise[:, 1]),
        "price": price,
        "weather": rng.normal(size=rows),
    }
    return pd.DataFrame(columns, pd.date_range("2024-01-01", periods=rows, freq="h", name="date"))


def data_of(frame, **options):
    inputs = {"inputs": ["weather"], "future_inputs": ["price"], "transform": {"other": "log"}}
    return SeriesDataModule(frame, validation=60, test=100, **WINDOWS | inputs | options)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    torch.manual_seed(0)
    module = LitForecaster(SMALL, lr=0.02, decay_steps=150)
    run = trainer(max_steps=150, limit_val_batches=0)
    run.fit(module, data_of(hourly(), standardize=True))
    path = tmp_path_factory.mktemp("forecaster") / "final.ckpt"
    run.save_checkpoint(path)
    return module, path


def test_windows_look_back_into_earlier_rows_but_never_ahead():
    time = torch.arange(100.0, dtype=torch.float64)[:, None]
    data = SeriesDataModule(
        time, inputs=-time, future_inputs=2 * time, validation=20, test=10, **WINDOWS
    )
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    for loader, origins in zip(loaders, (range(24, 65), range(70, 85), range(90, 95)), strict=True):
        batches = list(loader)
        found = {key: torch.cat([batch[key] for batch in batches]) for key in batches[0]}
        assert sorted(found["origin"].tolist()) == list(origins)
        rows = (found["origin"][:, None] + torch.arange(-24, 6))[..., None]
        close(torch.cat([found["past"], found["y"]], 1), rows)
        close(found["x"], -rows[:, :24])
        close(found["known"], 2 * rows)


def test_it_learns_from_known_inputs_and_its_intervals_cover(trained):
    scores = trainer().test(trained[0], data_of(hourly()), verbose=False)[0]
    assert scores["test_mse"] < 0.2
    assert 0.8 < scores["test_coverage"] < 0.98
    assert trained[0].errors.model.ar[0].diagonal().min() > 0.1
    assert trained[0].network.blocks[0]._config["max_memory"] == 30


def test_metrics_predictions_and_forecasts_agree_in_the_original_units(trained):
    frame = hourly()
    frame.iloc[[630, 650], 0] = np.nan
    module = LitForecaster.load_from_checkpoint(trained[1])
    data = data_of(frame, standardize=True)  # its own scaling is not the checkpoint's
    batches = trainer().predict(module, data)
    found = {key: torch.cat([batch[key] for batch in batches]) for key in batches[0]}
    actual = frame[["load", "other"]].to_numpy()[found["origin"][:, None] + torch.arange(6)]
    scores = trainer().test(module, data, verbose=False)[0]
    close(scores["test_mse_original"], np.nanmean((found["mean"].numpy() - actual) ** 2), 1e-5)
    inside = (found["lower"].numpy() <= actual) & (actual <= found["upper"].numpy())
    close(scores["test_coverage"], inside.sum() / np.isfinite(actual).sum(), 1e-6)

    forecast = module.forecast(frame.iloc[:640, ::-1], future=frame[["price"]])
    assert list(forecast.index) == list(frame.index[640:646])
    assert forecast.names == ("load", "other")
    close(forecast.mean, found["mean"][40], 1e-5)
    close(forecast.sample(20_000).std(0) / forecast.std, np.ones((6, 2)), 0.03)
    assert module.training


def test_the_command_forecasts_from_a_checkpoint(trained, tmp_path, capsys):
    frame = hourly()
    frame.iloc[:600].to_csv(tmp_path / "past.csv")
    frame.to_csv(tmp_path / "all.csv")
    command = ["forecast", str(trained[1]), str(tmp_path / "past.csv"), "--json"]
    assert main(command) == 2
    assert "--future" in capsys.readouterr().err
    assert main([*command, "--future", str(tmp_path / "all.csv"), "--steps", "4"]) == 0
    printed = json.loads(capsys.readouterr().out)["forecast"]
    assert printed["index"][0] == str(frame.index[600])
    close(printed["mean"], trained[0].forecast(frame.iloc[:600], 4, future=frame).mean, 1e-6)


class Own(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(24, 6)

    def forward(self, past):
        return self.linear(past.mT).mT


@pytest.mark.parametrize(
    "network",
    [
        Own,
        lambda: [{"type": "StateSpaceBlock", "channels": 2}],
        lambda: {"mix_series": True, "patch": 5},
    ],
)
def test_any_network_trains_on_plain_pairs_and_reloads(network, tmp_path):
    pairs = torch.utils.data.TensorDataset(100 + torch.randn(8, 24, 2), 100 + torch.randn(8, 6, 2))
    module = LitForecaster(network(), 2, 24, 6, errors=(1, 1), loss="mae", scaling=None)
    run = trainer(max_steps=2)
    run.fit(module, torch.utils.data.DataLoader(pairs, 4))
    run.save_checkpoint(tmp_path / "a.ckpt")
    options = {"network": Own()} if network is Own else {}
    if options:
        with pytest.raises(ValueError, match="pass network="):
            LitForecaster.load_from_checkpoint(tmp_path / "a.ckpt")
    again = LitForecaster.load_from_checkpoint(tmp_path / "a.ckpt", **options)
    past = pairs.tensors[0]
    close(again.forecast(past).mean, module.eval()(past).mean, 1e-6)
    assert (again.forecast(past).mean - 100).abs().max() < 10
    if isinstance(module.network, tv.nn.Stack):
        assert module.hparams["network"][0]["max_memory"] == 30


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SeriesDataModule(hourly(), context=5), "go together"),
        (lambda: SeriesDataModule(hourly(), window=5, **WINDOWS), "one of them"),
        (lambda: SeriesDataModule(hourly(), test=3, **WINDOWS).setup(), "fewer than horizon"),
        (lambda: SeriesDataModule(hourly(20), **WINDOWS).setup(), "too few for context=24"),
        (lambda: trainer().fit(LitForecaster(), SeriesDataModule(hourly())), "needs windows"),
        (
            lambda: trainer().fit(LitForecaster(dim=3), data_of(hourly())),
            "dim=3, but the data has 2",
        ),
        (
            lambda: trainer().fit(LitForecaster(), data_of(hourly(), transform="diff")),
            "takes levels",
        ),
        (lambda: LitForecaster(None, 4, 24, 6).forecast(hourly(10)), "needs context=24"),
        (
            lambda: LitForecaster(None, 4, 24, 6).forecast(hourly(), 7),
            "past the forecaster's horizon",
        ),
        (lambda: LitForecaster(torch.nn.Identity(), 4, 24, 6).forecast(hourly()), "It must give"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_crps_is_its_defining_integral():
    arguments = [torch.tensor(x, dtype=torch.float64) for x in (0.3, 0.7, 1.1)]
    for scores, law, actual, lowest in (
        (metrics.normal_scores, stats.norm(0.3, 0.7), 1.1, -np.inf),
        (metrics.lognormal_scores, stats.lognorm(0.7, scale=np.exp(0.3)), np.exp(1.1), 0),
    ):
        below = integrate.quad(lambda x, law=law: law.cdf(x) ** 2, lowest, actual)[0]
        above = integrate.quad(lambda x, law=law: law.sf(x) ** 2, actual, np.inf)[0]
        close(scores(*arguments)["crps"], below + above, 1e-7)


def briefly_trained(y, **options):
    module = LitForecaster({"blocks": 0}, lr=0.01, decay_steps=150, **options)
    trainer(max_steps=150).fit(module, SeriesDataModule(y, context=24, horizon=4))
    return module.eval()


@pytest.mark.parametrize("options", [{}, {"scaling": "mean"}, {"loss": "mse"}], ids=str)
def test_each_series_of_a_panel_has_intervals_in_its_own_units(options):
    sizes = torch.tensor([1.0, 1e4])
    y = torch.randn(2, 400, 1) * sizes[:, None, None]
    module = briefly_trained(y, **options)
    windows = y[:, :384].unflatten(1, (16, 24))
    for std in (
        module.forecast(y).std[:, 0, 0],
        module(windows.flatten(0, 1)).stddev[:, 0, 0].reshape(2, 16).mean(1),
    ):
        close(std / sizes, [1.0, 1.0], 0.15)


def test_flat_stretches_inflate_no_other_interval():
    y = torch.randn(1, 1200, 1) * (torch.arange(1200)[:, None] // 60 % 2)
    after_noise = y[0].unflatten(0, (10, 120))[:, 70:94]
    assert 0.8 < briefly_trained(y)(after_noise).stddev[:, 0].mean() < 1.25


def test_sparse_counts_get_one_spread_after_any_context():
    y = torch.poisson(torch.full((1, 1500, 1), 0.05))
    std = briefly_trained(y)(y[0].unfold(0, 24, 7).mT).stddev[:, 0]
    assert 0.17 < std.min() <= std.max() < 0.33
