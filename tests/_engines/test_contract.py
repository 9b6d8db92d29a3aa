"""Every engine, on every kind of system that it takes, against the dense Gaussian density."""

import math
from dataclasses import replace

import pytest
import torch
from oracles import close, random_model

from torchvarma import _engines
from torchvarma._engines import ENGINES, Columns, Extent, Observations, System, Task, compiled
from torchvarma._systems.integration import Difference, Differences

DIM, STEPS = 2, 16
ENGINE = {engine.name: engine for engine in ENGINES}
EYE = torch.eye(DIM, dtype=torch.float64)


def lag_matrix(lags, steps, periodic=False):
    """The matrix of I - sum_i lags[i] B^(i + 1), on stacked rows."""
    time = torch.eye(steps, dtype=torch.float64)
    shifts = [time.roll(i + 1, 0) for i in range(len(lags))]
    shifts = shifts if periodic else [shift.tril() for shift in shifts]
    terms = (torch.kron(shift, lag.contiguous()) for shift, lag in zip(shifts, lags, strict=True))
    return torch.kron(time, EYE) - sum(terms, torch.zeros(()))


def normal(x, cov):
    zero = torch.zeros_like(x)
    return torch.distributions.MultivariateNormal(zero, (cov + cov.T) / 2).log_prob(x)


def dense_covariance(system, steps, periodic=False):
    """After a long run from rest, or else on a circle."""
    total = steps if periodic else steps + 90
    response = torch.linalg.solve(
        lag_matrix(system.ar, total, periodic), lag_matrix(-system.ma, total, periodic)
    )[-steps * DIM :]
    return response @ torch.kron(torch.eye(total).double(), system.cov.contiguous()) @ response.T


def dense_log_likelihood(system, columns, y, method):
    """From the equation in `_engines.system`, with missing cells integrated out."""
    steps = len(y)
    gaps = y.isnan().flatten()
    x = y.nan_to_num(0)
    if system.center is not None:
        x = x - system.center
    if columns.level is not None:
        x = x - columns.level[:steps] @ system.level_weights.T
    differencing = torch.eye(steps * DIM).double()
    for lag, projector in system.differences.factors:
        lags = [*[EYE * 0] * (lag - 1), EYE if projector is None else projector]
        differencing = lag_matrix(lags, steps) @ differencing
    x = (differencing @ x.flatten()).view(steps, DIM) - system.mean
    given = system.differences.degree
    if columns.mean is not None:
        x = x - columns.mean[:steps] @ system.mean_weights.T
    if columns.drive is not None:
        pushes = columns.drive[:steps] @ system.drive_weights.T
        pushes = pushes * (torch.arange(steps) >= given)[:, None]
        x = x - torch.linalg.solve(lag_matrix(system.ar, steps), pushes.flatten()).view(steps, DIM)
    if method == "conditional":
        x = x if system.differences.projector() is not None else x[given:]
        rows = len(x) - len(system.ar)
        driven = (lag_matrix(system.ar, len(x)) @ x.flatten())[-rows * DIM :]
        errors = torch.linalg.solve(lag_matrix(-system.ma, rows), driven)
        return normal(errors.view(rows, DIM), system.cov).sum()
    x = x[given:].flatten()
    cov = dense_covariance(system, steps - given, periodic=method == "whittle")
    pulses = differencing[given * DIM :, gaps]
    weighed = torch.linalg.solve(cov, pulses)
    information = pulses.T @ weighed
    x = x - pulses @ torch.linalg.solve(information, weighed.T @ x)
    return normal(x, cov) - torch.logdet(information / (2 * math.pi)) / 2


FORMS = ("stationary", "columns", "differences", "projector")
CASES = [
    ("presample", "exact", 1, False),
    ("conditional", "conditional", 1, False),
    ("whittle", "whittle", 1, False),
    ("regression form", "exact", 0, False),
    ("regression form", "exact", 0, True),
    ("Kalman filter", "exact", 1, True),
    ("square root", "exact", 1, False),
    ("square root", "exact", 1, True),
]


def test_the_cases_cover_every_engine():
    assert {case[0] for case in CASES} == set(ENGINE)


