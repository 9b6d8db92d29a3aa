"""What users may have stored, and how to run it.

`python tests/stored_cases.py NAME` writes tests/stored/NAME for a new format version. Folders
that exist are never rewritten: every later release must open them.
"""

import lzma
import pickle
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytorch_lightning as pl
import torch
from torch import nn

import torchvarma as tv
from torchvarma.lightning import LitForecaster, LitSequenceModel, LitVARMA, SeriesDataModule
from torchvarma.parametrizations import PACF, VQ, Radial, invertible, stable

STORED = Path(__file__).parent / "stored"
X = torch.sin(torch.arange(2 * 40 * 4.0) ** 2 % 97).reshape(2, 40, 4)
MASK = torch.arange(16).reshape(4, 4) % 3 > 0

STATIC = {"kind": ["a", "b"], "size": [1.0, 3.0]}

MAPS = {
    "symmetric": PACF,
    "cholesky": lambda: PACF("cholesky"),
    "free": VQ,
    "cayley": lambda: VQ("cayley"),
}
LAYERS = {
    "stable": lambda: stable(nn.Linear(4, 4)),
    "invertible": lambda: invertible(nn.Linear(4, 2), method="pacf", max_radius=0.9),
    "masked": lambda: stable(nn.Linear(4, 4), mask=MASK),
    "VARMA": lambda: tv.VARMA(4, 1, 1, parametrization="vq", chart="cayley"),
    "VARMAFilter": lambda: tv.nn.VARMAFilter(4, 2, 2, 1),
    "StateSpace": lambda: tv.nn.StateSpace(4, head_dim=2),
    "selective": lambda: tv.nn.StateSpace(4, head_dim=2, selective=True),
    "StateSpaceBlock": lambda: tv.nn.StateSpaceBlock(4),
    "VARMAHead": lambda: tv.nn.VARMAHead(4, 4, 1, 1),
}
OURS = (tv.VARMA, tv.nn.VARMAFilter, tv.nn.StateSpace, tv.nn.StateSpaceBlock, tv.nn.VARMAHead)


INTEGRATED = {
    "seasonal": {"p": 1, "q": 1, "d": 1, "seasonal_order": (1, 0, 1, 4), "starts": 1},
    "regression": {"p": 1, "d": 1, "seasonal": (4, 10.5)},
    "cointegrated": {"p": 2, "cointegration_rank": 1},
}


def integrated_fit(name):
    table = tv.data.load_macro()
    regressors = table[["tbilrate"]] if name == "regression" else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.StabilityWarning)
        y = table[["realgdp", "realcons"]]
        return tv.fit(y, regressors=regressors, transform="log", **INTEGRATED[name])


def integrated_forecast(model):
    table = tv.data.load_macro()
    past, future = (table, torch.ones(3, 1)) if model.regressor_dim else (None, None)
    forecaster = tv.analysis.Forecaster(model, table, regressors=past)
    return forecaster.forecast(3, regressors=future).interval()[1]


def network_forecast(module):
    return module.forecast(tv.data.load_macro()[["unemp", "tbilrate"]]).interval()[1]


def write_second_model_format(folder):
    """What came with model file 2; older folders lack these files. Returns their outputs."""
    expected = {}
    for name in INTEGRATED:
        model = integrated_fit(name).model
        model.save(folder / f"{name}.model.pt")
        expected[name] = integrated_forecast(model)
    module = LitForecaster({"channels": 4})
    data = SeriesDataModule("macro", columns=["unemp", "tbilrate"], context=12, horizon=4)
    trainer = pl.Trainer(max_steps=3, logger=False, enable_checkpointing=False)
    trainer.fit(module, data)
    trainer.save_checkpoint(folder / "LitForecaster.ckpt")
    return expected | {"LitForecaster": network_forecast(module)}


