"""Series as Lightning data."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchvarma._checks import as_tensor, check_count
from torchvarma._compat.modules import with_later_attributes
from torchvarma._padding import fill_padding
from torchvarma._runtime import widest_dtype
from torchvarma.data._table import Table
from torchvarma.data._transforms import Transform
from torchvarma.data._windows import (
    Batches,
    Examples,
    ForecastWindows,
    Positions,
    ResumableLoader,
    Windows,
)
from torchvarma.functional._estimates import default_names
from torchvarma.lightning._shared import LightningDataModule
from torchvarma.lightning._shared.sources import (
    as_sequences,
    as_texts,
    moments,
    read_tables,
    within_rows,
)
from torchvarma.lightning._shared.static import Coding, constant_columns, encode


class SeriesDataMixin(LightningDataModule):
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
        context: int | None = None,
        horizon: int | None = None,
        future_inputs: Any = None,
        labels: Any = None,
        static: Any = None,
    ) -> None:
        """No target crosses a split, and scaling is learned from the training rows alone.

        A batch is a dict with `y`, `weight`, and where they apply `x` and `lengths`. With `context`
        and `horizon`, `y` is the horizon's rows. `past` and `x` then cover the context, `known` has
        the future inputs over both, and `sequence` and `origin` say where the horizon begins.
        `spread` is the series' usual standard deviation within a context, over its training rows.

        Args:
            data: A tensor, array or DataFrame, `(T, m)` or `(sequences, T, m)`; a list of them; one
                or more files for `read_series`, in which `$VARIABLE` is expanded; or `"macro"` or
                `"delay"` for `load_macro()` or `make_delay_task()`.
            columns: The names of the series to model; by default all that are not inputs.
            inputs: The names of the input columns, or their values, with a row for each row of
                `data`. A forecaster sees them over its context alone.
            lengths: For padded sequences.
            rows: Use only rows [first, stop) of the data.
            transform: As in `fit`; it applies to the modelled series.
            window: Rows in a training window; None takes each sequence's training rows whole.
                Validation and test rows are taken whole.
            stride: Between the starts of training windows; by default `window`, or else 1.
            batch_size: Windows in a step, over all processes together.
            validation: The share of each sequence, or if 1 or more the rows, held out for
                validation. With `labels`, the share or number of sequences, drawn at random.
            test: The same for the last rows, held out for testing.
            standardize: Whether to give every column zero mean and unit variance on the training
                rows.
            shuffle: Whether each pass takes the training windows in a new order.
            seed: For the shuffle.
            num_workers: For the loaders.
            read_options: For `read_series`.
            context: Rows that a forecast is given. They may reach back into an earlier split.
            horizon: Rows that it forecasts. Validation and test take every origin.
            future_inputs: As `inputs`, for those that are known over the horizon too.
            labels: One target for each whole sequence, such as its class. It becomes `y`, and the
                series become `x`.
            static: For a forecaster, one row of attributes for each sequence, in their order: an
                array, a frame, a dict of columns, or the names of constant columns of `data`. Text
                and categories are one-hot coded. A batch has them as `static`.

        Attributes:
            scaling: After `setup`, the (mean, standard deviation) of `"y"`, `"x"`, `"known"` and
                `"static"`, if standardised.
        """
        super().__init__()
        if not (validation >= 0 and test >= 0):
            raise ValueError(
                f"validation and test must not be negative, got {validation!r} and {test!r}."
            )
        _check_kind_of_windows(window, context, horizon, future_inputs, static, labels)
        self._source = (data, columns, inputs, lengths, read_options or {})
        self._future_inputs = future_inputs
        self._labels = labels
        self._static = static
        self._coding: Coding = []
        self._rows = rows
        self._transform = transform
        self._held_out = (validation, test)
        self.window = None if window is None else check_count("window", window, 1)
        self.context = None if context is None else check_count("context", context, 1)
        self.horizon = None if horizon is None else check_count("horizon", horizon, 1)
        self.stride = (self.window or 1) if stride is None else check_count("stride", stride, 1)
        self.batch_size = check_count("batch_size", batch_size, 1)
        self.num_workers = num_workers
        self.standardize = standardize
        self.shuffle = shuffle
        self.seed = check_count("seed", seed)
        self.scaling: dict[str, tuple[Tensor, Tensor]] = {}
        self._series: dict[str, Tensor] = {}
        self._names: dict[str, list[str]] = {}
        self._known_names: dict[str, list[str]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(with_later_attributes("SeriesDataModule", state))

    def _read(self) -> dict[str, Table]:
        data, columns, inputs, lengths, options = self._source
        given = {"x": inputs, "known": self._future_inputs}
        given["static"] = as_texts(self._static) or None
        tables = read_tables(data, columns, given, lengths, options)
        return {key: _in_known_order(x, self._known_names.get(key)) for key, x in tables.items()}

    def _match_columns(self, known: dict[str, list[str]]) -> None:
        """Take the columns in the order that a trained model has them, if they are the same."""
        known = {key: list(names) for key, names in known.items() if names}
        if any(self._names.get(key, names) != names for key, names in known.items()):
            self._series = {}
            self.scaling = {}
        self._known_names = known

    def _match_coding(self, coding: Coding) -> None:
        """Code the static attributes as a trained model has them."""
        if coding and coding != self._coding:
            self._coding = coding
            self._series = {}

    def setup(self, stage: str | None = None) -> None:
        """Read, transform and split the data. Calling it again does nothing."""
        if self._series:
            return
        tables = within_rows(self._read(), self._rows)
        static = constant_columns(tables.pop("static")) if "static" in tables else self._static
        names = tables["y"].names or default_names(tables["y"].values.shape[-1])
        transform = Transform.parse(self._transform, names)
        self._names = {key: list(table.names) for key, table in tables.items() if table.names}
        self._metadata: dict[str, Any] = {"transform": list(transform.kinds)}
        for key, field in (("y", "names"), ("x", "exog_names"), ("known", "future_names")):
            if key in self._names:
                self._metadata[field] = self._names[key]
        transform.check_differences(tables["y"], names)
        y = transform.apply(tables["y"], names)
        inputs = {key: x.drop_rows(transform.rows_lost) for key, x in tables.items() if key != "y"}
        series, ends = as_sequences({"y": y} | inputs)
        if static is not None:
            attributes, self._coding = encode(static, len(ends), self._coding)
            series["static"] = attributes.unsqueeze(1)
            self._metadata["static"] = self._coding
        self._has_gaps = bool(fill_padding(series["y"], ends, 0).isnan().any())
        self._edges = (
            self._split_rows(ends) if self._labels is None else self._split_sequences(ends)
        )
        for key, values in series.items() if self.standardize else ():
            center, scale = self.scaling.setdefault(key, moments(values, self._edges[1]))
            series[key] = (values - center) / scale
        self._series = series

    def _split_rows(self, ends: Tensor) -> list[Tensor]:
        """Each sequence's rows at which training, validation and test begin, and its end."""
        validation, test = (
            torch.full_like(ends, int(n)) if n >= 1 else (ends.double() * n).round().long()
            for n in self._held_out
        )
        training = ends - validation - test
        needed = self.window or 1
        wanted = f"window={self.window}"
        if self.context is not None and self.horizon is not None:
            needed = self.context + self.horizon
            wanted = f"context={self.context} and horizon={self.horizon}"
            for name, rows in (("validation", validation), ("test", test)):
                if 0 < rows.max() < self.horizon:
                    raise ValueError(
                        f"The split leaves {rows.max()} {name} rows, fewer than horizon="
                        f"{self.horizon}. Raise {name}, or lower the horizon."
                    )
        if training.min() < 1 or training.max() < needed:
            raise ValueError(
                f"The split leaves {training.min()} training rows, too few for {wanted}. Lower "
                "that, validation or test."
            )
        return [0 * ends, training, ends - test, ends]

    def _split_sequences(self, ends: Tensor) -> list[Tensor]:
        """The same, where all of a sequence's rows go to one split."""
        self._labels = as_tensor("labels", self._labels, torch.device("cpu")).cpu()
        count = len(ends)
        if self._labels.shape[:1] != (count,):
            raise ValueError(
                f"labels must have one entry for each of the {count} sequences, got shape "
                f"{tuple(self._labels.shape)}."
            )
        validation, test = (int(n) if n >= 1 else round(n * count) for n in self._held_out)
        if validation + test >= count:
            raise ValueError(
                f"The split leaves none of the {count} sequences to train on. Hold out fewer."
            )
        rank = torch.randperm(
            count, generator=torch.Generator().manual_seed(self.seed), device="cpu"
        )
        return [0 * ends, ends * (rank >= validation + test), ends * (rank >= test), ends]

    def _training_rows(self) -> tuple[Tensor, Tensor | None, Tensor]:
        return self._series["y"], self._series.get("x"), self._edges[1]

    def _examples(self, first: int, last: int, training: bool) -> Examples:
        """From the split that begins at edge `first` to that which ends at edge `last`."""
        self.setup()
        trainer = self.trainer
        dtype = torch.float64 if trainer is None else widest_dtype(trainer.strategy.root_device)
        series = {key: values.to(dtype) for key, values in self._series.items()}
        rows = (self._edges[first], self._edges[last])
        stride = self.stride if training else 1
        if self.context is not None and self.horizon is not None:
            return ForecastWindows(
                series, *rows, self.context, self.horizon, stride, self._edges[1]
            )
        labels = self._labels
        labels = labels.to(dtype) if labels is not None and labels.is_floating_point() else labels
        return Windows(series, *rows, self.window if training else None, stride, labels)

    def _loader(self, examples: Examples, training: bool = False) -> Any:
        if len(examples) == 0:
            return []
        trainer = self.trainer
        place = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        batches = Batches(examples, self.batch_size, self.shuffle and training, self.seed, *place)
        # A trainer may ask for a new loader in each epoch, which must not begin the stream again.
        epoch = trainer.current_epoch if training and trainer is not None else 0
        kind = ResumableLoader if training else DataLoader
        # With a generator of its own, a loader leaves the global random state alone.
        return kind(
            batches,
            batch_size=None,
            sampler=Positions(batches, epoch * len(batches)),
            num_workers=self.num_workers,
            generator=torch.Generator(),
        )

    def train_dataloader(self) -> Any:
        """Windows of the training rows."""
        return self._loader(self._examples(0, 1, True), training=True)

    def val_dataloader(self) -> Any:
        """Each sequence's validation rows, or each window whose horizon lies in them."""
        return self._loader(self._examples(1, 2, False))

    def test_dataloader(self) -> Any:
        """The same for the test rows."""
        return self._loader(self._examples(2, 3, False))

    def predict_dataloader(self) -> Any:
        """As for the test rows or, if there are none, for all rows."""
        examples = self._examples(2, 3, False)
        return self._loader(examples if len(examples) else self._examples(0, 3, False))

    def state_dict(self) -> dict[str, Any]:
        """The scaling and the columns' order, so that a checkpoint can be used on new data."""
        scaling = {key: list(pair) for key, pair in self.scaling.items()}
        return {"scaling": scaling, "names": self._names, "static": self._coding}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Use a checkpoint's scaling and order of columns in place of this data's own."""
        self._match_columns(state_dict.get("names", {}))
        self._match_coding(state_dict.get("static", []))
        self.scaling = {
            key: (center.cpu(), scale.cpu())
            for key, (center, scale) in state_dict["scaling"].items()
        }
        if self._names or self._coding:
            self._series = {}
            self.setup()


def _in_known_order(table: Table, names: list[str] | None) -> Table:
    return table.select(names) if set(names or ()) == set(table.names or ()) else table


def _check_kind_of_windows(
    window: int | None,
    context: int | None,
    horizon: int | None,
    future_inputs: Any,
    static: Any,
    labels: Any,
) -> None:
    if (context is None) != (horizon is None):
        raise ValueError(f"context and horizon go together, got {context!r} and {horizon!r}.")
    if future_inputs is not None and context is None:
        raise ValueError(
            "future_inputs are for a forecaster; pass context and horizon, or use inputs."
        )
    if static is not None and context is None:
        raise ValueError("static is for a forecaster; pass context and horizon, or use inputs.")
    given = {"window": window, "context": context, "labels": labels}
    chosen = [name for name, value in given.items() if value is not None]
    if len(chosen) > 1:
        raise ValueError(f"{' and '.join(chosen)} each say how to cut the data; pass one of them.")
