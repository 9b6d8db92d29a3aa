"""Every kind of public result that can be pickled, and the numbers that show it to be whole.

`python tests/stored_results.py NAME` writes tests/stored/NAME/results.pickle.xz. Run it with the
lowest pandas, so that the file opens in all.
"""

import dataclasses
import lzma
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import torch
from stored_cases import MASK, STORED, X, output

import torchvarma as tv

QUANTILES = torch.tensor([0, 0.1, 1]).expand(*X.shape, 3)


def fits():
    table = tv.data.load_macro()[-70:]
    y, x, z = table[["realgdp", "unemp"]], table[["tbilrate"]], table[["cpi"]]
    gappy = y.copy()
    gappy.iloc[[9, 40], 1] = np.nan
    hours = pd.date_range("2024-03-30", periods=70, freq="h", tz="Europe/Berlin")
    equal_diagonal = tv.LinearRestriction(np.array([[1.0], [0], [0], [1]]), [0, 0.01, 0, 0])
    failing = torch.cat([X[..., :2], X[:1, :, :2] * 0])
    return {
        "gaps in levels": tv.fit(gappy, 1, d=1, exog=x, regressors=z, trend=1),
        "seasonal": tv.fit(y, 1, 1, d=1, seasonal_order=(1, 0, 0, 4), restrict_ma=MASK[:2, :2]),
        "cointegrated": tv.fit(y, 2, cointegration_rank=1, exog=x, method="conditional"),
        "penalised": tv.fit(y, 2, transform="diff", penalty="auto", covariance="diagonal"),
        "restricted": tv.fit(y.diff()[1:], 1, restrict_ar=equal_diagonal, parametrization="vq"),
        "pooled": tv.fit([y[:30], y[30:]], 1, transform="diff", pooled=True, max_radius=0.9),
        "a failed member": tv.fit(failing, 1, mean=False),
        "zoned": tv.fit(y.set_axis(hours), 1, transform="logdiff", seasonal=(3, 24.5)),
        "periods": tv.fit(y.to_period("Q"), 1, transform="diff", method="whittle"),
        "updated": tv.fit(y[:60], 1, transform="diff").update(y[60:]),
    }


def results():
    """By name. Those that are not results are public objects that `stored_cases` lacks."""
    torch.manual_seed(0)
    table = tv.data.load_macro()[-70:]
    y, x = table[["realgdp", "unemp"]], table[["tbilrate"]]
    fitted = tv.fit(y, 1, transform="logdiff")
    fitted.summary(kind="sandwich")
    integrated = tv.fit(y, 2, cointegration_rank=1)
    sampling = {"sampler": "metropolis", "draws": 10, "warmup": 50, "seed": 0}
    posterior = tv.sample_posterior(y, 1, transform="logdiff", seasonal=4, exog=x, **sampling)
    long = y.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    auto = tv.auto_fit(pd.concat([long, long[:1].assign(unique_id="short")]), transform="log")
    loss = tv.nn.VARMALoss(4, 1, 1)
    modules = {
        "VARMALoss": loss,
        "BlockForecaster": tv.nn.BlockForecaster(4, 40, 3, channels=4).eval(),
        "LitForecaster": tv.lightning.LitForecaster({"channels": 4}, 4, 40, 3).eval(),
        "integrated VARMA": tv.VARMA(4, 1, 1, d=1, seasonal_order=(1, 0, 1, 3), trend=1),
        "cointegrated VARMA": tv.VARMA(4, 2, cointegration_rank=2),
        "stable RNN": tv.parametrizations.stable(torch.nn.RNN(4, 3)),
        "invertible Conv1d": tv.parametrizations.invertible(torch.nn.Conv1d(40, 40, 1, groups=20)),
    }
    for parameter in torch.nn.ModuleList(modules.values()).parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    from torchvarma.adapters.sktime import __all__ as adapters

    adapter = getattr(sys.modules["torchvarma.adapters.sktime"], adapters[0])()
    return (
        {f"FitResult, {name}": fit for name, fit in fits().items()}
        | modules
        | {
            "frozen VARMA": tv.nn.freeze(modules["cointegrated VARMA"]),
            "FitResult": fitted,
            "Forecaster": tv.analysis.Forecaster(fitted.model, y[:50]),
            "OrderSelection of a batch": tv.select_order(X[..., :2], 1),
            "Posterior": posterior,
            "Posterior of a batch": tv.sample_posterior(
                X[..., :2], 1, restrict_ar=MASK[:2, :2], **sampling
            ),
            "AutoFitResult": auto,
            "AutoFitResult of a table": tv.auto_fit(y, period=4),
            "Forecast": integrated.forecast(3),
            "Forecast after a log": fitted.forecast(3),
            "Forecast of each row": fitted.smooth(),
            "Forecast of a posterior": posterior.forecast(2, exog=np.ones((2, 1))),
            "Forecast of a panel": auto.forecast(2),
            "Backtest": fitted.backtest(2, start=66),
            "Bands": fitted.irf_bands(2, draws=10, seed=0),
            "ChiSquareTest": fitted.test_whiteness(),
            "CoefficientSet": integrated.stderr,
            "ErrorCorrection": integrated.error_correction(),
            "Polynomials": tv.nn.freeze(integrated.model).polynomials(),
            "Summary": fitted.summary(),
            "JohansenTest": tv.analysis.johansen_test(y, 2),
            "LinearRestriction": tv.LinearRestriction(np.eye(4)[:, :2], np.ones(4)),
            "VARMAProcess": tv.nn.freeze(loss).distribution(X),
            "sktime forecaster": adapter.fit(y.diff()[1:].to_period("Q")),
        }
    )


