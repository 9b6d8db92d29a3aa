"""Nothing that was stored is lost, and nothing loaded runs code."""

import lzma
import pickle
import pickletools

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from oracles import close
from stored_cases import (
    INTEGRATED,
    LAYERS,
    MAPS,
    STATIC,
    STORED,
    X,
    build,
    integrated_forecast,
    model_forecast,
    network_forecast,
    output,
    pickled_output,
)
from stored_results import plain_parts
from torch.nn.utils import parametrize

import torchvarma as tv


@pytest.fixture(params=sorted(STORED.iterdir()), ids=lambda folder: folder.name)
def stored(request):
    return request.param, torch.load(request.param / "expected.pt", weights_only=True)


def test_a_saved_model_opens(stored):
    folder, expected = stored
    close(model_forecast(tv.load(folder / "model.pt")), expected["model"])
    close(
        model_forecast(torch.load(folder / "model.pickle", weights_only=False)), expected["model"]
    )


@pytest.mark.parametrize(
    "stored", sorted(STORED.iterdir())[2:], indirect=True, ids=lambda x: x.name
)
def test_integrated_models_and_a_trained_forecaster_open(stored):
    folder, expected = stored
    for name in INTEGRATED:
        close(integrated_forecast(tv.load(folder / f"{name}.model.pt")), expected[name], 1e-8)
    path = folder / "LitForecaster.ckpt"
    module = tv.lightning.LitForecaster.load_from_checkpoint(path, weights_only=True)
    close(network_forecast(module), expected["LitForecaster"], 1e-4)


def test_every_pickle_opens(stored):
    pickles, expected = pickle.loads(
        lzma.decompress((stored[0] / "objects.pickle.xz").read_bytes())
    )
    for name, content in pickles.items():
        value = pickle.loads(content)
        for each in (value, pickle.loads(pickle.dumps(value))):
            close(
                pickled_output(each),
                expected[name],
                1e-4 if isinstance(value, torch.nn.Module) else 1e-6,
            )


@pytest.mark.parametrize("folder", sorted(STORED.iterdir())[3:], ids=lambda x: x.name)
def test_radial_weights_and_time_steps_keep_their_meaning(folder):
    expected = torch.load(folder / "expected.pt", weights_only=True)
    y, value = expected["radial"]
    close(tv.load(folder / "radial.model.pt")(y), value, 1e-8)
    for raw, weight in expected["radial maps"]:
        close(tv.parametrizations.Radial(0.9)(raw), weight, 1e-6)
    state, outputs = expected["timed"]
    layer = tv.nn.StateSpace(4, selective=True)
    layer.load_state_dict(state)
    close(layer(X, dt=(3 * X[..., 0]).exp())[0], outputs, 1e-4)


def stored_results():
    for path in sorted(STORED.glob("**/results.pickle.xz")):
        for name, case in pickle.loads(lzma.decompress(path.read_bytes())).items():
            yield pytest.param(*case, id=f"{path.parent.name} {name}")


@pytest.mark.parametrize(("content", "expected"), stored_results())
def test_every_result_opens(content, expected):
    value = pickle.loads(content)
    is_float32 = isinstance(value, torch.nn.Module | torch.distributions.Distribution)
    for each in (value, pickle.loads(pickle.dumps(value))):
        for ours, theirs in zip(plain_parts(each), expected, strict=True):
            if isinstance(theirs, str):
                assert ours == theirs
            else:
                close(ours, theirs, 1e-4 if is_float32 else 1e-6)


@pytest.mark.parametrize("name", MAPS)
def test_raw_weights_keep_their_meaning_past_the_cap_too(stored, name):
    for raw, value in stored[1]["maps"][name]:
        close(MAPS[name]()(raw), value, 1e-6 if raw.dtype == torch.float32 else 1e-9)


@pytest.mark.parametrize("name", LAYERS)
def test_a_state_dict_opens(stored, name):
    layer = build(name)
    layer.load_state_dict(torch.load(stored[0] / "state_dicts.pt", weights_only=True)[name])
    close(output(layer), stored[1][name], 1e-4)


