"""One contract for every module, under both Lightning packages and the common Trainer flags."""

import copy
import importlib
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from oracles import close, pce_growth, simulated
from torch.utils.data import DataLoader, TensorDataset

import torchvarma as tv

PACKAGES = {
    "pytorch_lightning": "torchvarma.lightning",
    "lightning.pytorch": "torchvarma.lightning.pytorch",
}
BLOCKS = [
    {"type": "Linear", "in_features": 2, "out_features": 4},
    {"type": "StateSpaceBlock", "channels": 4},
    {"type": "Linear", "in_features": 4, "out_features": 2},
]
KINDS = ("varma", "sequence", "classifier", "forecaster")
FLAGS = [
    {"fast_dev_run": True},
    {"overfit_batches": 1},
    {"precision": "64-true", "accumulate_grad_batches": 2, "gradient_clip_val": 0.5},
    {"precision": "bf16-mixed", "limit_train_batches": 2, "val_check_interval": 1},
    {"reload_dataloaders_every_n_epochs": 1, "inference_mode": False, "num_sanity_val_steps": 0},
]


def package_of(name):
    pl = importlib.import_module(name)
    quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")

    def trainer(**options):
        return pl.Trainer(accelerator="cpu", **dict.fromkeys(quiet, False) | options)

    return SimpleNamespace(pl=pl, ours=importlib.import_module(PACKAGES[name]), trainer=trainer)


@pytest.fixture(params=PACKAGES)
def package(request):
    return package_of(request.param)


def build(ours, kind):
    torch.manual_seed(0)
    y = simulated(2, 1, 0, 60)[1]
    options = {"validation": 0.2, "test": 0.2, "batch_size": 2}
    if kind == "classifier":
        series = [y[first : 2 * first + 5] for first in range(10)]
        data = ours.SeriesDataModule(series, labels=[0, 1] * 5, **options)
        return ours.LitSequenceModel(BLOCKS, loss="cross_entropy"), data
    if kind == "forecaster":
        data = ours.SeriesDataModule(
            y, context=8, horizon=4, stride=5, **options | {"batch_size": 3}
        )
        return ours.LitForecaster({"channels": 4, "blocks": 1}), data
    module = ours.LitVARMA(2, 1, 1) if kind == "varma" else ours.LitSequenceModel(BLOCKS)
    return module, ours.SeriesDataModule(y, window=9, **options)


def predictions(package, module, data, **flags):
    batches = package.trainer(**flags).predict(module, data)
    return torch.cat([x["mean"] if isinstance(x, dict) else x for x in batches])


@pytest.mark.parametrize("flags", FLAGS, ids=lambda flags: next(iter(flags)))
@pytest.mark.parametrize("kind", KINDS)
def test_every_stage_runs(package, kind, flags):
    module, data = build(package.ours, kind)
    trainer = package.trainer(max_epochs=2, callbacks=[package.ours.StabilityMonitor()], **flags)
    trainer.fit(module, data)
    assert trainer.callback_metrics["train_loss"].isfinite()
    assert trainer.test(module, data, verbose=False)[0]["test_loss"] < 100
    assert len(trainer.predict(module, data)) > 0


@pytest.mark.parametrize("kind", KINDS)
def test_both_packages_train_alike_and_open_each_others_checkpoints(kind, tmp_path):
    both = [package_of(name) for name in PACKAGES]
    found = []
    for writer, reader in (both, both[::-1]):
        module, data = build(writer.ours, kind)
        trainer = writer.trainer(max_steps=3)
        trainer.fit(module, data)
        trainer.save_checkpoint(tmp_path / "a.ckpt")
        fresh, data_again = build(reader.ours, kind)
        opened = type(fresh).load_from_checkpoint(tmp_path / "a.ckpt")
        found += [predictions(writer, module, data), predictions(reader, opened, data_again)]
        resumed = reader.trainer(max_steps=4)
        resumed.fit(fresh, data_again, ckpt_path=tmp_path / "a.ckpt")
        assert resumed.global_step == 4
    assert all(torch.equal(each, found[0]) for each in found)


def batches_seen(package, module, data, **options):
    seen = []
    record = package.pl.callbacks.LambdaCallback(
        on_train_batch_start=lambda *call: seen.append(
            call[2]["y"] if isinstance(call[2], dict) else call[2]
        )
    )
    package.trainer(callbacks=[record], **options).fit(module, data)
    return torch.cat(seen)


def test_reloaded_loaders_go_on_shuffling(package):
    usual, reloaded = (
        batches_seen(
            package,
            *build(package.ours, "varma"),
            max_epochs=3,
            reload_dataloaders_every_n_epochs=n,
        )
        for n in (0, 1)
    )
    assert torch.equal(usual, reloaded)
    assert not torch.equal(*usual.chunk(3)[:2])


def test_persistent_workers_lose_no_batch(package):
    y = simulated(2, 1, 0, 30, batch=(4,))[1]
    loader = DataLoader(y, num_workers=1, persistent_workers=True)
    assert torch.equal(batches_seen(package, package.ours.LitVARMA(2, 1), loader, max_epochs=1), y)


def test_two_validation_loaders(package):
    loader = DataLoader(simulated(2, 1, 0, 30, batch=(2,))[1])
    trainer = package.trainer(max_steps=2)
    trainer.fit(package.ours.LitVARMA(2, 1), loader, [loader, loader])
    assert "val_loss/dataloader_idx_1" in trainer.callback_metrics


