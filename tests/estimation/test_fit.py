import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import close, macro_growth, pce_growth, radius, simulated, west_german_file

import torchvarma as tv
from torchvarma import functional as F

CHARTS = [
    {},
    {"root": "symmetric"},
    {"parametrization": "vq"},
    {"parametrization": "radial"},
    {"parametrization": "vq", "chart": "cayley"},
]


def assert_stationary_point(result, y, **options):
    """The model's own likelihood, by autograd, is the reported one and is flat there."""
    value = result.model.log_prob(y, **options).sum()
    close(value, result.log_likelihood.sum())
    for gradient in torch.autograd.grad(value, list(result.model.parameters())):
        assert gradient.abs().max() < 0.05


@pytest.mark.parametrize("chart", CHARTS, ids=str)
@pytest.mark.parametrize(
    ("name", "best", "first_lag"),
    [
        ("pce_dspi_tsay.csv", -1122.655, [[0.427, 0.321], [0.549, 0.324]]),
        ("pce_dspi_fred2024.csv", -1185.370, [[0.519, 0.253], [0.488, 0.337]]),
    ],
)
def test_consumption_and_income(name, best, first_lag, chart):
    result = tv.fit(pce_growth(name), 3, 1, **chart)
    assert result.converged
    assert abs(result.log_likelihood - best) < 0.001
    close(result.model.ar[0], first_lag, 1e-3)


@pytest.mark.parametrize(
    ("columns", "options", "stata"),
    [
        (3, {"p": 1, "mean": False}, 587.8481),
        (3, {"p": 1, "mean": False, "covariance": "diagonal"}, 562.8168),
        (3, {"p": 1, "covariance": "diagonal"}, 593.5253),
        (2, {"p": 2, "mean": False}, 343.3150),
        (3, {"p": 1, "mean": False, "method": "conditional"}, 580.6168),
    ],
)
def test_stata_on_the_west_german_data(columns, options, stata):
    levels = tv.data.read_series(west_german_file()).loc[:"1978"].iloc[:, :columns]
    assert abs(tv.fit(levels, transform="logdiff", **options).log_likelihood - stata) < 2e-4


@pytest.mark.parametrize("chart", CHARTS, ids=str)
def test_every_chart_finds_the_same_maximum(chart):
    model, y = simulated(2, 2, 1, 400)
    result = tv.fit(y, 2, 1, **chart)
    assert result.log_likelihood > F.log_likelihood(y, *model[:3], mean=model[3])
    assert_stationary_point(result, y)
    close(result.log_likelihood, tv.fit(y.numpy(), 2, 1).log_likelihood, 1e-7)
    assert result.iterations < 100 or "chart" in chart


@pytest.mark.parametrize("method", ["exact", "conditional", "whittle"])
@pytest.mark.parametrize("order", [(0, 0), (2, 0), (0, 1), (1, 1)])
def test_methods_and_orders(order, method):
    _, y = simulated(2, *order, 300, seed=1)
    assert_stationary_point(tv.fit(y, *order, method=method), y, method=method)


@pytest.mark.parametrize("q", [0, 1])
def test_many_series(q):
    _, y = simulated(21, 1, q, 1500)
    assert_stationary_point(tv.fit(y, 1, q), y)


@pytest.mark.parametrize("unit", [[1e-6, 1e-6], [1e6, 1e6], [1e-8, 1e8]])
def test_units_do_not_matter(unit):
    (_, y), unit = simulated(2, 1, 1, 300), torch.tensor(unit, dtype=torch.float64)
    plain, scaled = tv.fit(y, 1, 1), tv.fit(y * unit, 1, 1)
    close(scaled.log_likelihood + 300 * unit.log().sum(), plain.log_likelihood)
    close(scaled.model.ma * unit / unit[:, None], plain.model.ma, 1e-7)
    close(scaled.stderr.ar * unit / unit[:, None], plain.stderr.ar, 1e-6)
    close(scaled.model(y * unit), scaled.log_likelihood)


