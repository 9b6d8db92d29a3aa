"""Every pair of options either works, and agrees with the model, or is refused with the reason."""

import inspect
import itertools

import numpy as np
import pytest
import torch
from oracles import ROOT, close

import torchvarma as tv
from torchvarma.cli._arguments import build_parser

ROWS = 90
_draw = torch.Generator().manual_seed(0)
_noise, EXOG, REGRESSORS = torch.randn(3, 2, ROWS, 2, generator=_draw, dtype=torch.float64)
EXOG, REGRESSORS = EXOG[..., :1], REGRESSORS[..., :1]
_walk = torch.randn(2, ROWS, 1, generator=_draw, dtype=torch.float64).cumsum(1)
Y = 30 + 0.5 * _walk * torch.tensor([1.0, 2.0]) + _noise + 0.5 * EXOG + REGRESSORS
MASK = torch.tensor([[True, False], [True, True]])

OPTIONS = {
    "q": {"q": 1},
    "d": {"d": 1},
    "seasonal ar": {"seasonal_order": (1, 0, 0, 4)},
    "seasonal d": {"seasonal_order": (0, 1, 0, 4)},
    "seasonal ma": {"seasonal_order": (0, 0, 1, 4)},
    "rank": {"cointegration_rank": 1},
    "no mean": {"mean": False},
    "exog": {"exog": EXOG},
    "regressors": {"regressors": REGRESSORS},
    "diagonal": {"covariance": "diagonal"},
    "vq": {"parametrization": "vq"},
    "radial": {"parametrization": "radial"},
    "ar mask": {"restrict_ar": MASK.expand(2, 2, 2)},
    "ar subspace": {"restrict_ar": tv.LinearRestriction(np.eye(8)[:, :7] + np.eye(8, k=-7)[:, :7])},
    "ma mask": {"q": 1, "restrict_ma": MASK[None]},
    "pooled": {"pooled": True},
    "lengths": {"lengths": torch.tensor([ROWS, ROWS - 11])},
    "gaps": {"gaps": True},
    "conditional": {"method": "conditional"},
    "whittle": {"method": "whittle"},
    "trend": {"trend": 1},
    "seasonal": {"seasonal": 3},
    "log": {"transform": "log"},
    "penalty": {"penalty": 5.0},
    "auto penalty": {"penalty": "auto"},
    "max_radius": {"max_radius": 0.9},
}

REFUSED = {
    ("d", "rank"): "a difference gives every series a unit root",
    ("seasonal d", "rank"): "a difference gives every series a unit root",
    ("seasonal ar", "rank"): "relations would be those of the filtered series",
    ("rank", "ar mask"): "itself a restriction on the sum of the lags",
    ("rank", "ar subspace"): "itself a restriction on the sum of the lags",
    ("lengths", "whittle"): "one set of Fourier frequencies",
    ("gaps", "conditional"): "needs every row's error",
    ("gaps", "whittle"): "Fourier transform",
}


def pairs(names):
    return [
        pytest.param(first, second, id=f"{first}, {second}")
        for first, second in itertools.combinations(names, 2)
        if not OPTIONS[first].keys() & OPTIONS[second].keys()
    ]


def arguments(first, second):
    options = OPTIONS[first] | OPTIONS[second]
    y = Y.clone()
    if options.pop("gaps", False):
        y[:, [20, 21, 50], [0, 0, 1]] = torch.nan
    return y, options


@pytest.mark.filterwarnings("ignore::torchvarma.StabilityWarning")
@pytest.mark.filterwarnings("ignore::torchvarma.ConvergenceWarning")
@pytest.mark.parametrize(("first", "second"), pairs(OPTIONS))
def test_a_fit_agrees_with_its_model_or_says_why_it_cannot_be(first, second):
    y, options = arguments(first, second)
    if (first, second) in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[first, second]):
            tv.fit(y, 2, **options)
        return
    result = tv.fit(y, 2, starts=1, **options)
    shared = {
        key: options[key] for key in ("exog", "regressors", "lengths", "method") if key in options
    }
    value = result.model.log_prob(y.log() if "transform" in options else y, **shared)
    assert result.log_likelihood.isfinite().all()
    close(value.sum() if "pooled" in options else value, result.log_likelihood, 1e-7)
    future = {key: options[key][:, :3] for key in ("exog", "regressors") if key in options}
    assert result.forecast(3, **future).mean.isfinite().all()


