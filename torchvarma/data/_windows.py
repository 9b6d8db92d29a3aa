"""Windows over sequences, in batches that do not depend on how many processes share them."""

import math
from collections.abc import Iterator
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchvarma._padding import fill_padding


class Examples(Protocol):
    def __len__(self) -> int: ...

    def take(self, chosen: Tensor) -> dict[str, Tensor]:
        """A batch of these examples."""


class Windows:
    """Windows that lie wholly within each sequence's rows [start, stop)."""

    def __init__(
        self,
        series: dict[str, Tensor],
        starts: Tensor,
        stops: Tensor,
        window: int | None,
        stride: int,
        labels: Tensor | None = None,
    ) -> None:
        """With `labels`, one for each sequence, those are the targets and the series the inputs."""
        self.series = series
        self.labels = labels
        spans = []
        for sequence, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
            size = min(window or stop - start, stop - start)
            if size > 0:
                spans += [
                    (sequence, first, size) for first in range(start, stop - size + 1, stride)
                ]
        self.spans = torch.tensor(spans, dtype=torch.long, device="cpu").reshape(-1, 3)

    def __len__(self) -> int:
        return len(self.spans)

    def take(self, chosen: Tensor) -> dict[str, Tensor]:
        sequence, first, size = self.spans[chosen].unbind(1)
        offsets = torch.arange(int(size.max()), device="cpu")
        rows = first[:, None] + torch.minimum(offsets, size[:, None] - 1)
        out = {key: values[sequence[:, None], rows] for key, values in self.series.items()}
        if self.labels is not None:
            out = {"y": self.labels[sequence], "x": torch.cat(list(out.values()), -1)}
        if size.min() < size.max():
            out["lengths"] = size
        return out


def typical_spread(values: Tensor, count: int | Tensor, context: int) -> Tensor:
    """(..., m): the root mean square of the spreads within stretches of `context` rows.

    It takes the first `count` rows of `values` (..., T, m), and is 0 if none of them vary.
    """
    values = fill_padding(values, count, torch.nan)
    padded = torch.nn.functional.pad(
        values, (0, 0, 0, -values.shape[-2] % context), value=torch.nan
    )
    stretches = padded.unflatten(-2, (-1, context))
    deviations = (stretches - stretches.nanmean(-2, keepdim=True)).flatten(-3, -2)
    return deviations.square().nanmean(-2).sqrt().nan_to_num(0)


class ForecastWindows:
    """Each horizon lies within its sequence's rows [start, stop). Its context may begin earlier."""

    def __init__(
        self,
        series: dict[str, Tensor],
        starts: Tensor,
        stops: Tensor,
        context: int,
        horizon: int,
        stride: int,
        training_rows: Tensor,
    ) -> None:
        self.series = series
        self.spread = typical_spread(series["y"], training_rows, context)
        self.context = context
        self.horizon = horizon
        pairs = []
        for sequence, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
            origins = range(max(start, context), stop - horizon + 1, stride)
            pairs += [(sequence, origin) for origin in origins]
        self.pairs = torch.tensor(pairs, dtype=torch.long, device="cpu").reshape(-1, 2)

    def __len__(self) -> int:
        return len(self.pairs)

    def take(self, chosen: Tensor) -> dict[str, Tensor]:
        sequence, origin = self.pairs[chosen].unbind(1)
        rows = origin[:, None] + torch.arange(-self.context, self.horizon, device="cpu")
        before = (sequence[:, None], rows[:, : self.context])
        after = (sequence[:, None], rows[:, self.context :])
        out = {"y": self.series["y"][after], "past": self.series["y"][before]}
        if "x" in self.series:
            out["x"] = self.series["x"][before]
        if "known" in self.series:
            out["known"] = self.series["known"][sequence[:, None], rows]
        if "static" in self.series:
            out["static"] = self.series["static"][sequence, 0]
        return out | {"sequence": sequence, "origin": origin, "spread": self.spread[sequence]}


class Batches(Dataset[dict[str, Tensor]]):
    """One process's share of an endless stream of batches, in which each pass is shuffled anew.

    The stream depends on the seed alone, not on how a trainer counts epochs. Its length is that of
    one pass.
    """

    def __init__(
        self, examples: Examples, size: int, shuffle: bool, seed: int, rank: int, processes: int
    ) -> None:
        self.examples = examples
        self.size = size
        self.shuffle = shuffle
        self.seed = seed
        self.rank = rank
        self.processes = processes
        self._shuffled: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return math.ceil(len(self.examples) / self.size)

    def _order(self, number: int) -> Tensor:
        if number not in self._shuffled:
            generator = torch.Generator().manual_seed(self.seed * 1_000_003 + number)
            count = len(self.examples)
            order = torch.randperm(count, generator=generator, device="cpu")
            self._shuffled = {number: order if self.shuffle else order.sort().values}
        return self._shuffled[number]

    def __getitem__(self, position: int) -> dict[str, Tensor]:
        """Every process must take a step, so one with no example gets a copy of `weight` zero."""
        number, index = divmod(position, len(self))
        whole = self._order(number)[index * self.size : (index + 1) * self.size]
        mine = whole[self.rank :: self.processes]
        out = self.examples.take(mine if len(mine) else whole[:1])
        like = out["y"] if out["y"].is_floating_point() else out["x"]
        return out | {"weight": like.new_full((len(like),), len(mine) > 0)}


class Positions(DistributedSampler[int]):
    """One pass's worth of the stream, from `position` on.

    It is a `DistributedSampler` so that Lightning does not wrap it in one.
    """

    def __init__(self, batches: Batches, position: int) -> None:
        super().__init__(batches, batches.processes, batches.rank, batches.shuffle)
        self.count = len(batches)
        self.position = position

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        yield from range(self.position, self.position + self.count)


class ResumableLoader(DataLoader[Any]):
    """Counts the batches handed out, so that a resumed run gets the ones still to come.

    To overfit a few batches Lightning puts in a sampler of its own, which has no position.
    """

    def __iter__(self) -> Any:
        for batch in super().__iter__():
            if isinstance(self.sampler, Positions):
                self.sampler.position += 1
            yield batch

    def state_dict(self) -> dict[str, int]:
        return {"position": getattr(self.sampler, "position", 0)}

    def load_state_dict(self, state: dict[str, int]) -> None:
        if isinstance(self.sampler, Positions):
            self.sampler.position = state["position"]
