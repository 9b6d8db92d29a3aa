"""Fits of real series: whether they reach the maximum, what harder work costs, and forecasts."""

import time
import warnings
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import fredmd
import numpy as np
import peers
import torch
from common import COMPARISON, compare, data_file, duration, race, timed

import torchvarma as tv

fit = partial(tv.fit, progress=False)
PEER_SECONDS = 20
"""A peer is stopped after this long on one case. statsmodels then counts with its best point."""
DRAWN = 18


class Outcome(NamedTuple):
    log_likelihood: float
    converged: bool
    seconds: float


def _ours(case: fredmd.Case, device: str, starts: int | None = None) -> tuple[float, bool]:
    y = torch.tensor(case.y.to_numpy().copy(), device=device)
    result = fit(y, case.p, case.q, starts=starts)
    return float(result.log_likelihood), bool(result.converged)


def _drvarma(case: fredmd.Case, device: str) -> tuple[float, bool]:
    """Its C engine cannot be interrupted, so it runs in a child process."""
    y = case.y.to_numpy().copy()
    with get_context("fork").Pool(1) as pool:
        call = pool.apply_async(peers.drvarma_search, (y, case.p, case.q))
        call.wait(PEER_SECONDS)
        if not (call.ready() and call.successful()):
            return -np.inf, False
        (ar, ma, cov, mean), converged = call.get()
    try:
        return peers.statsmodels_score(y, ar, ma, cov, mean), converged
    except np.linalg.LinAlgError:
        return -np.inf, False


def _statsmodels(case: fredmd.Case, device: str) -> tuple[float, bool]:
    return peers.statsmodels_search(case.y.to_numpy(), case.p, case.q, PEER_SECONDS)


def _outcomes(search: Any, cases: list[fredmd.Case], device: str) -> list[Outcome]:
    found = []
    for case in cases:
        start = time.perf_counter()
        found.append(Outcome(*search(case, device), time.perf_counter() - start))
    return found


def maximum(device: str) -> None:
    """The best known is the highest of any fit here, and of the listed value or else 65 starts."""
    warnings.simplefilter("ignore")
    searches = {"torchvarma": _ours, "drvarma": _drvarma, "statsmodels": _statsmodels}
    print("| cases | fit | converged | within 0.01 | within 1 | median time | longest |")
    print("|---|---|---|---|---|---|---|")
    drawn = [
        case._replace(best_known=_ours(case, device, starts=65)[0])
        for case in fredmd.drawn_cases(DRAWN, 0)
    ]
    for title, cases in (("listed", fredmd.listed_cases()), ("drawn", drawn)):
        found = {name: _outcomes(search, cases, device) for name, search in searches.items()}
        values = np.array([[x.log_likelihood for x in each] for each in found.values()])
        best = np.maximum(values.max(0), [case.best_known for case in cases])
        for (name, each), gaps in zip(found.items(), best - values, strict=True):
            counts = (sum(x.converged for x in each), (gaps < 0.01).sum(), (gaps < 1).sum())
            seconds = [x.seconds for x in each]
            cells = [*map(str, counts), duration(np.median(seconds)), duration(max(seconds))]
            print(f"| {len(cases)} {title} | {name} | {' | '.join(cells)} |", flush=True)


def small_real_fits(device: str) -> None:
    """The listed cases with up to three series, where drvarma is at its best."""
    warnings.simplefilter("ignore")
    ratios = []
    print(COMPARISON)
    for case in fredmd.listed_cases():
        y = case.y.to_numpy().copy()
        if y.shape[1] <= 3:
            (theirs, estimate), (ours, (value, _)) = race(
                partial(peers.drvarma_fit, y, case.p, case.q),
                partial(_ours, case, device),
                rounds=1,
            )
            ahead = value - peers.statsmodels_score(y, *estimate)
            size = (y.shape[1], case.p, case.q, len(y))
            compare(str(size), "drvarma", theirs, ours, None, f"log L {ahead:+.2f}")
            ratios.append(theirs / ours)
    print(f"\nThe median ratio is {np.median(ratios):.2g}x (target: 2x).")


def _with_errors(y: torch.Tensor, p: int, kind: str = "hessian") -> Any:
    return fit(y, p).standard_errors(kind)


def _blanked(y: torch.Tensor, row: int, columns: int) -> torch.Tensor:
    y = y.clone()
    y[row, :columns] = torch.nan
    return y


