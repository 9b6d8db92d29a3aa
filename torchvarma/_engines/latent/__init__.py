"""The engines of a latent process, in which a few factors are seen through many noisy series.

`system` says what such a model and its data are. `collapsed` filters row by row, and `dense` takes
all rows at once. `choice` picks between them. Both are linear in the number of series, but for the
gaps that `collapsed` carries in its state.
"""

from torchvarma._engines.latent.choice import SHORT, by_rows, condition
from torchvarma._engines.latent.collapsed import Collapsed
from torchvarma._engines.latent.dense import DenseInTime
from torchvarma._engines.latent.system import Conditioned, Edges, LatentData, LatentSystem

__all__ = [
    "SHORT",
    "Collapsed",
    "Conditioned",
    "DenseInTime",
    "Edges",
    "LatentData",
    "LatentSystem",
    "by_rows",
    "condition",
]