def write_third_model_format(folder):
    """What came with model file 3: the radial map, and a unit for the raw lags."""
    y = torch.tensor(tv.data.load_macro()[["realgdp", "realcons"]].to_numpy()).log()
    model = tv.initialize(tv.VARMA(2, 2, parametrization="radial", dtype=torch.float64), y)
    model.save(folder / "radial.model.pt")
    raw = torch.randn(4, 3, 2, 2) * torch.tensor([0.2, 0.6, 3, 1e5]).reshape(4, 1, 1, 1)
    maps = [(x, Radial(0.9)(x)) for x in (raw, raw.double())]
    layer = tv.nn.StateSpace(4, selective=True)
    timed = (layer.state_dict(), layer(X, dt=(3 * X[..., 0]).exp())[0].detach())
    return {"radial": (y, model(y).detach()), "radial maps": maps, "timed": timed}


def write_latent(folder):
    """What came with latent factors, running moments and static attributes."""
    folder.mkdir()
    model = tv.initialize(tv.FactorVARMA(4, 1, 1, 1, noise_lags=1), X)
    model.save(folder / "FactorVARMA.model.pt")
    module = LitForecaster({"channels": 4}, factors=1, momentum=0.1)
    trainer = pl.Trainer(max_steps=3, logger=False, enable_checkpointing=False)
    trainer.fit(module, SeriesDataModule(X, static=STATIC, context=12, horizon=4))
    trainer.save_checkpoint(folder / "LitForecaster.ckpt")
    upper = module.forecast(X, static=STATIC).interval()[1]
    torch.save({"FactorVARMA": output(model), "LitForecaster": upper}, folder / "expected.pt")


def build(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.StabilityWarning)
        return LAYERS[name]()


def output(module):
    if isinstance(module, tv.nn.VARMAHead):
        return module(X[:, 0]).log_prob(X).detach()
    found = module(X)
    return (found[0] if isinstance(found, tuple) else found).detach()


def model_forecast(model):
    table = tv.data.load_macro()
    future = table[["tbilrate"]][-3:].to_numpy()
    return tv.analysis.Forecaster(model, table, exog=table).forecast(3, exog=future).interval()[1]


def objects_to_pickle():
    """One of each kind that names a private class. Run with the lowest pandas, to open in all."""
    torch.manual_seed(0)
    table = tv.data.load_macro()[-60:]
    y, x = table[["realgdp", "unemp"]], table[["tbilrate"]]
    modules = {name: build(name) for name in LAYERS if isinstance(build(name), OURS)}
    modules["masked VAR"] = tv.VAR(4, 1, mean=False, ar_mask=MASK[None])
    modules["Stack"] = tv.nn.Stack([tv.nn.StateSpaceBlock(4, selective=True), nn.Linear(4, 2)])
    modules["LitVARMA"] = LitVARMA(4, 1)
    modules["LitSequenceModel"] = LitSequenceModel([{"type": "StateSpace", "channels": 4}])
    for parameter in nn.ModuleList(modules.values()).parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    options = {"transform": "diff", "trend": 1, "seasonal": 4, "restrict_ar": MASK[:2, :2]}
    result = tv.fit(y, 1, exog=x, **options)
    result.summary()
    days = pd.bdate_range("2021-01-15", periods=62).delete([1, 30])
    data = SeriesDataModule(y, standardize=True)
    data.setup()
    return modules | {
        "FitResult": result,
        "FitResult of trading days": tv.fit(y.set_axis(days), 1, **options),
        "FitResult of a batch": tv.fit(X[..., :2], 0, 1),
        "Forecaster": tv.analysis.Forecaster(result.model, y[:50], exog=x[:50]),
        "OrderSelection": tv.select_order(y.diff()[1:], 1),
        "Posterior": tv.sample_posterior(y.diff()[1:], 1, sampler="metropolis", draws=20, seed=0),
        "Backtest": result.backtest(start=57, refit=False),
        "LinearEstimate": tv.estimation.least_squares(y, 1),
        "System": tv.nn.System(*(x.detach() for x in modules["VARMAFilter"].system())),
        "Penalty": tv.estimation.Penalty.minnesota(),
        "SeriesDataModule": data,
        "FitResult with seasons": integrated_fit("seasonal"),
        "FitResult with cointegration": integrated_fit("cointegrated"),
        "AutoFitResult": tv.auto_fit({"long": y.realgdp, "short": y.unemp[:30]}, period=4),
        "JohansenTest": tv.analysis.johansen_test(y, 2),
    }


