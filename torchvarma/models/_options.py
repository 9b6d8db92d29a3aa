"""Checks on the options that say which model is meant. `VARMA` and `fit` share them."""

from typing import Any

from torch import Tensor

from torchvarma._checks import check_choice, check_count
from torchvarma._seasons import Seasonal, check_seasonal


def check_structure(
    parametrization: str, root: str, chart: str, covariance: str, mean: Any
) -> None:
    check_choice("parametrization", parametrization, ("pacf", "vq"))
    check_choice("root", root, ("cholesky", "symmetric"))
    check_choice("chart", chart, ("free", "cayley"))
    check_choice("covariance", covariance, ("full", "diagonal"))
    if isinstance(mean, Tensor) or getattr(mean, "ndim", 0) > 0 or mean not in (True, False):
        raise ValueError(f"mean must be True or False, got {mean!r}.")
    if chart == "cayley" and parametrization != "vq":
        raise ValueError('chart="cayley" belongs to parametrization="vq"; pass both.')
    if root == "symmetric" and parametrization != "pacf":
        raise ValueError('root="symmetric" belongs to parametrization="pacf"; pass both.')


def check_calendar(trend: Any, seasonal: Any) -> tuple[int, Seasonal]:
    """The trend's degree, for which True means linear, and the seasonal effects."""
    degree = check_count(
        "trend (a polynomial degree)", int(trend) if isinstance(trend, bool) else trend
    )
    return degree, check_seasonal(seasonal)


def check_cointegration(rank: Any, dim: int, p: int, **excluded: object) -> int | None:
    """`excluded` holds, by name, what a cointegrated model cannot have too."""
    if rank is None:
        return None
    if isinstance(rank, bool) or not hasattr(rank, "__index__") or not 0 <= rank <= dim:
        raise ValueError(
            f"cointegration_rank must be an integer from 0 to the number of series, {dim}; got "
            f"{rank!r}. analysis.johansen_test helps to choose it."
        )
    if p < 1:
        raise ValueError("With cointegration_rank, p counts lags in levels, so it is at least 1.")
    for name, value in excluded.items():
        if value:
            raise ValueError(
                f"cointegration_rank cannot be combined with {name.replace('_on_', ' on ')}. It "
                "models the levels, and takes their differences itself. For seasons pass seasonal, "
                "and for inputs pass exog."
            )
    return int(rank)
