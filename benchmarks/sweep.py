"""Fit hard data at random orders, and count how each fit ends.

    python benchmarks/sweep.py [CASES_OF_EACH_KIND]

A fit must be finite and stable, or raise a ValueError. Anything else is a fault.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np

import torchvarma as tv
from torchvarma import functional as F

Maker = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _time(e: np.ndarray) -> np.ndarray:
    return np.arange(len(e))[:, None]


def _smooth(e: np.ndarray) -> np.ndarray:
    return e + 0.6 * np.roll(e, 1, 0) + 0.3 * np.roll(e, 2, 0)


def _read_only(e: np.ndarray) -> np.ndarray:
    e.flags.writeable = False
    return e


# Each turns white noise (T, m) into hard data.
KINDS: dict[str, Maker] = {
    "20-row random walks": lambda e, rng: e[:20].cumsum(0),
    "explosive": lambda e, rng: (e / (g := rng.uniform(1.01, 1.2) ** _time(e))).cumsum(0) * g,
    "over-differenced noise": lambda e, rng: np.diff(e, rng.integers(1, 3), 0),
    "trends": lambda e, rng: e + rng.normal(size=e.shape[1]) * _time(e) ** rng.integers(1, 3),
    "no noise": lambda e, rng: np.sin(_time(e) * e[0]) + _time(e) * rng.integers(2),
    "outliers of 1e6 sigma": lambda e, rng: (
        _smooth(e) + 1e6 * (_time(e) == rng.integers(len(e), size=e.shape[1]))
    ),
    "means of 1e9": lambda e, rng: _smooth(e) + 1e9,
    "units from 1e-8 to 1e8": lambda e, rng: _smooth(e) * 10 ** rng.uniform(-8, 8, e.shape[1]),
    "near-collinear": lambda e, rng: _smooth(e[:, :1]) + 10 ** rng.uniform(-9, -2) * e,
    "too-high orders": lambda e, rng: e[:60],
    "one series": lambda e, rng: _smooth(e)[:, 0],
    "integer, read-only": lambda e, rng: _read_only(_smooth(e).round().astype(np.int32)),
    "half missing": lambda e, rng: np.where(rng.random(e.shape) < 0.5, np.nan, _smooth(e))[:80],
    "a column all missing": lambda e, rng: np.c_[e, np.full(len(e), np.nan)],
}
OUTCOMES = ("clean", "on the boundary", "not converged", "ValueError", "fault")


def outcome(kind: str, seed: int) -> str:
    """Raises if the fit ends in a way that it must not."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    y = KINDS[kind](rng.normal(size=(rng.integers(60, 200), rng.integers(1, 4))), rng)
    extra = 2 * (kind == "too-high orders")
    p, q = rng.integers(1, 3) + extra, rng.integers(0, 2) + extra
    options = {"parametrization": ("pacf", "vq")[seed % 2], "mean": seed % 5 > 0}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = tv.fit(y, p, q, progress=False, **options)
        except ValueError as error:
            assert type(error) is ValueError and "y" in str(error).replace(".", " ").split(), error
            return "ValueError"
    model, ahead = result.model, result.forecast(3)
    assert max(F.spectral_radius(model.ar), F.spectral_radius(-model.ma)) < 1
    assert all(
        x.isfinite().all() for x in (result.log_likelihood, model(y), ahead.mean, *ahead.interval())
    )
    expected = {
        tv.ConvergenceWarning: not result.converged,
        tv.StabilityWarning: result.on_boundary,
        tv.OutlierWarning: "outliers" in result.messages[0],
    }
    assert {w.category for w in caught if issubclass(w.category, UserWarning | RuntimeWarning)} == {
        key for key, due in expected.items() if due
    }, caught
    assert "Log-likelihood" in result.summary()
    return OUTCOMES[2 if not result.converged else int(result.on_boundary)]


def main(cases: int) -> int:
    print("| data | " + " | ".join(OUTCOMES) + " | slowest |\n" + "|---" * 7 + "|")
    faults = 0
    for kind in KINDS:
        counts, slowest = Counter[str](), 0.0
        for seed in range(cases):
            start = time.perf_counter()
            try:
                counts[outcome(kind, seed)] += 1
            except Exception as error:
                counts["fault"] += 1
                print(f"{kind}, seed {seed}: {error!r}", file=sys.stderr)
            slowest = max(slowest, time.perf_counter() - start)
        print(
            f"| {kind} | "
            + " | ".join(str(counts[key]) for key in OUTCOMES)
            + f" | {slowest:.1f} s |",
            flush=True,
        )
        faults += counts["fault"]
    return faults


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 20) > 0)