@pytest.mark.parametrize("name", ["LitVARMA", "LitSequenceModel"])
def test_a_checkpoint_opens_and_resumes(stored, name):
    path = stored[0] / f"{name}.ckpt"
    module = getattr(tv.lightning, name).load_from_checkpoint(path, weights_only=True)
    close(output(module), stored[1][name])
    trainer = pl.Trainer(accelerator="cpu", max_steps=4, precision="64-true", barebones=True)
    trainer.fit(module, tv.lightning.SeriesDataModule(X, standardize=True), ckpt_path=path)
    assert trainer.global_step == 4


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.pt"
    tv.VAR(2, 1).save(path)
    before = path.read_bytes()

    def fail(contents, file):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(KeyboardInterrupt):
        tv.VAR(3, 1).save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "change",
    [
        lambda model: parametrize.register_parametrization(model, "mean", torch.nn.Tanh()),
        lambda model: parametrize.register_parametrization(model, "mean", torch.nn.PReLU()),
        lambda model: parametrize.remove_parametrizations(model, "ar"),
        lambda model: parametrize.remove_parametrizations(model, "cov"),
        lambda model: setattr(model.parametrizations.ar[0].stable, "max_radius", 0.5),
        lambda model: setattr(model.parametrizations.ar[0], "stable", tv.parametrizations.VQ()),
        lambda model: model.register_buffer("extra", torch.zeros(1)),
        lambda model: model.parametrizations.mean.double(),
    ],
)
def test_a_model_that_would_not_come_back_is_not_saved(change, tmp_path):
    model = tv.VAR(2, 1)
    change(model)
    with pytest.raises(ValueError, match="cannot be saved.*state_dict"):
        model.save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match="cannot be saved"):
        tv.nn.freeze(tv.VAR(2, 1)).save(tmp_path / "model.pt")
    assert not list(tmp_path.iterdir())


def test_metadata_that_would_not_load_is_not_saved(tmp_path):
    model = tv.VAR(2, 1)
    model.metadata["where"] = tmp_path
    with pytest.raises(ValueError, match=r"metadata\['where'\] is a \w*Path"):
        model.save(tmp_path / "model.pt")


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_files_that_are_not_whole_models(tmp_path):
    path = tmp_path / "model.pt"
    tv.VAR(20, 4).save(path)
    whole, contents = path.read_bytes(), torch.load(path)
    middle = len(whole) // 2
    for damaged in (
        b"",
        b"a,b\n1,2\n",
        whole[:middle],
        whole[:middle] + b"\x55" + whole[middle + 1 :],
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged, or not a torchvarma model"):
            tv.load(path)
    cases = [
        (contents["state"], "not a torchvarma model"),
        (contents | {"version": 99}, "version 99.*upgrade"),
        (contents | {"state": {}}, "does not hold a whole model"),
        (contents | {"metadata": Payload(tmp_path / "ran")}, "not a torchvarma model"),
    ]
    for foreign, message in cases:
        torch.save(foreign, path)
        with pytest.raises(ValueError, match=message):
            tv.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_first_format_layer_keeps_its_form_and_its_optimiser():
    stored = torch.load(STORED / "v1" / "state_dicts.pt", weights_only=True)["selective"]
    expected = torch.load(STORED / "v1" / "expected.pt", weights_only=True)["selective"]
    old = [torch.nn.Parameter(each.clone()) for each in stored.values()]
    for parameter in old:
        parameter.grad = torch.ones_like(parameter)
    old_optimizer = torch.optim.Adam(old)
    old_optimizer.step()

    layer, again = (tv.nn.StateSpace(4, selective=True) for _ in range(2))
    optimizer = torch.optim.Adam(layer.parameters())
    layer.load_state_dict(stored)
    optimizer.load_state_dict(old_optimizer.state_dict())
    again.load_state_dict(layer.state_dict())
    close(output(again), expected, 1e-4)
    layer(X)[0].sum().backward()
    optimizer.step()
    assert not torch.equal(layer.rotation, again.rotation)
    with pytest.raises(RuntimeError, match="size mismatch"):
        tv.nn.StateSpace(4, head_dim=4, selective=True).load_state_dict(stored)


def test_results_pickle_as_versioned_plain_data():
    y = torch.randn(60, 2).double().cumsum(0)
    frame = tv.data.load_macro()[["realgdp", "realcons"]]
    fit = tv.fit(frame, 1, d=1, transform="log", penalty=1.0, regressors=np.arange(203.0) % 5)
    fit.summary()
    auto = tv.auto_fit(frame)
    posterior = tv.sample_posterior(y, 1, d=1, draws=200, seed=0)
    for result in (fit, auto, posterior, auto.forecast(2), posterior.forecast(2)):
        stream = pickle.dumps(result, 2)
        named = {arg for op, arg, _ in pickletools.genops(stream) if op.name == "GLOBAL"}
        packages = {
            name.split()[0].split(".")[1] for name in named if name.startswith("torchvarma")
        }
        assert packages <= {"_plain", "_portable", "models", "parametrizations"}
    close(pickle.loads(pickle.dumps(fit)).stderr.ar, fit.stderr.ar, 1e-12)

    rebuild, arguments, state = auto.__reduce_ex__(4)
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        rebuild(*arguments).__setstate__(state | {"version": 99})


def test_a_factor_model_and_a_checkpoint_with_static_attributes_open():
    folder = STORED / "v4" / "latent"
    expected = torch.load(folder / "expected.pt")
    close(output(tv.load(folder / "FactorVARMA.model.pt")), expected["FactorVARMA"], 1e-4)
    module = tv.lightning.LitForecaster.load_from_checkpoint(folder / "LitForecaster.ckpt")
    close(module.forecast(X, static=STATIC).interval()[1], expected["LitForecaster"], 1e-4)