def pickled_output(value):
    if isinstance(value, nn.Module):
        return output(value)
    if isinstance(value, tv.estimation.OrderSelection):
        return pickled_output(value.best)
    if isinstance(value, tv.estimation.AutoFitResult):
        return value.forecast(3).mean[1] + pickled_output(value["long"])[:3, None]
    if isinstance(value, tv.analysis.Forecaster):
        future = torch.ones(3, 1) if value.model.exog_dim else None
        parts = [value.forecast(3, exog=future).mean, value.residuals()]
        if isinstance(value, tv.FitResult):
            value.summary()
            parts += [value.aic, value.stderr.cov, value.standard_errors("sandwich").mean]
        return torch.cat([part.flatten() for part in parts])
    if isinstance(value, tv.estimation.Posterior):
        return value.forecast(2).mean + value.extrinsic_mean().mean.detach()
    if isinstance(value, SeriesDataModule):
        return next(iter(value.train_dataloader()))["y"]
    if isinstance(value, tv.estimation.Penalty):
        return torch.tensor(value.cross)
    if isinstance(value, tv.analysis.JohansenTest):
        return torch.tensor(value.to_frame().to_numpy())
    return value.rmse if isinstance(value, tv.analysis.Backtest) else value[0]


def write_pickles(folder):
    objects = objects_to_pickle()
    stored = {name: pickle.dumps(value) for name, value in objects.items()}
    expected = {name: pickled_output(value) for name, value in objects.items()}
    (folder / "objects.pickle.xz").write_bytes(lzma.compress(pickle.dumps((stored, expected))))


def write(folder):
    folder.mkdir()
    torch.manual_seed(0)
    table, expected = tv.data.load_macro(), {}
    options = {"transform": "logdiff", "trend": 1, "seasonal": 4, "restrict_ma": MASK[:2, :2]}
    fitted = tv.fit(table[["realgdp", "realcons"]], 1, 1, exog=table[["tbilrate"]], **options).model
    fitted.save(folder / "model.pt")
    torch.save(fitted, folder / "model.pickle")
    expected["model"] = model_forecast(fitted)

    raw = torch.randn(4, 3, 2, 2) * torch.tensor([0.5, 3, 300, 1e5]).reshape(4, 1, 1, 1)
    expected["maps"] = {
        name: [(x, make()(x)) for x in (raw, raw.double())] for name, make in MAPS.items()
    }
    layers = {name: build(name) for name in LAYERS}
    for parameter in nn.ModuleList(layers.values()).parameters():
        parameter.data += 0.4 * torch.randn_like(parameter)
    torch.save(
        {name: layer.state_dict() for name, layer in layers.items()}, folder / "state_dicts.pt"
    )
    expected |= {name: output(layer) for name, layer in layers.items()}

    network = [
        {"type": "StateSpaceBlock", "channels": 4},
        {"type": "Linear", "in_features": 4, "out_features": 4},
    ]
    for module in (LitVARMA(4, 1, 1), LitSequenceModel(network)):
        trainer = pl.Trainer(
            max_steps=3, precision="64-true", logger=False, enable_checkpointing=False
        )
        trainer.fit(module, SeriesDataModule(X, standardize=True))
        trainer.save_checkpoint(folder / f"{type(module).__name__}.ckpt")
        expected[type(module).__name__] = output(module)
    expected |= write_second_model_format(folder) | write_third_model_format(folder)
    torch.save(expected, folder / "expected.pt")
    write_pickles(folder)
    write_latent(folder / "latent")


if __name__ == "__main__":
    write(STORED / sys.argv[1])
