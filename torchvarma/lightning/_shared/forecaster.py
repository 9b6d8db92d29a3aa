"""A forecasting network and the VARMA model of its errors, trained together by Lightning."""

import math
from dataclasses import replace
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from torchvarma._checks import check_choice, check_count, check_level
from torchvarma._compat.modules import upgrade_forecaster
from torchvarma._runtime import moved_to, widen
from torchvarma.functional import Forecast
from torchvarma.lightning._shared import metrics
from torchvarma.lightning._shared.base import Scores, Trainable, optimizer_options
from torchvarma.lightning._shared.data import SeriesDataMixin
from torchvarma.lightning._shared.forecast_parts import (
    WINDOW_FIELDS,
    Sizes,
    Standardizer,
    Window,
    make_network,
    run_network,
)
from torchvarma.lightning._shared.last_window import last_window
from torchvarma.lightning._shared.losses import BY_CELL
from torchvarma.lightning._shared.networks import input_dtype
from torchvarma.lightning._shared.sources import moments
from torchvarma.lightning._shared.spreads import WindowSpreads
from torchvarma.nn import VARMALoss, parameter_groups
from torchvarma.nn._blocks import _reset_children
from torchvarma.nn._error_process import ErrorProcess
from torchvarma.nn._varma_loss import check_momentum

_ERRORS_RATE = 0.03
"""The least learning rate of the errors' few weights, which must move by whole units."""
_CELLS_FOR_SPREADS = 2**22


