"""McElroy and Findley's four processes and three models, for the scripts beside this one."""

import torch

PROCESSES = torch.tensor(
    [
        [[1 / 2, 1 / 3], [1 / 3, 1 / 2]],
        [[2 / 3, 0], [1, 1 / 3]],
        [[0.95, 0], [1, 1 / 2]],
        [[-0.25, 0.5], [-1, 1.25]],
    ],
    dtype=torch.float64,
).unsqueeze(1)
COV = torch.eye(2, dtype=torch.float64)
MODELS = {
    "A": None,
    "B": torch.tensor([[[True, False], [True, True]]]),
    "C": torch.tensor([[[False, True], [True, True]]]),
}


def show(matrix: torch.Tensor, digits: int) -> str:
    """Rows, separated by a semicolon."""
    return "; ".join(
        " ".join(f"{x:.{digits}f}" if x else "0" for x in row) for row in matrix.tolist()
    )