SAMPLED = ["q", "d", "seasonal ar", "seasonal d", "seasonal ma", "no mean", "exog", "regressors"]
SAMPLED += ["ar mask", "ma mask", "pooled", "lengths", "gaps", "trend", "seasonal", "log"]


@pytest.mark.parametrize(("first", "second"), pairs(SAMPLED))
def test_the_posteriors_likelihood_is_the_models(first, second):
    from torchvarma.estimation._bayes.density import Density
    from torchvarma.estimation._problem.reading import Sample
    from torchvarma.estimation._search.storing import blank_model, write_into

    y, options = arguments(first, second)
    inputs = {key: options.pop(key, None) for key in ("exog", "regressors")}
    lengths = options.pop("lengths", None)
    transform, pooled = options.pop("transform", None), options.pop("pooled", False)
    sample = Sample.read(y, inputs, lengths, transform, pooled)
    problem = sample.problem(sample.structure(2, options.pop("q", 0), **options))
    density = Density(problem, "free", 1.0)
    models = np.arange(len(problem))
    theta = 0.1 * np.random.default_rng(0).normal(
        size=(len(models), problem.structure.parameter_count)
    )
    none = np.zeros((len(models), 0), bool)
    value, gradient = density(models, theta, none)

    model = blank_model(problem.structure, y.device, batch_shape=sample.batch, dtype=y.dtype)
    write_into(model, problem, density.coefficients(theta, none))
    expected = model.log_prob(y.log() if transform else y, lengths=lengths, **inputs)
    expected = (expected.sum() if pooled else expected) + (problem.cells * problem.scale.log()).sum(
        1
    )
    log_prior = tv._engines.run_on_arrays(density._prior, [theta[:, None]])[:, -1]
    close(value - log_prior, expected, 1e-8)
    step = 1e-6 * np.random.default_rng(1).normal(size=theta.shape)
    change = density(models, theta + step, none)[0] - density(models, theta - step, none)[0]
    close(change * 1e6 / 2, (gradient * step).sum(1) * 1e6, 1e-4)


def tables_of_the_manual():
    """Each as rows of cells, with its header first."""
    paragraphs = (ROOT / "docs" / "options.md").read_text().split("\n\n")
    return [
        [
            [cell.strip(" `") for cell in line[1:-1].split("|")]
            for line in x.splitlines()
            if "---" not in line
        ]
        for x in paragraphs
        if x.startswith("|")
    ]


def offered_by(name):
    if not name.startswith("torchvarma "):
        return set(inspect.signature(getattr(tv, name)).parameters)
    commands = build_parser()._subparsers._group_actions[0].choices
    return set(commands[name.split()[1]]._option_string_actions)


def test_the_manuals_table_of_options_is_true():
    (header, *rows), refusals = tables_of_the_manual()
    for row in rows:
        names = {name.lstrip("-").replace("-", "_") for name in row[1:] if name}
        spellings = names | {"--" + name.replace("_", "-") for name in names}
        for column, cell in zip(header[1:], row[1:], strict=True):
            offered = offered_by(column)
            assert cell in offered if cell else not offered & spellings, (row[0], column)
    in_column = {name: {row[i] for row in rows} | {"gaps"} for i, name in enumerate(header)}
    assert {key for options in OPTIONS.values() for key in options} <= in_column["fit"]
    sampled = {key for name in SAMPLED for key in OPTIONS[name]} | {""}
    assert sampled == in_column["sample_posterior"]
    for reason, row in zip(REFUSED.values(), refusals[1:], strict=True):
        assert reason in row[2]
