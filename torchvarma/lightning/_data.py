"""Series as Lightning data."""

import os
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchvarma._checks import check_count
from torchvarma._padding import fill_padding
from torchvarma._runtime import widest_dtype
from torchvarma.data import load_macro, make_delay_task, read_series
from torchvarma.data._alignment import aligned_inputs
from torchvarma.data._table import Table, as_table
from torchvarma.data._transforms import Transform
from torchvarma.data._windows import Batches, ResumableLoader, Windows
from torchvarma.functional._arguments import require_finite
from torchvarma.functional._estimates import default_names

_BUNDLED = {"macro": load_macro, "delay": make_delay_task}


class SeriesDataModule(pl.LightningDataModule):
    """Windows of one or more sequences, split in time order: training, validation, test.

    No window crosses a split, and scaling is learned from the training rows alone. A batch is a
    dict with `y`, `weight`, and where they apply `x` and `lengths`.

    Args:
        data: A tensor, array or DataFrame, `(T, m)` or `(sequences, T, m)`; a list of them; one or
            more files for `read_series`, in which `$VARIABLE` is expanded; or `"macro"` or
            `"delay"` for `load_macro()` or `make_delay_task()`.
        columns: The names of the series to model; by default all that are not inputs.
        inputs: The names of the input columns, or their values, with a row for each row of `data`.
        lengths: For padded sequences.
        rows: Use only rows [first, stop) of the data.
        transform: As in `fit`; it applies to the modelled series.
        window: Rows in a training window; None takes each sequence's training rows whole.
            Validation and test rows are always taken whole.
        stride: Between window starts; by default `window`.
        batch_size: Windows in a step, over all processes together.
        validation: The share of each sequence, or if 1 or more the rows, held out for validation.
        test: The same for the last rows, held out for testing.
        standardize: Whether to give every column zero mean and unit variance on the training rows.
        shuffle: Whether each pass takes the training windows in a new order.
        seed: For the shuffle.
        num_workers: For the loaders.
        read_options: For `read_series`.

    Attributes:
        scaling: After `setup`, the (mean, standard deviation) of `"y"` and `"x"`, if standardised.
    """

    def __init__(
        self,
        data: Any,
        *,
        columns: list[str] | None = None,
        inputs: Any = None,
        lengths: Any = None,
        rows: tuple[int, int] | None = None,
        transform: str | list[str] | dict[str, str] | None = None,
        window: int | None = None,
        stride: int | None = None,
        batch_size: int = 32,
        validation: float = 0.0,
        test: float = 0.0,
        standardize: bool = False,
        shuffle: bool = True,
        seed: int = 0,
        num_workers: int = 0,
        read_options: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if not (validation >= 0 and test >= 0):
            raise ValueError(
                f"validation and test must not be negative, got {validation!r} and {test!r}."
            )
        self._source = (data, columns, inputs, lengths, read_options or {})
        self._rows, self._transform, self._held_out = rows, transform, (validation, test)
        self.window = None if window is None else check_count("window", window, 1)
        self.stride = (self.window or 1) if stride is None else check_count("stride", stride, 1)
        self.batch_size, self.num_workers = check_count("batch_size", batch_size, 1), num_workers
        self.standardize, self.shuffle, self.seed = standardize, shuffle, check_count("seed", seed)
        self.scaling: dict[str, tuple[Tensor, Tensor]] = {}
        self._series: dict[str, Tensor] = {}
        self._names: dict[str, list[str]] = {}
        self._known_names: dict[str, list[str]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_names": {}, "_known_names": {}} | state)  # older pickles lack them

    def _read(self) -> tuple[Table, Table | None]:
        data, columns, inputs, lengths, options = self._source
        named = [inputs] if isinstance(inputs, str) else inputs if _is_text(inputs) else []
        if isinstance(data, str) and data in _BUNDLED:
            data = _BUNDLED[data]()
        elif isinstance(data, str | os.PathLike) or _is_text(data):
            paths = [os.path.expandvars(x) for x in (data if _is_text(data) else [data])]
            data = read_series(paths, columns=columns and [*columns, *named], **options)
        table = as_table(data, lengths, "data", names=columns and [*columns, *named])
        if (named or columns) and table.names is None:
            raise ValueError("columns and inputs are names, but data has none; pass a DataFrame.")
        x = None
        if named:
            x = table.select(named, "data")
        elif inputs is not None:
            x = aligned_inputs(inputs, table, name="inputs")
        kept = columns or [name for name in table.names or () if name not in named]
        y = table.select(kept, "data")
        return _in_known_order(y, self._known_names.get("y")), x and _in_known_order(
            x, self._known_names.get("x")
        )

    def _match_columns(self, known: dict[str, list[str]]) -> None:
        """Take the columns in the order that a trained model has them, if they are the same."""
        known = {key: list(names) for key, names in known.items() if names}
        if any(self._names.get(key, names) != names for key, names in known.items()):
            self._series = {}
            self.scaling = {}
        self._known_names = known

    def setup(self, stage: str | None = None) -> None:
        """Read, transform and split the data. Calling it again does nothing."""
        if self._series:
            return
        y, x = self._read()
        if self._rows is not None:
            first, stop = self._rows
            if not 0 <= first < stop <= y.values.shape[-2] or y.lengths is not None:
                raise ValueError(
                    f"rows={self._rows} must lie within the {y.values.shape[-2]} rows of "
                    "unpadded data."
                )
            y, x = (t and Table(t.values[..., first:stop, :], None, t.names) for t in (y, x))  # type: ignore[assignment]
        names = y.names or default_names(y.values.shape[-1])
        transform = Transform.parse(self._transform, names)
        self._names = {key: list(t.names) for key, t in (("y", y), ("x", x)) if t and t.names}
        self._metadata: dict[str, Any] = {"transform": list(transform.kinds)}
        for key, field in (("y", "names"), ("x", "exog_names")):
            if key in self._names:
                self._metadata[field] = self._names[key]
        transform.check_differences(y, names)
        y = transform.apply(y, names)
        *batch, steps, _ = y.values.shape
        ends = (
            torch.full(batch, steps, device="cpu").flatten()
            if y.lengths is None
            else y.lengths.flatten().cpu()
        )
        tables = {"y": y} if x is None else {"y": y, "x": x.drop_rows(transform.rows_lost)}
        series = {
            key: t.values.expand(*batch, -1, -1).reshape(len(ends), steps, -1).cpu()
            for key, t in tables.items()
        }
        if x is not None and x.values.isnan().any() and (skips := y.describe_skips()):
            raise ValueError(f"The inputs must be complete.{skips} Add that row to the data.")
        for key, values in series.items():
            require_finite(
                "data" if key == "y" else "inputs", fill_padding(values, ends, 0), gaps=key == "y"
            )
        self._has_gaps = bool(fill_padding(series["y"], ends, 0).isnan().any())

        validation, test = (
            torch.full_like(ends, int(n)) if n >= 1 else (ends.double() * n).round().long()
            for n in self._held_out
        )
        self._edges = [0 * ends, ends - validation - test, ends - test, ends]
        if self._edges[1].min() < 1 or self._edges[1].max() < (self.window or 1):
            raise ValueError(
                f"The split leaves {self._edges[1].min()} training rows, too few for "
                f"window={self.window}. "
                "Lower window, validation or test."
            )
        for key, values in series.items() if self.standardize else ():
            center, scale = self.scaling.setdefault(
                key, _moments(fill_padding(values, self._edges[1], torch.nan))
            )
            series[key] = (values - center) / scale
        self._series = series

    def _training_rows(self) -> tuple[Tensor, Tensor | None, Tensor]:
        return self._series["y"], self._series.get("x"), self._edges[1]

    def _loader(self, split: int) -> Any:
        self.setup()
        trainer, training = self.trainer, split == 0
        dtype = torch.float64 if trainer is None else widest_dtype(trainer.strategy.root_device)
        series = {key: values.to(dtype) for key, values in self._series.items()}
        windows = Windows(
            series,
            self._edges[split],
            self._edges[split + 1],
            self.window if training else None,
            self.stride,
        )
        if len(windows) == 0:
            return []
        place = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        batches = Batches(windows, self.batch_size, self.shuffle and training, self.seed, *place)
        kind = ResumableLoader if training else DataLoader
        # With a generator of its own, a loader leaves the global random state alone.
        return kind(
            windows,
            batch_size=None,
            sampler=batches,
            num_workers=self.num_workers,
            generator=torch.Generator(),
        )

    def train_dataloader(self) -> Any:
        """Windows of the training rows."""
        return self._loader(0)

    def val_dataloader(self) -> Any:
        """Each sequence's validation rows."""
        return self._loader(1)

    def test_dataloader(self) -> Any:
        """Each sequence's test rows."""
        return self._loader(2)

    def state_dict(self) -> dict[str, Any]:
        """The scaling and the columns' order, so that a checkpoint can be used on new data."""
        scaling = {key: list(pair) for key, pair in self.scaling.items()}
        return {"scaling": scaling, "names": self._names}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Use a checkpoint's scaling and order of columns in place of this data's own."""
        self._match_columns(state_dict.get("names", {}))
        self.scaling = {
            key: (center.cpu(), scale.cpu())
            for key, (center, scale) in state_dict["scaling"].items()
        }
        if self._names:
            self._series = {}
            self.setup()


def _in_known_order(table: Table, names: list[str] | None) -> Table:
    return table.select(names) if set(names or ()) == set(table.names or ()) else table


def _is_text(value: Any) -> bool:
    return (
        isinstance(value, list | tuple) and bool(value) and isinstance(value[0], str | os.PathLike)
    )


def _moments(values: Tensor) -> tuple[Tensor, Tensor]:
    center = values.nanmean((0, 1))
    if center.isnan().any():
        raise ValueError(
            f"Column {int(center.isnan().int().argmax())} has no observed training row. Drop it."
        )
    scale = (values - center).square().nanmean((0, 1)).sqrt()
    return center, torch.where(scale > 0, scale, 1)
