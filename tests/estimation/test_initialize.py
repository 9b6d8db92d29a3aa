import re

import numpy as np
import pytest
import torch
from oracles import close, simulated

import torchvarma as tv


def log_levels():
    levels = np.log(tv.data.load_macro()[["realgdp", "realcons", "realinv"]])
    return (levels - levels.mean()) / levels.std()


def maximum(y):
    with pytest.warns(tv.StabilityWarning, match="boundary"):
        return tv.fit(y, 2).log_likelihood


@pytest.mark.parametrize(
    ("parametrization", "dtype"),
    [*((each, torch.float64) for each in ("pacf", "vq", "radial")), ("radial", torch.float32)],
)
def test_adam_ends_at_the_maximum_of_nearly_collinear_levels(parametrization, dtype):
    y = torch.tensor(log_levels().to_numpy(), dtype=dtype)
    model = tv.VARMA(3, 2, parametrization=parametrization, dtype=dtype)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    assert tv.initialize(model, y) is model
    for _ in range(1000):
        optimizer.zero_grad()
        (-model(y)).backward()
        optimizer.step()
    assert maximum(y) - model(y) < 0.2


def test_a_maximum_beyond_the_dtype_is_named():
    y = torch.tensor(log_levels().to_numpy(), dtype=torch.float32)
    with pytest.warns(tv.StabilityWarning, match=r"torch.float32.*lower.*radial") as caught:
        model = tv.initialize(tv.VARMA(3, 2), y)
    stated = float(re.search(r"is ([\d.]+) lower", str(caught[0].message))[1])
    close(maximum(y) - model(y.double()), stated, 0.02)


def test_the_unit_of_the_raw_lags_survives_saving_and_assignment(tmp_path):
    frame = log_levels()
    model = tv.initialize(tv.VARMA(3, 2, parametrization="radial").double(), frame)
    assert model.parametrizations.ar[0].raw_unit < 0.1
    model.save(tmp_path / "model")
    close(tv.load(tmp_path / "model")(frame[frame.columns[::-1]]), model(frame), 1e-12)
    model.ar = wanted = model.ar * 0.5
    close(model.ar, wanted, 1e-12)
    model.reset_parameters()
    assert model.parametrizations.ar[0].raw_unit == 1


def test_every_term_mask_and_batch_is_started_as_fit_would():
    y = simulated(2, 1, 1, 120, batch=(3,))[1].cumsum(1)
    torch.manual_seed(0)
    inputs = {"exog": torch.randn(120, 1).double(), "regressors": torch.randn(120, 2).double()}
    mask = torch.tensor([[[True, False], [True, True]]])
    shared = {"d": 1, "trend": 1, "seasonal_order": (1, 0, 0, 4)}
    lengths = torch.tensor([120, 100, 90])
    for batch in ((), (3,)):
        sizes = {"exog_dim": 1, "regressor_dim": 2, "batch_shape": batch, "dtype": torch.float64}
        model = tv.VARMA(2, 1, ar_mask=mask, **shared, **sizes)
        tv.initialize(model, y, lengths=lengths, **inputs)
        options = {"restrict_ar": mask, "pooled": not batch, "lengths": lengths}
        expected = tv.fit(y, 1, **options, **shared, **inputs).log_likelihood
        close(model(y, lengths=lengths, **inputs).sum_to_size(batch), expected, 1e-8)


def test_bad_input_is_named():
    y = torch.randn(4, 50, 2)
    with pytest.raises(ValueError, match="exog_dim=1, but exog has 0"):
        tv.initialize(tv.VAR(2, 1, exog_dim=1), y)
    with pytest.raises(ValueError, match=r"batch_shape=\(4,\)"):
        tv.initialize(tv.VAR(2, 1, batch_shape=(4,)), y[0])
    changed = tv.VAR(2, 1)
    torch.nn.utils.parametrize.register_parametrization(changed, "mean", torch.nn.Tanh())
    with pytest.raises(ValueError, match="parametrization of mean has been changed"):
        tv.initialize(changed, y)
