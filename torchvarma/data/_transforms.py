"""Logs and differences, column by column."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import check_choice
from torchvarma._warnings import warn
from torchvarma.data._table import Table

KINDS = ("none", "log", "diff", "logdiff")

_MANY_LOST = 0.05
"""The share of a column's changes that a transform may lose without a warning."""

TransformSpec = str | Sequence[str] | Mapping[str, str] | None


class Transform(NamedTuple):
    kinds: tuple[str, ...]
    """One of `KINDS` for each column."""

    @classmethod
    def parse(cls, spec: Any, names: Sequence[str]) -> "Transform":
        """One kind for all columns, a kind for each, or a mapping from some names to kinds."""
        if isinstance(spec, Mapping):
            for key in spec:
                check_choice("A key of transform", str(key), names)
            spec = [{str(key): kind for key, kind in spec.items()}.get(name) for name in names]
        elif spec is None or isinstance(spec, str):
            spec = [spec] * len(names)
        kinds = tuple(kind or "none" for kind in spec)
        if len(kinds) != len(names):
            raise ValueError(f"transform has {len(kinds)} entries for {len(names)} columns.")
        for kind in kinds:
            check_choice("transform", kind, KINDS)
        return cls(kinds)

    @property
    def rows_lost(self) -> int:
        return int(any("diff" in kind for kind in self.kinds))

    def columns(self, step: str, like: Tensor) -> Tensor:
        """Which columns take the step "log" or "diff"."""
        return torch.tensor([step in kind for kind in self.kinds], device=like.device)

    def take_logs(self, table: Table, names: Sequence[str], *, strict: bool = True) -> Tensor:
        """Unless `strict`, a value with no logarithm gives inf, and spoils one series."""
        values = table.values
        if not any("log" in kind for kind in self.kinds):
            return values
        logged = self.columns("log", values)
        if (bad := logged & (values <= 0)).any() and strict:
            *_, row, column = where = bad.nonzero()[0].tolist()
            raise ValueError(
                f"Column {names[column]!r} is {values[tuple(where)]:g} at row "
                f"{row if table.dates is None else table.dates[row]}, which has no logarithm. "
                'Use the transform "diff" for it.'
            )
        return torch.where(logged, values.log(), values).masked_fill(bad, torch.inf)

    def apply(self, table: Table, names: Sequence[str], *, strict: bool = True) -> Table:
        values = self.take_logs(table, names, strict=strict)
        if not self.rows_lost:
            return table._replace(values=values)
        if values.shape[-2] < 2 or (table.lengths is not None and (table.lengths < 2).any()):
            raise ValueError("A series has one row, which is too few to difference.")
        earlier = torch.where(self.columns("diff", values), values[..., :-1, :], 0)
        later = values[..., 1:, :]
        values = torch.where(earlier.isinf() | later.isinf(), torch.inf, later - earlier)
        return table.drop_rows(1)._replace(values=values)

    def check_differences(self, table: Table, names: Sequence[str]) -> None:
        """Refuse to difference a column that is observed, but never in two rows running."""
        if not self.rows_lost:
            return
        seen = ~table.values.isnan().reshape(-1, *table.values.shape[-2:])
        paired = (seen[:, 1:] & seen[:, :-1]).flatten(0, 1).any(0)
        sparse = self.columns("diff", seen) & ~paired & (seen.sum((0, 1)) > 1)
        if sparse.any():
            column = int(sparse.int().argmax())
            kind = self.kinds[column]
            raise ValueError(
                f"Column {names[column]!r} is never observed in two rows running, so the transform "
                f"{kind!r} leaves nothing of it. It seems to have a lower frequency than the "
                f"table. Give it the transform {kind.removesuffix('diff') or 'none'!r}; or "
                "difference it at its own frequency before joining; or resample the table to that "
                "frequency."
            )
        self._warn_of_lost_changes(seen, names)

    def _warn_of_lost_changes(self, seen: Tensor, names: Sequence[str]) -> None:
        """The change across a gap is lost. With empty weekends, that is every Monday's."""
        resumes = seen[:, 1:] & ~seen[:, :-1] & (seen.cumsum(1)[:, :-1] > 0)
        counts = torch.stack([resumes.sum((0, 1)), seen.sum((0, 1))]).T.tolist()
        for name, kind, (lost, observed) in zip(names, self.kinds, counts, strict=True):
            if "diff" in kind and lost > max(2, _MANY_LOST * observed):
                other = kind.removesuffix("diff") or "none"
                warn(
                    f"The transform {kind!r} loses the change of column {name!r} across each of "
                    f"{lost} gaps. Pass transform={other!r} with d=1 (--transform {other} -d 1), "
                    "which keeps them; or, if those rows are days when nothing is open, drop them.",
                    UserWarning,
                )
                return