class ForecasterMixin(Trainable):
    _adam_rate = 0.002
    network: nn.Module
    errors: VARMALoss

    def __init__(
        self,
        network: Any = None,
        dim: int | None = None,
        context: int | None = None,
        horizon: int | None = None,
        *,
        errors: tuple[int, int] | None = (1, 0),
        factors: int | None = None,
        momentum: float | None = None,
        past_inputs: int | None = None,
        future_inputs: int | None = None,
        static_inputs: int | None = None,
        scaling: Literal["standard", "mean"] | None = "standard",
        loss: Literal["likelihood", "mse", "mae", "huber"] = "likelihood",
        level: float = 0.9,
        lr: float | None = None,
        weight_decay: float = 0.0,
        decay_steps: int | None = None,
    ) -> None:
        """It standardises the data by the training rows, and then each window by its own context.

        Batches come from a `SeriesDataModule` with `context` and `horizon`, or are pairs
        `(past, y)`. A size that is left as None is taken from that data module.

        Validation and test log `loss`, `nll`, `mse`, `mae`, `crps` and `coverage` for each observed
        cell of the standardised series. `mse_original`, `mae_original` and `crps_original` are in
        the data's own units.

        Args:
            network: None for a `BlockForecaster`, or a dict of its options. Or any module from
                `(batch, context, columns)` to `(batch, horizon, dim)`; the columns are the series,
                the past inputs, the future inputs and the static attributes, and it is also passed
                the future inputs over the horizon, if there are any. Or a list of layers as for
                `LitSequenceModel`, which runs on through the horizon with zeros for what is
                unknown; `max_memory` is then the window's length. To load a module of your own,
                pass it again as `network=`.
            dim: The number of series.
            context: Rows that a forecast is given.
            horizon: Rows that it forecasts.
            errors: The orders (p, q) of the errors' model. None is (0, 0): independent in time.
            factors: As in `VARMALoss`, for many series.
            momentum: As in `VARMALoss`.
            past_inputs: The number of inputs that are known over the context alone.
            future_inputs: The number that are known over the horizon too.
            static_inputs: The columns of a sequence's attributes, once categories are coded.
            scaling: Whether a window loses its context's mean and spread, its mean, or nothing.
                The spread is mixed with what is usual for the series, in a ratio that is estimated
                from the training rows. But for None, each series of a panel is in its own units.
            loss: With `"likelihood"` the network and the errors' model share one objective. With
                the others the network minimises that, and the errors' model follows its errors.
            level: Of the intervals whose coverage is logged.
            lr: For AdamW; by default 0.002. The errors' model gets at least 0.03.
            weight_decay: For the network, but not for the weights that set poles.
            decay_steps: The steps over which the rate falls to zero; None keeps it constant.
        """
        super().__init__()
        check_choice("scaling", scaling, ("standard", "mean", None))
        check_choice("loss", loss, ("likelihood", *BY_CELL))
        check_level(level)
        if not 0 <= weight_decay < math.inf:
            raise ValueError(f"weight_decay must be finite and not negative, got {weight_decay!r}.")
        if errors is not None and (not isinstance(errors, list | tuple) or len(errors) != 2):
            raise ValueError(f"errors must be the orders (p, q), or None; got {errors!r}.")
        inputs = (past_inputs, future_inputs, static_inputs)
        given = zip(Sizes._fields, (dim, context, horizon, *inputs), strict=True)
        sizes = {
            name: x if x is None else check_count(name, x, int("inputs" not in name))
            for name, x in given
        }
        rates = optimizer_options("adam", lr, decay_steps)
        orders = [check_count("An order in errors", order) for order in errors or (0, 0)]
        options = {
            "network": None,
            "errors": orders,
            "factors": None if factors is None else check_count("factors", factors, 1),
            "momentum": None if momentum is None else check_momentum(momentum, orders[1]),
            "scaling": scaling and str(scaling),
            "loss": str(loss),
            "level": float(level),
            "weight_decay": float(weight_decay),
            "lr": rates["lr"],
            "decay_steps": rates["decay_steps"],
        }
        self._remember(options | sizes)
        self._given_network = [network]  # in a list, so that a module is not registered twice
        self._sizes: Sizes | None = None
        self._metadata: dict[str, Any] = {}
        if None not in (dim, context, horizon):
            self._build(Sizes(*(size or 0 for size in sizes.values())))

    def _build(self, sizes: Sizes) -> None:
        self.network, plain = make_network(self._given_network[0], sizes)
        options: Any = {name: self.hparams.get(name) for name in ("factors", "momentum")}
        self.errors = VARMALoss(sizes.dim, *self.hparams["errors"], **options)
        columns = {"y": sizes.dim, "x": sizes.past_inputs, "known": sizes.future_inputs}
        columns["static"] = sizes.static_inputs
        self.standardizers = nn.ModuleDict(
            {key: Standardizer(n) for key, n in columns.items() if n}
        )
        self.spreads = WindowSpreads(sizes.dim)
        self._sizes = sizes
        self._declared = {name: self.hparams.get(name) for name in Sizes._fields}
        for kept in (self.hparams, self._hparams_initial):
            kept.update(network=plain, **sizes._asdict())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_forecaster(self, WindowSpreads)

    def reset_parameters(self) -> None:
        """Initialise every part anew. The next training takes its units from the data again."""
        _reset_children(self)
        self._metadata = {}

    @property
    def _built(self) -> Sizes:
        if self._sizes is None:
            raise ValueError(
                "The forecaster does not know its sizes yet. Pass dim, context and horizon, or "
                "train it on a SeriesDataModule."
            )
        return self._sizes

    def _get_metadata(self) -> dict[str, Any]:
        return self._metadata | {"sizes": list(self._built)}

    def _set_metadata(self, metadata: dict[str, Any]) -> None:
        self._metadata = {key: value for key, value in metadata.items() if key != "sizes"}
        if self._sizes != (sizes := Sizes(*metadata["sizes"])):
            self._build(sizes)

    def setup(self, stage: str) -> None:
        """Takes any missing sizes from the data module, and has it follow the known columns."""
        data = self._data()
        if data is None:
            return
        if data.context is None or data.horizon is None:
            raise ValueError(
                "A forecaster needs windows; give SeriesDataModule context and horizon."
            )
        fields = {"y": "names", "x": "exog_names", "known": "future_names"}
        data._match_columns({key: self._metadata.get(field, []) for key, field in fields.items()})
        data._match_coding(self._metadata.get("static", []))
        data.setup()
        self._check_transform(data._metadata["transform"])
        dim, *inputs = (
            data._series[key].shape[-1] if key in data._series else 0 for key in WINDOW_FIELDS
        )
        sizes = Sizes(dim, data.context, data.horizon, *inputs)
        is_free = self._sizes is None or not self._metadata
        declared = self.hparams if self._sizes is None or not is_free else self._declared
        for name, size in sizes._asdict().items():
            if declared.get(name) not in (None, size):
                raise ValueError(
                    f"The forecaster has {name}={declared[name]}, but the data has {size}."
                )
        if sizes != self._sizes:
            self._build(sizes)

    def _check_transform(self, kinds: list[str]) -> None:
        if any("diff" in kind for kind in kinds):
            raise ValueError(
                f"The data's transform is {kinds}, but a forecaster takes levels, and centres each "
                'window itself. Use the transform "log", or none.'
            )
        if kinds != self._metadata.get("transform", kinds):
            raise ValueError(
                f"The forecaster was trained with the transform {self._metadata['transform']}, and "
                f"the data has {kinds}. Give the data module the same."
            )

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """A new forecaster takes its units from the training rows, or else from the first batch."""
        if self._metadata:
            return
        data = self._data()
        window = Window.of(batch)
        window.check(self._built)
        for key, own in self.standardizers.items():
            if data is None:
                values = getattr(window, WINDOW_FIELDS[key][0])
                found = moments(values.reshape(len(values), -1, values.shape[-1]), values.shape[1])
            else:
                found = data.scaling.get(key) or moments(data._series[key], data._edges[1])
            for buffer, value in zip(own.buffers(), found, strict=True):
                buffer.copy_(self.trainer.strategy.broadcast(value.cpu().to(buffer.dtype)))
        self._estimate_spreads(window, data)
        self._metadata = dict(data._metadata) if data else {"transform": ["none"] * self._built.dim}

    def _estimate_spreads(self, first: Window, data: SeriesDataMixin | None) -> None:
        """From evenly spaced training windows or, with no data module, from the first batch."""
        if data is None:
            self.spreads.estimate(self._standardised(first, {}), None)
        else:
            examples = data._examples(0, 1, training=True)
            most = _CELLS_FOR_SPREADS // (
                self._built.dim * (self._built.context + self._built.horizon)
            )
            chosen = torch.linspace(
                0, len(examples) - 1, min(len(examples), max(most, 64)), device="cpu"
            )
            batch = {key: x.to(self.device) for key, x in examples.take(chosen.long()).items()}
            self.spreads.estimate(self._of_batch(batch), len(data._series["y"]) > 1)
        for buffer in self.spreads.buffers():
            buffer.copy_(self.trainer.strategy.broadcast(buffer.cpu()))

    def _adam(self, rate: float) -> torch.optim.Optimizer:
        assert self._built
        groups = parameter_groups(self.network, self.hparams["weight_decay"])
        own = {"params": self.errors.parameters(), "lr": max(rate, _ERRORS_RATE), "weight_decay": 0}
        return torch.optim.AdamW([*groups, own], rate)

    def _standardised(self, window: Window, scaling: dict[str, tuple[Tensor, Tensor]]) -> Window:
        """In the forecaster's own units, from those of a data module that has this scaling."""
        window.check(self._built)
        changes = {}
        for key, own in self.standardizers.items():
            for field in WINDOW_FIELDS[key]:
                if (values := getattr(window, field)) is None:
                    continue
                if key in scaling:
                    center, scale = (moved_to(x, values.device) for x in scaling[key])
                    values = values * scale + center
                changes[field] = own(values)
        if window.spread is not None:
            unit = moved_to(scaling["y"][1], window.spread.device) if "y" in scaling else 1
            changes["spread"] = window.spread * unit / self._units.scale
        return window._replace(**changes)

    def _of_batch(self, batch: Any) -> Window:
        data = self._data()
        return self._standardised(Window.of(batch), {} if data is None else data.scaling)

    def _predict(self, window: Window) -> tuple[Tensor, Tensor]:
        """The standardised prediction, and each window's spread. A gap counts as the mean."""
        sizes = self._built
        center, spread = self.spreads(window, self.hparams["scaling"])
        dtype = input_dtype(self.network, self.dtype)
        columns = [((window.past - center) / spread).nan_to_num(0), window.x]
        future = None
        if window.known is not None:
            before, future = window.known.to(dtype).split([sizes.context, sizes.horizon], 1)
            columns.append(before)
        if window.static is not None:
            columns.append(window.static.unsqueeze(1).expand(-1, sizes.context, -1))
        past = torch.cat([each.to(dtype) for each in columns if each is not None], -1)
        return center + spread * run_network(self.network, past, future, sizes), spread

    def _std(self, spread: Tensor) -> Tensor:
        return spread * self.errors._process(self._built.horizon).stddev

    def _scores(self, batch: Any, training: bool) -> Scores:
        window = self._of_batch(batch)
        if (y := window.y) is None:
            raise ValueError("The batch has no targets; pass pairs (past, y).")
        prediction, spread = self._predict(window)
        point_loss = BY_CELL.get(self.hparams["loss"])
        followed = prediction if point_loss is None else prediction.detach()
        data = self._data()
        missing = None if data is None else data._has_gaps
        # The copy that stands in for a process's empty share must not reach running moments.
        counts = None if window.weight is None else (window.weight > 0)[:, None, None]
        nll, cells = self.errors._by_sequence(followed, y, None, missing, spread, counts)
        cells = cells if isinstance(cells, Tensor) else torch.full_like(nll.detach(), cells)
        loss = nll
        if point_loss is not None:
            unit = self.spreads.series_unit(window)
            target = (y.nan_to_num(0) / unit).to(prediction.dtype)
            by_cell = point_loss(prediction / unit, target, reduction="none")
            # The two parts share no weights, so the value shown is the network's alone.
            loss = metrics.summed(by_cell, y) + nll - nll.detach()
        found = {} if training else self._metrics(prediction, self._std(spread), y)
        return Scores(loss, cells, window.weight, {"nll": nll.detach(), **found})

    def _logged(self, like: Tensor) -> Tensor:
        kinds = self._metadata.get("transform", ["none"] * self._built.dim)
        return torch.tensor([kind == "log" for kind in kinds], device=like.device)

    def _metrics(self, mean: Tensor, std: Tensor, y: Tensor) -> dict[str, Tensor]:
        found = metrics.normal_scores(mean, std, y)
        found["coverage"] = metrics.is_covered(mean, std, y, self.hparams["level"])
        own = self._units
        original = (own.undo(mean), std * own.scale, own.undo(y))
        of_logs = metrics.lognormal_scores(*original)
        for name, plain in metrics.normal_scores(*original).items():
            found[f"{name}_original"] = torch.where(self._logged(y), of_logs[name], plain)
        return {name: metrics.summed(scores, y) for name, scores in found.items()}

    @property
    def _units(self) -> Standardizer:
        return cast(Standardizer, self.standardizers["y"])

    def _process(self, window: Window) -> ErrorProcess:
        """In the data's units, after any logarithm."""
        prediction, spread = self._predict(window)
        scale = widen(spread * self._units.scale).squeeze(-2)
        return self._around(self._units.undo(prediction), scale)

    def _around(self, mean: Tensor, scale: Tensor) -> ErrorProcess:
        """A scale for each series leaves the errors' process of its own kind."""
        return cast(ErrorProcess, self.errors.distribution(mean, scale=scale))

    def _forecast(self, process: ErrorProcess) -> Forecast:
        found = process._law_of_event()
        logged = self._logged(found.mean)
        return found._exponentiated(logged) if logged.any() else found

    def forward(
        self,
        past: Tensor,
        x: Tensor | None = None,
        known: Tensor | None = None,
        static: Tensor | None = None,
    ) -> ErrorProcess:
        """The joint law of the horizon, for windows in the data's units, after any logarithm.

        Args:
            past: `(batch, context, dim)`.
            x: `(batch, context, past_inputs)`.
            known: `(batch, context + horizon, future_inputs)`.
            static: `(batch, static_inputs)`.
        """
        return self._process(self._standardised(Window(past, None, x, known, static=static), {}))

    def predict_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """`mean`, `std`, `lower` and `upper` in the original units, and the batch's `origin`."""
        found = self._forecast(self._process(self._of_batch(batch)))
        lower, upper = found.interval(self.hparams["level"])
        places = {
            key: batch[key]
            for key in ("sequence", "origin")
            if isinstance(batch, dict) and key in batch
        }
        return {"mean": found.mean, "std": found.std, "lower": lower, "upper": upper} | places

    @torch.no_grad()
    def forecast(
        self,
        data: Any,
        steps: int | None = None,
        *,
        inputs: Any = None,
        future: Any = None,
        static: Any = None,
    ) -> Forecast:
        """The rows after `data`, in its original units, with dates and joint paths.

        Args:
            data: A frame with the series and any inputs, by name; or a tensor `(..., T, dim)`. Its
                last `context` rows are the context. For a forecaster of a panel, all of its rows
                say what spread is usual for the series.
            steps: At most the horizon, which is the default.
            inputs: The past inputs and then the future inputs, over the rows of `data`, if they are
                not among its columns.
            future: The future inputs over the horizon. Dated rows are matched by date.
            static: A row of attributes for each sequence, if they are not among the data's columns.
        """
        sizes = self._built
        steps = sizes.horizon if steps is None else check_count("steps", steps, 1)
        if steps > sizes.horizon:
            raise ValueError(f"steps={steps} is past the forecaster's horizon of {sizes.horizon}.")
        found = last_window(data, inputs, future, static, sizes, self._metadata, self.device)
        modes = [(part, part.training) for part in self.modules()]
        try:
            prediction, spread = self.eval()._predict(self._standardised(found.window, {}))
        finally:
            for part, was_training in modes:
                part.training = was_training
        mean = self._units.undo(prediction)[:, :steps].reshape(*found.batch, steps, -1)
        scale = widen(spread * self._units.scale).reshape(*found.batch, -1)
        forecast = self._forecast(self._around(mean, scale))
        index = None if found.index is None else found.index[:steps]
        return replace(forecast, index=index, names=found.names)