def test_a_batch_gives_what_each_gives_alone_and_flags_the_bad():
    _, y = simulated(2, 1, 1, 150, batch=(2, 3))
    y[0, 1, :, 0], y[1, 0, 5, 1], y[1, 1, ::7, 0] = 3.0, torch.inf, torch.nan
    with pytest.warns(tv.ConvergenceWarning, match=r"2 of 6.*\(0, 1\): Column 0 of y is constant"):
        result = tv.fit(y, 1, 1)
    assert result.converged.tolist() == [[True, False, True], [False, True, True]]
    assert "inf" in result.messages[3]
    ahead = result.forecast(2).mean
    assert result.log_likelihood[0, 1].isnan() and ahead[0, 1].isnan().all()
    for index in [(0, 0), (1, 1), (1, 2)]:
        alone = tv.fit(y[index], 1, 1)
        assert alone.iterations == result.iterations[index]
        close(result.model.ar[index], alone.model.ar), close(ahead[index], alone.forecast(2).mean)
    assert "ar1" in result.summary((1, 2)) and "(1, 2)" in result.summary()
    assert result.test_whiteness().pvalue.isnan().sum() == 2


def test_gaps():
    _, y = simulated(2, 1, 1, 300)
    y[torch.arange(300) % 3 != 0, 1] = y[0] = y[-1] = torch.nan
    result = tv.fit(y, 1, 0)
    assert result.nobs == 298
    assert_stationary_point(result, y)


@pytest.mark.parametrize("d", [0, 1])
def test_series_that_share_no_row_are_named(d):
    _, y = simulated(3, 1, 0, 200, batch=(2,))
    y = y.cumsum(1) if d else y
    y[:, :100, 0] = torch.nan
    y[0, 120:, 2] = torch.nan
    y[1, 100:, 2] = torch.nan
    with pytest.warns(tv.InferenceWarning, match=r"1 of 2 .* 'y1' and 'y3' are never observed"):
        result = tv.fit(y, 1, 0, d=d, lengths=[200, 180])
    assert "never" not in result.messages[0] and "never" in result.messages[1]


@pytest.mark.parametrize("method", ["exact", "conditional"])
def test_panels(method):
    _, y = simulated(2, 1, 1, 120, batch=(4,))
    lengths = [120, 30, 3, 77]
    members = [series[:n] for series, n in zip(y, lengths, strict=True)]
    result = tv.fit(members, 1, 1, pooled=True, method=method)
    assert_stationary_point(result, y, lengths=lengths, method=method)
    close(result.log_likelihood, sum(result.model(x, method=method) for x in members))
    y[1, 30:] = torch.inf
    close(tv.fit(y, 1, 1, pooled=True, lengths=lengths, method=method).model.ar, result.model.ar)
    close(result.forecast(2).mean[1], result.model.forecast(members[1], 2).mean)
    close(
        tv.fit(members[::3], 1, method=method).model.ar[1],
        tv.fit(members[3], 1, method=method).model.ar,
    )


def test_inputs_trend_and_seasons_are_recovered():
    parts, _ = simulated(2, 1, 1, 1)
    truth = tv.VARMA.from_coefficients(
        *parts, exog_coef=torch.tensor([[1.0], [-2.0]]), trend=1, seasonal=4
    )
    truth.trend_coef, truth.seasonal_coef = torch.tensor([[0.01], [-0.02]]), torch.randn(2, 3)
    x = torch.randn(600, 1, dtype=torch.float64)
    y = truth.sample(600, exog=x)
    result = tv.fit(y, 1, 1, exog=x, trend=1, seasonal=4)
    assert_stationary_point(result, y, exog=x)
    for name, error in result.stderr._asdict().items():
        assert ((getattr(result.model, name) - getattr(truth, name)).abs() < 4 * error).all()
    shifted = tv.fit(y, 1, 1, exog=x + 1000, trend=1, seasonal=4)
    close(shifted.log_likelihood, result.log_likelihood)
    close(shifted.forecast(3, exog=x[:3] + 1000).mean, result.forecast(3, exog=x[:3]).mean, 1e-6)
    with pytest.raises(ValueError, match=r"exog.*\(\.\.\., 3, 1\)"):
        result.forecast(3, exog=x[:2])


