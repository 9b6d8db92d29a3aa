"""Windows over sequences, in batches that do not depend on how many processes share them."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler


class Windows(Dataset[dict[str, Tensor]]):
    """Windows that lie wholly within each sequence's rows [start, stop)."""

    def __init__(
        self,
        series: dict[str, Tensor],
        starts: Tensor,
        stops: Tensor,
        window: int | None,
        stride: int,
    ) -> None:
        self.series, spans = series, []
        for sequence, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
            size = min(window or stop - start, stop - start)
            if size > 0:
                spans += [
                    (sequence, first, size) for first in range(start, stop - size + 1, stride)
                ]
        self.spans = torch.tensor(spans, dtype=torch.long, device="cpu").reshape(-1, 3)

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, selection: Any) -> dict[str, Tensor]:
        """One process's share of a batch, given as (all its windows, rank, processes).

        Every process must take a step, so one with no window gets a copy whose `weight` is zero.
        """
        batch, rank, processes = selection
        mine = batch[rank::processes]
        sequence, first, size = self.spans[mine or batch[:1]].unbind(1)
        offsets = torch.arange(int(size.max()), device="cpu")
        rows = first[:, None] + torch.minimum(offsets, size[:, None] - 1)
        out = {key: values[sequence[:, None], rows] for key, values in self.series.items()}
        if size.min() < size.max():
            out["lengths"] = size
        return out | {"weight": out["y"].new_full((len(size),), bool(mine))}


class Batches(DistributedSampler[Any]):
    """An endless stream of shuffled passes, in which batch number `position` comes next.

    The stream depends on the seed alone, not on how a trainer counts epochs. It is a
    `DistributedSampler` so that Lightning does not wrap it in one.
    """

    def __init__(
        self, windows: Windows, size: int, shuffle: bool, seed: int, rank: int, processes: int
    ) -> None:
        super().__init__(windows, processes, rank, shuffle, seed)
        self.count, self.size, self.position = len(windows), size, 0

    def __len__(self) -> int:
        return math.ceil(self.count / self.size)

    def _pass(self, number: int) -> tuple[Tensor, ...]:
        generator = torch.Generator().manual_seed(self.seed * 1_000_003 + number)
        order = (
            torch.randperm(self.count, generator=generator, device="cpu")
            if self.shuffle
            else torch.arange(self.count, device="cpu")
        )
        return order.split(self.size)

    def __iter__(self) -> Iterator[Any]:
        number, offset = divmod(self.position, len(self))
        for batch in (*self._pass(number)[offset:], *self._pass(number + 1)[:offset]):
            yield batch.tolist(), self.rank, self.num_replicas


class ResumableLoader(DataLoader[Any]):
    """Counts the batches handed out, so that a resumed run gets the ones still to come."""

    sampler: Batches

    def __iter__(self) -> Any:
        for batch in super().__iter__():
            self.sampler.position += 1
            yield batch

    def state_dict(self) -> dict[str, int]:
        return {"position": self.sampler.position}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.sampler.position = state["position"]
