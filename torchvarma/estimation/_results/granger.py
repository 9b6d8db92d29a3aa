"""The Wald statistic of Granger non-causality."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvarma._terms import Named
from torchvarma.estimation._problem.structure import Structure

_LAGS = ("ar", "seasonal_ar", "ma", "seasonal_ma")


def _columns(argument: str, chosen: Any, names: Sequence[str]) -> list[int]:
    columns = []
    for each in chosen if np.ndim(chosen) > 0 else [chosen]:
        if str(each) not in names and each not in range(len(names)):
            raise ValueError(
                f"{argument} has {each!r}, which is none of {', '.join(names)} or their numbers."
            )
        columns.append(names.index(str(each)) if str(each) in names else int(each))
    return sorted(set(columns))


def granger_statistic(
    values: Named,
    sensitivities: Named,
    structure: Structure,
    names: Sequence[str],
    caused: Any,
    causing: Any,
) -> tuple[Tensor, int]:
    """For each model, flat; and the degrees of freedom, which a restriction can lower."""
    structure.lags.check_wald_test()
    rows = _columns("caused", caused, names)
    others = [j for j in range(len(names)) if j not in rows]
    columns = others if causing is None else _columns("causing", causing, names)
    if not rows or not columns or set(rows) & set(columns):
        raise ValueError("caused and causing must be different series, and neither empty.")
    df = structure.free_in_block(rows, columns)
    if df == 0:
        raise ValueError("No coefficient from causing to caused is free, so there is no test.")
    tested, root = (
        torch.cat([x[name] for name in _LAGS], -3)[..., rows, :][..., columns].flatten(-3).cpu()
        for x in (values, sensitivities)
    )
    scale = root.norm(dim=1).nan_to_num(1).clamp(min=1e-300)
    _, sizes, right = torch.linalg.svd(root.nan_to_num(0) / scale[:, None], full_matrices=False)
    scores = (right @ (tested.reshape(scale.shape) / scale)[..., None])[:, :df, 0] / sizes[:, :df]
    return scores.square().sum(1), df
