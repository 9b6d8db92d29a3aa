"""A forecaster with factors or momentum in its errors, and with a panel's static attributes."""

import numpy as np
import pandas as pd
import polars
import pytest
import pytorch_lightning as pl
import torch
from oracles import close

from torchvarma.lightning import LitForecaster, SeriesDataModule

WINDOWS = {"context": 4, "horizon": 3}
KINDS = ["up", "down", "flat"] * 8
DRIFT = torch.tensor([2.0, -2, 0]).repeat(8)


def trained(module, data, path, steps):
    trainer = pl.Trainer(max_steps=steps, barebones=True)
    trainer.fit(module, data)
    trainer.save_checkpoint(path / "model.ckpt")
    return LitForecaster.load_from_checkpoint(path / "model.ckpt")


@pytest.mark.parametrize("momentum", [None, 0.1])
@pytest.mark.parametrize("factors", [None, 1])
def test_the_total_of_series_that_move_together_gets_its_spread(factors, momentum, tmp_path):
    y = (0.1 * (torch.randn(600, 1) + 0.3 * torch.randn(600, 8))).exp()
    y[5::40, 0] = torch.nan
    data = SeriesDataModule(y, transform="log", **WINDOWS)
    module = LitForecaster({"blocks": 0}, factors=factors, momentum=momentum, scaling=None)
    loaded = trained(module, data, tmp_path, 80)
    forecast = loaded.forecast(y)
    close(forecast.interval()[1], module.forecast(y).interval()[1], 1e-6)
    np.testing.assert_allclose(forecast.sample(2000).log().mean(-1).std(0), 0.1, 0.2)


def panel():
    """Each series jumps by its kind's drift after the context, which tells nothing of that."""
    y = 0.1 * torch.randn(24, 7, 1)
    y[:, 4:, 0] += DRIFT[:, None]
    return y


STACK = [{"type": "Linear", "in_features": 5, "out_features": 1}]


@pytest.mark.parametrize("network", [{"channels": 8, "blocks": 0}, STACK])
@pytest.mark.parametrize("standardize", [False, True])
def test_static_attributes_reach_the_network_the_checkpoint_and_forecast(
    network, standardize, tmp_path
):
    y = panel()
    static = pd.DataFrame({"kind": KINDS, "size": 1e6 + 1e3 * np.arange(24)})
    data = SeriesDataModule(y, static=static, standardize=standardize, **WINDOWS)
    module = LitForecaster(network, scaling=None, loss="mse", lr=0.05, decay_steps=120)
    loaded = trained(module, data, tmp_path, 120)
    mean = loaded.forecast(y[:, :4], static=static).mean
    close(mean[..., 0], DRIFT[:, None].expand(-1, 3), 0.3)
    row = static.iloc[1]
    for one in (row, row.to_dict(), static[1:2][["size", "kind"]], polars.from_pandas(static[1:2])):
        close(loaded.forecast(y[1, :4], static=one).mean, mean[1], 1e-5)

    few = SeriesDataModule(y[:2], static=static[:2], **WINDOWS)  # it lacks a category
    predicted = pl.Trainer(barebones=True).predict(loaded, few)[0]["mean"]
    close(predicted, mean[:2], 1e-5)
    for given, message in (
        (None, "as static="),
        ({"kind": "new", "size": 1}, "'new', which training never saw"),
        ({"kind": "up"}, "lacks the attribute 'size'"),
        (static, "a row for each of the 1 sequences"),
    ):
        with pytest.raises(ValueError, match=message):
            loaded.forecast(y[0], static=given)


def test_static_attributes_may_be_an_array_or_constant_columns(tmp_path):
    y = panel()
    frames = [
        pd.DataFrame({"y": x[:, 0], "drift": float(d)}) for x, d in zip(y, DRIFT, strict=True)
    ]
    means = []
    for data, static, given in ((frames, ["drift"], None), (y, DRIFT, DRIFT[:2, None])):
        torch.manual_seed(0)
        source = SeriesDataModule(data, static=static, **WINDOWS)
        loaded = trained(LitForecaster(lr=0.05), source, tmp_path, 5)
        means.append(loaded.forecast(data[:2], static=given).mean)
    close(*means, 1e-5)
    frames[3].loc[2, "drift"] = 9
    with pytest.raises(ValueError, match="'drift' varies within sequence 3"):
        SeriesDataModule(frames, static=["drift"], **WINDOWS).setup()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"static": DRIFT}, "static is for a forecaster"),
        ({"static": DRIFT[:5], **WINDOWS}, "each of the 24 sequences, got 5"),
        ({"static": {"kind": [None, *KINDS[1:]]}, **WINDOWS}, "'kind' is missing in row 0"),
    ],
)
def test_bad_attributes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SeriesDataModule(panel(), **options).setup()
