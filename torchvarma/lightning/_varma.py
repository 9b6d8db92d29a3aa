"""A VARMA model trained by Lightning."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchvarma._padding import fill_padding
from torchvarma.estimation._problem.sample import Sample
from torchvarma.estimation._search.starts import default_start
from torchvarma.estimation._search.storing import write_into
from torchvarma.lightning._base import Batch, Trainable, optimizer_options
from torchvarma.lightning._data import SeriesDataModule
from torchvarma.models import VARMA


class LitVARMA(Trainable):
    """One `VARMA`, `.model`, fitted to all sequences by the exact likelihood.

    The loss is the negative log-likelihood for each observed cell. Batches come from
    `SeriesDataModule`, or are tensors `y`, or pairs `(x, y)`.

    Args:
        dim: The number of series.
        p: Autoregressive lags.
        q: Moving-average lags.
        parametrization: As in `VARMA`.
        max_radius: As in `VARMA`.
        mean: As in `VARMA`.
        exog_dim: As in `VARMA`.
        covariance: As in `VARMA`.
        optimizer: L-BFGS needs every step to see the same data.
        lr: By default 0.01 for Adam, and 1 for L-BFGS.
        decay_steps: The steps over which Adam's rate falls to zero; None keeps it constant.
        initialize: Whether an untouched model takes its units and a regression start from the
            training data when training begins.
        missing: As in `functional.log_likelihood`; `SeriesDataModule` supplies it.
    """

    _adam_rate = 0.01

    def __init__(
        self,
        dim: int,
        p: int,
        q: int = 0,
        *,
        parametrization: Literal["pacf", "vq"] = "pacf",
        max_radius: float = 1.0,
        mean: bool = True,
        exog_dim: int = 0,
        covariance: Literal["full", "diagonal"] = "full",
        optimizer: Literal["adam", "lbfgs"] = "adam",
        lr: float | None = None,
        decay_steps: int | None = None,
        initialize: bool = True,
        missing: bool | None = None,
    ) -> None:
        super().__init__()
        self.model = VARMA(
            dim,
            p,
            q,
            parametrization=parametrization,
            max_radius=max_radius,
            mean=mean,
            exog_dim=exog_dim,
            covariance=covariance,
        )
        config = self.model._config()
        kept = ("dim", "p", "q", "parametrization", "max_radius", "mean", "exog_dim", "covariance")
        flags = {
            "initialize": bool(initialize),
            "missing": None if missing is None else bool(missing),
        }
        self._remember(
            {key: config[key] for key in kept}
            | optimizer_options(optimizer, lr, decay_steps)
            | flags
        )

    def forward(self, y: Tensor, exog: Tensor | None = None) -> Tensor:
        """Each sequence's log-likelihood."""
        return self.model.log_prob(y, exog=exog)

    def _data(self) -> SeriesDataModule | None:
        data = getattr(self._trainer, "datamodule", None)
        return data if isinstance(data, SeriesDataModule) else None

    def setup(self, stage: str) -> None:
        """A model that knows its series' names has the data module follow their order."""
        data, metadata = self._data(), self.model.metadata
        if data is not None and "names" in metadata:
            data._match_columns({"y": metadata["names"], "x": metadata.get("exog_names", [])})
            data.setup()

    def _losses(self, batch: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        y, x, lengths, weight = Batch.of(batch)
        missing, data = self.hparams["missing"], self._data()
        if missing is None and data is not None:
            missing = data._has_gaps
        cells = fill_padding(~y.isnan(), y.shape[-2] if lengths is None else lengths, False).sum(
            (-2, -1)
        )
        return -self.model.log_prob(y, exog=x, lengths=lengths, missing=missing), cells, weight

    def _is_untouched(self) -> bool:
        scale = self.model.parametrizations.cov[0].scale
        return not any(p.any() for p in self.model.parameters()) and bool((scale == 1).all())

    def on_train_start(self) -> None:
        """Initialises the model from the training data."""
        super().on_train_start()
        data, options = self._data(), self.hparams
        if data is not None and not data.standardize:
            self.model.metadata = dict(data._metadata)
        if not (options["initialize"] and self.global_step == 0 and self._is_untouched()):
            return
        loader: Any = self.trainer.train_dataloader
        y, x, lengths = Batch.of(next(iter(loader)))[:3] if data is None else data._training_rows()
        sample = Sample.read(y, x, lengths, None, pooled=True)
        self.model._series(sample.y.values, self.model.exog_level)
        if (0 if x is None else x.shape[-1]) != self.model.exog_dim:
            raise ValueError(
                f"The model has exog_dim={self.model.exog_dim}, which is not the data's "
                "number of inputs."
            )
        choices = {key: options[key] for key in ("mean", "covariance", "max_radius")}
        with torch.no_grad():
            problem = sample.problem(sample.structure(options["p"], options["q"], **choices))
            write_into(self.model, problem, default_start(problem))
        if self.trainer.world_size > 1:
            state = {key: value.cpu() for key, value in self.model.state_dict().items()}
            self.model.load_state_dict(self.trainer.strategy.broadcast(state))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Adds the model's metadata."""
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchvarma"]["metadata"] = self.model.metadata

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restores the dtype and the model's metadata."""
        super().on_load_checkpoint(checkpoint)
        self.model.metadata = checkpoint.get("torchvarma", {}).get("metadata", {})
