"""Cointegrated models, their fits, and Johansen's test."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from oracles import array, close, companion, dense_integrated, radius
from statsmodels.tsa.vector_ar.vecm import VECM, coint_johansen

import torchvarma as tv

LOADINGS, VECTORS = torch.tensor([[-0.4, 0.1, 0.2], [1, -2, 0.5]]).double()[..., None]


def log_macro():
    return np.log(tv.data.load_macro()[["realgdp", "realcons", "realinv"]])


def simulated_levels(ma):
    truth = tv.VARMA(3, 1, 1, cointegration_rank=1, dtype=torch.float64)
    truth.ar = (torch.eye(3) + LOADINGS @ VECTORS.T)[None]
    truth.ma = ma * torch.eye(3)[None]
    truth.mean = [0.1, 0.1, 0.2]
    return truth.sample(400) + 50


def moduli(ar):
    return np.sort(np.abs(np.linalg.eigvals(companion(array(ar.double())))))[::-1]


def drawn(dim, p, q, rank, scale=0.3, **options):
    model = tv.VARMA(dim, p, q, cointegration_rank=rank, dtype=torch.float64, **options)
    for parameter in model.parameters():
        parameter.data += scale * torch.randn_like(parameter)
    return model


@pytest.mark.parametrize("rank", range(4))
@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize("scale", [0.0, 0.3, 3.0, 100.0])
def test_any_raw_weights_give_exactly_the_unit_roots(scale, p, rank):
    for _ in range(5):
        model = drawn(3, p, 0, rank, scale)
        roots = np.linalg.eigvals(companion(array(model.ar)))
        roots = roots[np.argsort(np.abs(roots - 1))]
        close(roots[: 3 - rank].real, np.ones(3 - rank), 1e-7)
        assert (np.abs(roots[3 - rank :]) < 1).all()
        assert np.linalg.matrix_rank(array(model.ar.sum(0)) - np.eye(3), 1e-9) == rank


@pytest.mark.parametrize("gaps", [[], [(5, 0), (6, 2), (19, 1)]])
def test_the_likelihood_and_forecasts_are_the_dense_ones(gaps):
    model = drawn(3, 2, 1, 1)
    y = model.sample(20)
    for cell in gaps:
        y[cell] = torch.nan
    vectors = array(model.error_correction().cointegrating_vectors)
    projector = np.eye(3) - vectors @ np.linalg.pinv(vectors)
    first = array(model.ar[0]) - projector
    stable = np.stack([first, array(model.ar[1]) + first @ projector])
    later = torch.cat([y, torch.full((4, 3), torch.nan)])
    parts = (stable, model.ma, model.cov, projector[None], model.mean)
    value, mean, joint = dense_integrated(later, *parts)
    close(model.log_prob(y), value)
    close(model.forecast(y, 4).mean, mean[20:])
    close(model.forecast(y, 4).cov, np.einsum("titj->tij", joint)[20:])
    close(tv.nn.freeze(model).log_prob(y), value)
    names, weights = zip(*model.named_parameters(), strict=True)

    def of_weights(*raw):
        return torch.func.functional_call(model, dict(zip(names, raw, strict=True)), y)

    assert torch.autograd.gradcheck(of_weights, weights, fast_mode=True)


def test_lags_of_the_right_rank_can_be_assigned():
    source, model = drawn(3, 2, 0, 2), drawn(3, 2, 0, 2)
    model.ar = source.ar
    close(model.ar, source.ar, 1e-8)
    with pytest.raises(ValueError, match="does not have cointegration rank 2"):
        model.ar = 0.2 * torch.eye(3).expand(2, 3, 3)


def test_the_published_value():
    result = tv.fit(log_macro(), 2, cointegration_rank=1, method="conditional")
    assert result.log_likelihood == pytest.approx(1972.6571, abs=1e-4)
    assert result.num_parameters == 3 + 5 + 9 + 6


@pytest.mark.parametrize(("p", "rank"), [(1, 1), (2, 1), (3, 2), (4, 1)])
@pytest.mark.parametrize("terms", ["co", "n", "exog"])
def test_the_conditional_fit_is_statsmodels_vecm(terms, p, rank):
    y = log_macro()
    x = tv.data.load_macro()[["tbilrate"]].diff().fillna(0) if terms == "exog" else None
    deterministic = "n" if terms == "n" else "co"
    peer = VECM(
        y.to_numpy(), x, k_ar_diff=p - 1, coint_rank=rank, deterministic=deterministic
    ).fit()
    options = {"cointegration_rank": rank, "method": "conditional", "mean": terms != "n", "exog": x}
    if radius(peer.var_rep) > 1 + 1e-7:
        with pytest.warns((tv.StabilityWarning, tv.ConvergenceWarning)):
            assert moduli(tv.fit(y, p, **options).model.ar)[0] < 1 + 1e-7
        return
    result = tv.fit(y, p, **options)
    close(result.log_likelihood, peer.llf, 1e-8)
    close(result.model.log_prob(y, exog=x, method="conditional"), peer.llf, 1e-8)
    found = result.error_correction()
    close(found.loadings, peer.alpha, 1e-4)
    close(found.cointegrating_vectors, peer.beta, 1e-4)
    close(found.short_run, peer.gamma.reshape(3, p - 1, 3).swapaxes(0, 1), 1e-4)
    if terms == "co":
        close(found.intercept, peer.det_coef[:, 0], 1e-4)
        mean, lower, _ = peer.predict(8, alpha=0.05)
        close(result.forecast(8).mean, mean, 1e-5)
        close(result.forecast(8).interval()[0], lower, 1e-5)
        close(result.irf(6), peer.ma_rep(6), 1e-4)


def test_where_johansens_estimate_is_explosive_ours_is_not():
    y = np.log(tv.data.load_macro()[["cpi", "tbilrate"]]).to_numpy()
    assert radius(VECM(y, k_ar_diff=1, coint_rank=1, deterministic="co").fit().var_rep) > 1.02
    sizes = moduli(tv.fit(y, 2, cointegration_rank=1).model.ar)
    close(sizes[0], 1.0, 1e-7)
    assert sizes[1] < 1
    with pytest.warns((tv.StabilityWarning, tv.ConvergenceWarning)) as caught:
        limited = tv.fit(y, 2, cointegration_rank=1, method="conditional")
    assert any("lower cointegration_rank" in str(each.message) for each in caught)
    assert moduli(limited.model.ar)[0] < 1 + 1e-7


def test_rank_zero_is_a_var_of_differences():
    result, plain = tv.fit(log_macro(), 3, cointegration_rank=0), tv.fit(log_macro(), 2, d=1)
    close(result.log_likelihood, plain.log_likelihood, 1e-8)
    close(result.forecast(6).mean, plain.forecast(6).mean, 1e-6)
    close(result.stderr.short_run, plain.stderr.ar, 1e-4)
    assert tv.fit(log_macro(), 1, cointegration_rank=0).model.ar[0].allclose(torch.eye(3).double())


@pytest.mark.parametrize("gaps", [[], [(0, 1), (50, 0), (51, 0), (399, 2)]])
def test_a_varma_in_levels_is_recovered(gaps):
    y = simulated_levels(0.5)
    for cell in gaps:
        y[cell] = torch.nan
    result = tv.fit(y, 1, 1, cointegration_rank=1)
    close(result.model.log_prob(y), result.log_likelihood, 1e-8)
    found, errors = result.error_correction(), result.stderr
    assert ((found.loadings - LOADINGS).abs() < 3.5 * errors.loadings).all()
    misses = (found.cointegrating_vectors - VECTORS).abs()[1:]
    assert (misses < 3.5 * errors.cointegrating_vectors[1:]).all() and misses.max() < 0.05
    bands = result.irf_bands(5, draws=50, seed=0)
    assert (bands.lower <= bands.upper).all()
    assert result.standard_errors("sandwich").loadings.isfinite().all()
    assert result.test_whiteness().pvalue > 0.001


def test_units_order_batches_and_saving_change_nothing(tmp_path):
    y = torch.tensor(log_macro().to_numpy())
    result = tv.fit(y, 2, cointegration_rank=2)
    other = y.flip(1) * torch.tensor([1e3, 1, 1e-3]) + 7
    batch = tv.fit(torch.stack([y, other]), 2, cointegration_rank=2)
    close(batch.log_likelihood, result.log_likelihood.expand(2), 1e-7)
    assert batch.error_correction().loadings.shape == (2, 3, 2)
    result.model.save(tmp_path / "model.pt")
    close(tv.load(tmp_path / "model.pt").forecast(y, 4).mean, result.forecast(4).mean, 1e-13)


def test_adam_climbs_to_the_maximum():
    y = simulated_levels(0.0)
    module = tv.lightning.LitVARMA(3, 2, cointegration_rank=1, decay_steps=150)
    monitor = tv.lightning.StabilityMonitor()
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(
        max_steps=150, precision="64-true", accelerator="cpu", callbacks=monitor, **options
    )
    trainer.fit(module, tv.lightning.SeriesDataModule(y))
    best = tv.fit(y, 2, cointegration_rank=1).log_likelihood
    assert best - 0.01 < module.model.log_prob(y) < best + 1e-6
    assert monitor.radii["model.ar"] < 1


@pytest.mark.parametrize("mean", [True, False])
def test_the_trace_test_is_statsmodels(mean):
    y = np.log(tv.data.load_macro())
    peer = coint_johansen(y.to_numpy(), 0 if mean else -1, 1)
    found = tv.analysis.johansen_test(y, 2, mean=mean)
    close(found.statistic, peer.trace_stat, 1e-6)
    assert found.rank == np.cumprod(peer.trace_stat > peer.trace_stat_crit_vals[:, 1]).sum()
    assert list(found.to_frame().columns) == ["statistic", "pvalue", "eigenvalue"]


@pytest.mark.parametrize("mean", [True, False])
def test_p_values_agree_with_mackinnons_tables(mean):
    from statsmodels.tsa.coint_tables import c_sjt

    from torchvarma.analysis._johansen import _pvalue

    critical = torch.tensor(np.array([c_sjt(n, 0 if mean else -1) for n in range(12, 0, -1)]))
    sizes = _pvalue(critical.T, mean) / torch.tensor([[0.1], [0.05], [0.01]])
    assert (sizes - 1).abs().max() < 0.15


def test_the_trace_test_finds_the_rank_in_a_batch_with_gaps():
    model = tv.VAR(3, 1, cointegration_rank=2, dtype=torch.float64)
    model.mean = [0.0, 0.0, 0.3]
    y = model.sample(300, (200,))
    y[:, 100, 0] = torch.nan
    assert 0.9 < (tv.analysis.johansen_test(y, 1).rank == 2).double().mean() < 0.99


def test_bad_input_to_the_trace_test():
    with pytest.raises(ValueError, match="too few complete rows"):
        tv.analysis.johansen_test(torch.randn(9, 3), 2)
    with pytest.raises(ValueError, match="determine it exactly"):
        tv.analysis.johansen_test(torch.randn(50, 1).cumsum(0).expand(50, 2), 2)