class Complex(torch.nn.Module):
    def __init__(self, dtype=torch.complex64):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.randn(2, dtype=dtype))

    def forward(self, x):
        return (x * self.gain).imag


def test_complex_weights_survive_a_checkpoint(package, tmp_path):
    module = package.ours.LitSequenceModel(Complex(torch.complex128))
    trainer = package.trainer(max_steps=1)
    trainer.fit(module, DataLoader(torch.randn(2, 9, 2)))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    opened = type(module).load_from_checkpoint(tmp_path / "a.ckpt", network=Complex())
    assert torch.equal(opened.network.gain, module.network.gain)


def test_a_column_cannot_predict_itself():
    with pytest.raises(ValueError, match="'realgdp' is listed twice"):
        tv.lightning.SeriesDataModule(
            "macro", columns=["realgdp"], inputs=["infl", "realgdp"]
        ).setup()


@pytest.mark.parametrize("pooling", ["mean", "last", "max"])
def test_padding_never_reaches_a_sequences_class(pooling):
    module = tv.lightning.LitSequenceModel(BLOCKS, loss="cross_entropy", pooling=pooling)
    x = torch.randn(2, 9, 2)
    x[1, 4:] = torch.nan
    alone = torch.cat([module(x[:1]), module(x[1:, :4])])
    labels = torch.tensor([1, 0])
    loss = module.training_step((x, labels, torch.tensor([9, 4])))
    close(loss, torch.nn.functional.cross_entropy(alone, labels), 1e-6)
    with pytest.raises(ValueError, match="Number the classes from 0"):
        module.training_step((x[:1], torch.tensor([2])))


def test_sequences_of_unequal_lengths_are_classified():
    package = package_of("pytorch_lightning")
    labels = torch.arange(80) % 2
    series = [torch.randn(10 + i % 17, 2) + 2 * label for i, label in enumerate(labels)]
    data = package.ours.SeriesDataModule(series, labels=labels, test=0.25, standardize=True)
    module = package.ours.LitSequenceModel(BLOCKS, loss="cross_entropy", lr=0.03)
    trainer = package.trainer(max_steps=30)
    trainer.fit(module, data)
    assert sum(len(batch["y"]) for batch in data.test_dataloader()) == 20
    assert trainer.test(module, data, verbose=False)[0]["test_accuracy"] == 1


@pytest.mark.parametrize(
    ("loss", "same"),
    [
        ("mae", torch.nn.L1Loss()),
        ("huber", torch.nn.HuberLoss()),
        (torch.nn.MSELoss(), torch.nn.MSELoss()),
        (tv.nn.VARMALoss(2), tv.nn.VARMALoss(2)),
    ],
)
def test_other_losses_count_the_same_rows(loss, same):
    module = tv.lightning.LitSequenceModel(BLOCKS, loss=copy.deepcopy(loss), warmup=2)
    x, y = torch.randn(2, 2, 9, 2)
    y[0, 8] = torch.nan
    batch = next(iter(DataLoader(TensorDataset(x, y, torch.tensor([9, 5])), 2)))
    rows = [torch.cat([each[0, 2:8], each[1, 2:5]]) for each in (module(x), y)]
    close(module.training_step(batch), same(*rows), 1e-6)


def test_training_reaches_the_pce_dspi_maximum():
    package = package_of("pytorch_lightning")
    y = pce_growth("pce_dspi_tsay.csv")
    module = package.ours.LitVARMA(2, 3, 1, optimizer="lbfgs")
    package.trainer(max_steps=20, precision="64-true").fit(module, package.ours.SeriesDataModule(y))
    assert abs(module.model(y) - tv.fit(y, 3, 1).log_likelihood) < 0.001


SPAWNED = """
import pytorch_lightning as pl, torchvarma as tv
macro = tv.data.load_macro()[["realgdp", "realcons"]]
options = dict(accelerator="cpu", devices=2, strategy="ddp_notebook", max_steps=2, barebones=True)
module = tv.lightning.LitVARMA(2, 1)
pl.Trainer(**options).fit(module, tv.lightning.SeriesDataModule(macro, transform="logdiff"))
print(tv.analysis.Forecaster(module.model, macro).forecast(1).mean[0, 0].item())
assert all(key.startswith("model.") for key in module.state_dict())
module = tv.lightning.LitForecaster()
pl.Trainer(**options).fit(module, tv.lightning.SeriesDataModule(macro, context=4, horizon=2))
print(module.forecast(macro).mean[0, 0].item())
"""


@pytest.mark.slow
def test_what_spawned_processes_learn_of_the_data_reaches_their_parent():
    local = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", SPAWNED], env=os.environ | local, timeout=300
    )
    close([float(x) for x in printed.split()[-2:]], [13_083, 13_083], 0.02)


@pytest.mark.parametrize(
    ("module", "extra"), [("lightning.pytorch", "lightning"), ("adapters.sktime", "sktime")]
)
def test_a_missing_package_names_its_extra(module, extra, monkeypatch):
    for name in [extra, *(name for name in sys.modules if name.startswith(f"{extra}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"torchvarma.{module}", raising=False)
    with pytest.raises(ImportError, match=f"needs the extra `{extra}`"):
        importlib.import_module(f"torchvarma.{module}")