def system_of(form, leaves, has_factor):
    ar, ma, root, mean, by_mean, by_level, by_drive, center, angle = leaves
    factor = root.tril()
    system = System(ar, ma, factor @ factor.T, mean, factor if has_factor else None)
    if form != "stationary":
        system = replace(
            system, mean_weights=by_mean, level_weights=by_level, drive_weights=by_drive
        )
    if form == "differences":
        system.differences = Differences.of(1, 1, 3)
    if form == "projector":
        trend = torch.stack([angle.cos(), angle.sin()])
        projector = trend.outer(trend)
        system.ar = torch.stack([ar[0], ar[1] @ (EYE - projector)])
        system.differences = Differences((Difference(1, projector),))
        system.center = center
    return system


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("name", "method", "q", "has_gaps"), CASES)
def test_value_and_gradient_are_those_of_the_dense_density(
    name, method, q, has_gaps, form, backend
):
    torch.manual_seed(0)
    engine = ENGINE[name]
    ar, ma, cov, mean = random_model(DIM, 2, q, ar_radius=0.5, ma_radius=0.5)
    others = [torch.randn(shape).double() for shape in ((DIM, 2), (DIM, 1), (DIM, 2), (DIM,), ())]
    leaves = [x.requires_grad_() for x in (ar, ma, torch.linalg.cholesky(cov), mean, *others)]
    system = system_of(form, leaves, has_factor=name == "square root")
    columns = Columns()
    if form != "stationary":
        columns = Columns(*(torch.randn(STEPS, width).double() for width in (2, 1, 2)))
    y = torch.randn(2, STEPS, DIM).double()
    lengths = [STEPS, STEPS if method == "whittle" else STEPS - 3]
    y[1, lengths[1] :] = 0
    if has_gaps:
        y[0, [5, 6, 6, 15], [0, 0, 1, 1]] = y[1, 9, 1] = torch.nan
    count = STEPS if method == "whittle" else torch.tensor(lengths)
    data = Observations(y, count, has_gaps, columns, Extent.on_host(y, count, has_gaps, 2))
    task = Task(method)
    is_in_levels = has_gaps and form in ("differences", "projector")
    applies = engine.applies(_engines.situation_of(system.form, data, task, system))
    assert applies == (name == "Kalman filter" or not is_in_levels)
    if not applies:
        return

    with _engines.using_backend(backend):
        if engine.has_kernel and backend == "auto":
            value = compiled.log_likelihood(system, system.form, data, task, engine)
        else:
            value = engine.evaluate(system, data, task).where_defined()
    expected = torch.stack(
        [dense_log_likelihood(system, columns, y[i, : lengths[i]], method) for i in range(2)]
    )
    close(value, expected, 1e-9)
    weights = torch.tensor([1.0, -0.7]).double()
    options = {"retain_graph": True, "allow_unused": True, "materialize_grads": True}
    ours, theirs = (torch.autograd.grad(x, leaves, weights, **options) for x in (value, expected))
    for own, dense in zip(ours, theirs, strict=True):
        close(own, dense, 1e-7)


@pytest.mark.parametrize(
    ("dim", "p", "q", "rows", "gaps", "name"),
    [
        (2, 2, 1, 200, 0, "presample"),
        (2, 2, 1, 200, 4, "Kalman filter"),
        (2, 2, 0, 200, 4, "Kalman filter"),
        (30, 2, 0, 500, 4, "regression form"),
        (4, 2, 0, 2000, 4000, "Kalman filter"),
        (40, 2, 0, 500, 0, "regression form"),
    ],
)
def test_the_choice_follows_the_sizes(dim, p, q, rows, gaps, name):
    data = Observations(torch.zeros(rows, dim), rows, gaps > 0, extent=Extent(rows, gaps))
    form = _engines.Form(dim, p, q, (), False, ())
    assert _engines.choose(_engines.situation_of(form, data, Task())).name == name


def test_a_wide_var_with_gaps_keeps_its_digits_and_its_explanations():
    from torchvarma import functional as F

    torch.manual_seed(0)
    ar = torch.eye(30).double()[None] * (1 - 1e-7)
    cov = torch.eye(30).double()
    y = F.simulate(ar, None, cov, 300)
    y[100:104, 3] = y[0, 7] = torch.nan
    filtered = F.log_likelihood(y, ar, cov[None] * 0, cov)  # an MA part rules the regression out
    close(F.log_likelihood(y, ar, None, cov), filtered, 1e-10)
    no_ma = ar[:0].clone().requires_grad_()
    assert torch.autograd.grad(F.log_likelihood(y, ar, no_ma, cov), no_ma)[0].shape == no_ma.shape
    with pytest.raises(ValueError, match="ar is not stable"):
        F.log_likelihood(y, ar * 1.01, None, cov)
    with pytest.raises(ValueError, match="not positive definite"):
        F.log_likelihood(y, ar, None, -cov)
    with pytest.raises(ValueError, match="mean holds NaN"):
        F.log_likelihood(y, ar, None, cov, mean=cov[0] * torch.nan)