def latent_results():
    """What came with latent factors, running moments, copulas and static attributes."""
    torch.manual_seed(0)
    table = tv.data.load_macro()[["realgdp", "realcons", "realdpi", "cpi"]][-70:]
    fitted = tv.fit_factors(table, 1, noise_lags=1, transform="logdiff")
    losses = {
        f"VARMALoss, momentum, factors={k}": tv.nn.VARMALoss(4, factors=k, momentum=0.1)
        for k in (None, 2)
    }
    for loss in losses.values():
        loss(X, X.flip(1))
        loss.eval()
    return losses | {
        "VARMALoss, factors": tv.nn.VARMALoss(4, factors=2),
        "FactorVARMA": fitted.model,
        "FactorFitResult": fitted,
        "FactorPosterior": fitted.factors,
        "Forecast of factors": fitted.forecast(3),
        "Forecast of each row, of factors": fitted.smooth(),
        "LatentProcess": tv.nn.freeze(fitted.model).distribution(3),
        "Copula": tv.fit_copula(QUANTILES, [0.1, 0.5, 0.9], X.relu()),
    }


def parts_of(value):
    """Tensors, frames and text, from the public methods and fields."""
    if isinstance(value, tv.estimation.Copula):
        paths = value.sample(QUANTILES[0, :3], 2, generator=torch.Generator().manual_seed(0))
        return [value.spread, value.persistence, value.model.ar, paths]
    if isinstance(value, tv.distributions.FactorPosterior):
        return [value.to_frame()]
    if isinstance(value, tv.nn.VARMALoss):
        return [value(X, X.flip(1))]
    if isinstance(value, tv.lightning.LitForecaster):
        return parts_of(value(X))
    if isinstance(value, torch.nn.Module):
        return [output(value)]
    if isinstance(value, torch.distributions.Distribution):
        return [value.mean, value.stddev]
    if isinstance(value, tv.estimation.OrderSelection):
        return [value.to_frame(), *parts_of(value.results[1, 0])]
    if isinstance(value, tv.estimation.AutoFitResult):
        forecast = value.forecast(2)
        return [value.orders, forecast.mean, str(value.messages), value["unemp"].log_likelihood]
    if isinstance(value, tv.analysis.Forecaster):
        model = value.model
        future = {"exog": model.exog_dim, "regressors": model.regressor_dim}
        ahead = value.forecast(3, **{key: np.ones((3, 1)) for key, has in future.items() if has})
        parts = [*parts_of(ahead), value.residuals()]
        if isinstance(value, tv.FitResult):
            parts += [value.bic, *value.stderr, value.penalty_strength, str(value.summary())]
        return parts
    if isinstance(value, tv.estimation.Posterior):
        exog = np.ones((2, 1)) if value.exog_coef.numel() else None
        parts = [value.ar, value.seasonal_coef, value.r_hat["cov"], value.stats["lp"]]
        return [*parts, value.extrinsic_mean().ar, *parts_of(value.forecast(2, exog=exog))]
    if isinstance(value, tv.Forecast):
        labels = str(value.to_frame().index.tolist())
        return [value.mean, value.cov, value.median, *value.interval(), labels]
    if isinstance(value, tv.analysis.Backtest):
        return [value.rmse, *parts_of(value.forecast)]
    if isinstance(value, tv.estimation.CoefficientSet):
        return [*value, value.loadings]
    if isinstance(value, tv.analysis.JohansenTest):
        return [value.to_frame(), value.rank]
    if isinstance(value, str):
        return [str(value), value._repr_html_()]
    if hasattr(value, "predict_interval"):
        return [value.predict_interval([1, 2])]
    return list(dataclasses.astuple(value) if dataclasses.is_dataclass(value) else value)


def plain_parts(value):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parts = [x.detach() if isinstance(x, torch.Tensor) else x for x in parts_of(value)]
    return [x if isinstance(x, str) else np.asarray(x, float).tolist() for x in parts]


def write(folder, build=results):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        objects = build()
    stored = {name: (pickle.dumps(value), plain_parts(value)) for name, value in objects.items()}
    (folder / "results.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))


if __name__ == "__main__":
    write(STORED / sys.argv[1])
    write(STORED / sys.argv[1] / "latent", latent_results)
