import json
import os
import runpy
import subprocess
import sys

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from oracles import ROOT, close, macro_growth, radius, simulated

import torchvarma as tv
from torchvarma.cli import main
from torchvarma.lightning import LitSequenceModel, LitVARMA, SeriesDataModule, StabilityMonitor

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
NETWORK = [
    {"type": "Linear", "in_features": 2, "out_features": 4},
    {"type": "StateSpaceBlock", "channels": 4, "dropout": 0.1},
    {"type": "VARMAFilter", "in_channels": 4, "out_channels": 2, "p": 1, "q": 1},
]


def train(module, data, ckpt_path=None, **options):
    trainer = pl.Trainer(
        **{"enable_checkpointing": False, "precision": "64-true"} | QUIET | options
    )
    trainer.fit(module, data, ckpt_path=ckpt_path)
    return trainer


@pytest.mark.parametrize(
    ("options", "steps"), [({"optimizer": "lbfgs"}, 8), ({"lr": 0.02, "decay_steps": 500}, 500)]
)
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_training_reaches_the_maximum(options, steps, unit):
    y = simulated(2, 1, 1, 300)[1] * unit
    module = LitVARMA(2, 1, 1, **options)
    train(module, SeriesDataModule(y), max_steps=steps)
    assert abs(module(y) - tv.fit(y, 1, 1).log_likelihood) < 0.001


def test_gaps_inputs_and_unequal_lengths():
    _, y = simulated(2, 1, 0, 60, batch=(3,))
    y[0, ::5, 1], x, lengths = torch.nan, torch.randn(3, 60, 1), [60, 20, 45]
    module = LitVARMA(2, 1, exog_dim=1, optimizer="lbfgs")
    train(module, SeriesDataModule(y, inputs=x, lengths=lengths), max_steps=4)
    expected = tv.fit(y, 1, exog=x, lengths=lengths, pooled=True).log_likelihood
    assert abs(module.model(y, exog=x, lengths=lengths).sum() - expected) < 0.001


def test_a_plain_loader_and_a_model_set_by_hand():
    _, y = simulated(2, 1, 0, 50, batch=(4,))
    fresh, preset = LitVARMA(2, 1, lr=1e-9), LitVARMA(2, 1, lr=1e-9)
    preset.model.ar = 0.1 * torch.eye(2)[None]
    for module in (fresh, preset):
        train(module, torch.utils.data.DataLoader(y, batch_size=4), max_steps=1)
    assert radius(fresh.model.ar) > 0.6
    close(radius(preset.model.ar), 0.1, 1e-6)


def test_windows_stay_in_their_split_and_scaling_sees_training_rows_alone():
    time = torch.arange(100.0, dtype=torch.float64)[:, None]
    data = SeriesDataModule(
        time,
        inputs=-time,
        window=16,
        stride=4,
        batch_size=5,
        validation=0.2,
        test=10,
        standardize=True,
    )
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    center, scale = data.scaling["y"]
    close(center, time[:70].mean(0)), close(scale, time[:70].std(0, correction=0))
    rows = [
        torch.cat([batch["y"] * scale + center for batch in loader]).round()[..., 0]
        for loader in loaders
    ]
    assert sorted(rows[0][:, 0].tolist()) == list(range(0, 55, 4)) and (rows[0].diff() == 1).all()
    assert rows[1].tolist() == [list(range(70, 90))] and rows[2].tolist() == [list(range(90, 100))]
    assert all(torch.equal(batch["x"], -batch["y"]) for batch in loaders[0])
    with pytest.raises(ValueError, match="too few for window=200"):
        SeriesDataModule(time, window=200).setup()


def test_next_step_prediction_cannot_see_its_target():
    module, y = LitSequenceModel([torch.nn.Linear(2, 2)], lr=0.05), torch.randn(64, 50, 2)
    trainer = train(module, SeriesDataModule(y), max_steps=100)
    assert 0.9 < trainer.callback_metrics["train_loss"] < 1.1