@pytest.mark.parametrize("q", [0, 1])
def test_max_radius(q):
    _, y = simulated(2, 1, q, 300, ar_radius=0.95)
    with pytest.warns(tv.StabilityWarning, match="boundary"):
        result = tv.fit(y, 1, q, max_radius=0.7)
    assert 0.699 < radius(result.model.ar) < 0.7


def test_warnings():
    noise = torch.randn(200, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    with pytest.warns(tv.StabilityWarning, match="over-differenced"):
        assert tv.fit(noise.diff(), 0, 1).on_boundary
    with pytest.warns(tv.StabilityWarning, match="not be stationary"):
        tv.fit(1.05 ** torch.arange(200) + noise, 1)
    with pytest.warns(tv.ConvergenceWarning, match="did not converge") as caught:
        assert not tv.fit(simulated(2, 2, 1, 200)[1], 2, 1, max_iter=1).converged
    assert caught[0].filename == __file__


def test_long_work_shows_progress_in_a_terminal_alone(monkeypatch, capsys):
    monkeypatch.setattr("torchvarma._progress._DELAY", 0)
    _, y = simulated(2, 1, 1, 100)
    tv.fit(y, 1, 1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    tv.fit(y, 1, 1, progress=False)
    assert capsys.readouterr().err == ""
    tv.fit(y, 1, 1)
    assert "fit: " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: y.assign(flat=2.5), {}, "Column 'flat' of y is constant"),
        (lambda y: y.assign(twin=y.realgdp - 2 * y.realinv + 1), {}, "'twin' of y is collinear"),
        (lambda y: y.assign(gone=np.nan), {}, "'gone' of y is all missing"),
        (lambda y: y.assign(big=np.inf), {}, "'big' of y holds inf"),
        (lambda y: y.assign(note="x"), {}, "'note' of y is not numeric"),
        (
            lambda y: y.assign(late=y.realgdp.shift(1, fill_value=0)),
            {"method": "conditional"},
            "'late' of y is predicted exactly",
        ),
        (lambda y: y[:6], {}, "too few rows: 6"),
        (lambda y: y[::-1], {}, "dates of y must rise"),
        (lambda y: y, {"transform": "log"}, "'realgdp' is -0.1.* at row 1959-07"),
        (lambda y: y, {"exog": np.ones(202)}, "Column 0 of exog is constant"),
        (lambda y: y, {"exog": np.full(202, np.nan)}, "Column 0 of exog holds NaN"),
        (lambda y: y, {"exog": np.zeros(5)}, "exog.*must have shape"),
        (lambda y: y, {"q": -1}, "q must be an integer"),
        (lambda y: y, {"trend": "ct"}, "polynomial degree"),
        (lambda y: y, {"chart": "cayley"}, "belongs to"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        tv.fit(change(macro_growth()), 1, **options)


def test_containers_and_modes_agree():
    y = (10 * simulated(1, 1, 0, 80)[1]).round()
    frozen = y.numpy().copy()
    frozen.flags.writeable = False
    expected, state = tv.fit(y, 1).log_likelihood, torch.get_rng_state()
    for given in (
        y.float(),
        y.long(),
        y[:, 0].tolist(),
        frozen,
        pd.Series(frozen[:, 0], dtype="Int64"),
    ):
        close(tv.fit(given, 1).log_likelihood, expected)
    with torch.inference_mode():
        result = tv.fit(y, 1, trend=1)
        assert result.stderr.ar > 0
    assert torch.equal(state, torch.get_rng_state())
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_select_order():
    _, y = simulated(2, 1, 1, 800, seed=2)
    selection = tv.select_order(y, 2, 1)
    assert tuple(selection) == (1, 1)
    assert selection.to_frame().bic.idxmin() == (1, 1)
    close(selection.best.bic, -2 * tv.fit(y, 1, 1).log_likelihood + 13 * np.log(800))
    with pytest.warns(tv.InferenceWarning, match=r"99998 of 100001 orders were skipped.*\(3, 0\)"):
        assert max(tv.select_order(y[:20], 100_000).results) == (2, 0)
    assert tv.select_order(torch.stack([y, torch.randn_like(y)]), 1).p.tolist() == [1, 0]