def cliffs(device: str) -> None:
    warnings.simplefilter("ignore")
    frame = fredmd.complete("1960-01", "2018-12")
    first = ["INDPRO", "UNRATE", "CPIAUCSL", "FEDFUNDS"]
    chosen = frame[first].join(frame.drop(columns=first).iloc[:, ::6])
    y = torch.tensor(chosen.to_numpy().copy(), device=device)
    four, ten, twenty, minnesota = y[:, :4], y[:, :10], y[:, :20], tv.estimation.Penalty.minnesota()
    var, varma, large = (
        partial(fit, four, 4),
        partial(fit, four, 1, 1),
        partial(fit, p=4, penalty=minnesota),
    )
    rows = [
        ("VAR(4) of 4 series, with standard errors", var, partial(_with_errors, four, 4), 3),
        ("the same, of 10 series", partial(fit, ten, 4), partial(_with_errors, ten, 4), 5),
        ("4 series, with the sandwich", var, partial(_with_errors, four, 4, "sandwich"), 5),
        ("4 series, one missing cell", var, partial(_with_errors, _blanked(four, 300, 1), 4), 10),
        ("VARMA(1, 1), one missing cell", varma, partial(fit, _blanked(four, 300, 1), 1, 1), 3),
        ("VARMA(1, 1), an input", varma, partial(varma, exog=y[:, 4:5]), 3),
        (
            "Minnesota VAR(4) of 20 series, ragged last row",
            partial(large, twenty),
            partial(large, _blanked(twenty, -1, 5)),
            2,
        ),
    ]
    print("| work | plain fit | this | multiple | at most |\n|---|---|---|---|---|")
    for work, plain, harder, most in rows:
        (base, _), (cost, _) = race(plain, harder, rounds=2)
        goal = f"{most}" + " (missed)" * (cost / base > most)
        print(
            f"| {work} | {duration(base)} | {duration(cost)} | {cost / base:.1f} | {goal} |",
            flush=True,
        )


def large_fits(device: str) -> None:
    warnings.simplefilter("ignore")
    whole = torch.tensor(fredmd.panel().iloc[2:].to_numpy().copy(), device=device)
    hourly = torch.tensor(
        tv.data.read_series(data_file("ETTh1.csv")).to_numpy()[:8640], device=device
    )
    lags = torch.zeros(25, 7, 7, dtype=torch.bool)
    lags[[0, 1, 23, 24]] = True
    rows = [
        (
            f"Minnesota VAR(4), {whole.shape[1]} series, {int(whole.isnan().sum())} gaps",
            partial(fit, whole, 4, penalty=tv.estimation.Penalty.minnesota()),
            60,
        ),
        ("7 hourly series, lags 1, 2, 24 and 25", partial(fit, hourly, 25, restrict_ar=lags), 10),
        ("7 hourly series, VAR(2), `seasonal=168`", partial(fit, hourly, 2, seasonal=168), 10),
    ]
    print("| work | time | at most | converged |\n|---|---|---|---|")
    for work, call, most in rows:
        seconds, result = timed(call, 1, warm=False)
        goal = f"{most} s" + " (missed)" * (seconds > most)
        print(f"| {work} | {duration(seconds)} | {goal} | {bool(result.converged)} |", flush=True)


def _errors(y: torch.Tensor, start: int, steps: int, **options: Any) -> torch.Tensor:
    """Each series' RMSE at each horizon, from a fit to the rows before `start`."""
    model = fit(y[..., :start, :], **options).model
    return tv.analysis.Forecaster(model, y).backtest(steps, start=start).rmse


def shrinkage(device: str) -> None:
    """Fits end in 1999. Every month of 2000 to 2018 is an origin."""
    warnings.simplefilter("ignore")
    frame = fredmd.complete("1960-01", "2018-12")
    start, rng = len(frame.loc[:"1999-12"]), np.random.default_rng(0)
    models = {
        "VAR(4)": {"p": 4},
        "VAR(4), auto": {"p": 4, "penalty": "auto"},
        "VARMA(1, 1), auto": {"p": 1, "q": 1, "penalty": "auto"},
    }
    print(f"| series | {' | '.join(models)} |\n|---|" + "---|" * len(models))
    for dim in (3, 7, 7):
        y = torch.tensor(
            frame[rng.choice(frame.columns, dim, replace=False)].to_numpy().copy(), device=device
        )
        alone = _errors(y.T[..., None], start, 12, p=4)[..., 0].T
        ratios = [(_errors(y, start, 12, **options) / alone).mean(1) for options in models.values()]
        print(f"| {dim} | {' | '.join(f'{x[0]:.3f}; {x[-1]:.3f}' for x in ratios)} |", flush=True)