@pytest.mark.parametrize("stop", [4, 6])
@pytest.mark.parametrize("kind", ["varma", "lbfgs", "sequence"])
def test_a_resumed_run_equals_an_unbroken_one(kind, stop, tmp_path):
    _, y = simulated(2, 1, 1, 200)

    def run(steps, **options):
        torch.manual_seed(0)
        module = (
            LitSequenceModel(NETWORK, decay_steps=20)
            if kind == "sequence"
            else LitVARMA(2, 1, optimizer="adam" if kind == "varma" else kind)
        )
        windows = {} if kind == "lbfgs" else {"window": 20, "batch_size": 2}
        return module, train(
            module,
            SeriesDataModule(y, validation=40, standardize=True, **windows),
            max_steps=steps,
            **options,
        )

    saver = pl.callbacks.ModelCheckpoint(
        tmp_path, "{step}", every_n_train_steps=stop, save_top_k=-1
    )
    whole, _ = run(11, callbacks=[saver], enable_checkpointing=True)
    run(stop)[1].save_checkpoint(tmp_path / "stopped.ckpt")
    for name in (f"step={stop}.ckpt", "stopped.ckpt"):
        resumed, _ = run(11, ckpt_path=tmp_path / name)
        for key, value in whole.state_dict().items():
            assert torch.equal(resumed.state_dict()[key], value), (name, key)


def test_a_checkpoint_reloads_alone_in_its_own_dtype(tmp_path):
    y, expected = macro_growth().iloc[:, :2], {}
    stack = tv.nn.Stack(
        [torch.nn.Linear(2, 4), tv.nn.StateSpace(4, selective=True), torch.nn.Linear(4, 2)]
    )
    for name, module, precision in (
        ("LitVARMA", LitVARMA(np.int64(2), 1, 1), "64-true"),
        ("LitSequenceModel", LitSequenceModel(stack), "32-true"),
    ):
        train(module, SeriesDataModule(y), max_steps=2, precision=precision).save_checkpoint(
            tmp_path / name
        )
        output = module(torch.ones(1, 5, 2))
        expected[name] = [str(output.dtype), output.sum().item()]
    script = f"""
import json, torch, torchvarma as tv
modules = {{n: getattr(tv.lightning, n).load_from_checkpoint(n) for n in {list(expected)}}}
found = {{n: module(torch.ones(1, 5, 2)) for n, module in modules.items()}}
print(json.dumps({{n: [str(x.dtype), x.sum().item()] for n, x in found.items()}}))"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert json.loads(done.stdout) == expected


def test_the_monitor_logs_each_radius():
    module, monitor = LitSequenceModel(NETWORK), StabilityMonitor()
    logged = train(
        module, SeriesDataModule(torch.randn(30, 2)), max_steps=1, callbacks=[monitor]
    ).callback_metrics
    close(logged["radius/network.2.ar"], radius(module.network[2].ar), 1e-7)
    close(logged["radius/max"], module.network[1].state_space.poles().abs().max(), 1e-7)


@pytest.mark.slow
def test_two_processes_match_one(tmp_path):
    script = [sys.executable, str(ROOT / "tests" / "distributed_run.py"), str(tmp_path)]
    environment = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    for processes in ("1", "2"):
        subprocess.run([*script, processes], env=environment, check=True, timeout=300)
    alone, first, second = (torch.load(tmp_path / name) for name in ("1-0.pt", "2-0.pt", "2-1.pt"))
    assert len(alone) == 4
    for case, weights in alone.items():
        assert torch.equal(first[case], second[case])
        close(first[case], weights, 1e-6)


@pytest.mark.parametrize(
    "config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem
)
def test_every_config_trains(config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHVARMA_DATA", str(tmp_path))
    monkeypatch.setenv("TORCHVARMA_TRACEBACK", "1")
    monkeypatch.setattr(os, "environ", os.environ.copy())  # seed_everything writes there
    flags = [
        "--trainer.max_steps=2",
        f"--trainer.default_root_dir={tmp_path}",
        "--trainer.enable_progress_bar=false",
    ]
    if config.stem in ("silverbox", "boucwen"):
        np.savetxt("rows.csv", torch.randn(3000, 2), delimiter=",", header="u,y", comments="")
        flags += ["--data.data=rows.csv", "--data.rows=[0,3000]", "--data.validation=600"]
    if config.stem in ("etth1", "tourism"):  # another table, with other columns
        np.savetxt("rows.csv", torch.randn(2000, 2), delimiter=",", header="a,b", comments="")
        flags += ["--data.data=rows.csv", "--data.rows=null"]
    if config.stem == "autoencoder":
        runpy.run_path(ROOT / "examples" / "autoencoder.py")["write_film"]("film.csv", 24, 500)
        flags += ["--data.data=film.csv"]
    assert main(["train", "--config", str(config), *flags]) == 0
    assert torch.load(next(tmp_path.rglob("final.ckpt")), weights_only=True)["global_step"] == 2
