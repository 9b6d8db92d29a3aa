"""A VARMA model trained by Lightning."""

import logging
import warnings
from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor

from torchvarma._padding import fill_padding
from torchvarma.estimation._initialize import initialize
from torchvarma.lightning._shared.base import Batch, Scores, Trainable, optimizer_options
from torchvarma.models import VARMA, FactorVARMA
from torchvarma.models._factor_parameters import refuse_beside_factors


class VARMAMixin(Trainable):
    _adam_rate = 0.01

    def __init__(
        self,
        dim: int,
        p: int,
        q: int = 0,
        *,
        parametrization: Literal["pacf", "vq", "radial"] = "pacf",
        max_radius: float = 1.0,
        mean: bool = True,
        exog_dim: int = 0,
        covariance: Literal["full", "diagonal"] = "full",
        d: int = 0,
        seasonal_order: Sequence[int] | None = None,
        regressor_dim: int = 0,
        cointegration_rank: int | None = None,
        factors: int | None = None,
        noise_lags: int = 0,
        optimizer: Literal["adam", "lbfgs"] = "adam",
        lr: float | None = None,
        decay_steps: int | None = None,
        initialize: bool = True,
        missing: bool | None = None,
    ) -> None:
        """The loss is the negative log-likelihood for each observed cell. Batches come from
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
            d: As in `VARMA`. Each window is given its own first rows.
            seasonal_order: As in `VARMA`.
            regressor_dim: As in `VARMA`. The regressors are the last columns of `x`.
            cointegration_rank: As in `VARMA`.
            factors: With a number, the model is a `FactorVARMA`, and p and q are its factors'
                orders. It takes none of the options from `exog_dim` to `cointegration_rank`.
            noise_lags: As in `FactorVARMA`.
            optimizer: L-BFGS needs every step to see the same data.
            lr: By default 0.01 for Adam, and 1 for L-BFGS.
            decay_steps: The steps over which Adam's rate falls to zero; None keeps it constant.
            initialize: Whether an untouched model is started from the training data, as by
                `torchvarma.initialize`, when training begins.
            missing: As in `functional.log_likelihood`; `SeriesDataModule` supplies it.
        """
        super().__init__()
        shared: dict[str, Any] = {
            "parametrization": parametrization,
            "max_radius": max_radius,
            "mean": mean,
        }
        of_varma: dict[str, Any] = {
            "exog_dim": exog_dim,
            "covariance": covariance,
            "d": d,
            "seasonal_order": seasonal_order,
            "regressor_dim": regressor_dim,
            "cointegration_rank": cointegration_rank,
        }
        self.model: Any
        if factors is None:
            if noise_lags:
                raise ValueError(
                    f"noise_lags={noise_lags} belongs to a factor model; pass factors."
                )
            self.model = VARMA(dim, p, q, **shared, **of_varma)
        else:
            refuse_beside_factors(of_varma)
            self.model = FactorVARMA(dim, factors, p, q, noise_lags=noise_lags, **shared)
        config = self.model._config()
        names = ("dim", "p", "q", "factors", "noise_lags", *shared, *of_varma)
        kept = [name for name in names if name in config]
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
        return self.model.log_prob(y, **self._inputs(exog))

    def _inputs(self, x: Tensor | None) -> dict[str, Any]:
        """The columns of x, as the model's `exog` and `regressors`."""
        first = self.model.exog_dim
        if x is None:
            return {}
        if not self.model.regressor_dim:
            return {"exog": x}
        return {"exog": x[..., :first] if first else None, "regressors": x[..., first:]}

    def _get_metadata(self) -> dict[str, Any]:
        return self.model.metadata

    def _set_metadata(self, metadata: dict[str, Any]) -> None:
        self.model.metadata = metadata

    def setup(self, stage: str) -> None:
        """A model that knows its series' names has the data module follow their order."""
        data = self._data()
        metadata = self.model.metadata
        if data is not None and "names" in metadata:
            inputs = [*metadata.get("exog_names", ()), *metadata.get("regressor_names", ())]
            data._match_columns({"y": metadata["names"], "x": inputs})
            data.setup()

    def _log_likelihoods(self, batch: Batch) -> Tensor:
        missing = self.hparams["missing"]
        data = self._data()
        if missing is None and data is not None:
            missing = data._has_gaps
        inputs = self._inputs(batch.x)
        return self.model.log_prob(batch.y, lengths=batch.lengths, missing=missing, **inputs)

    def _scores(self, batch: Any, training: bool) -> Scores:
        y, _, lengths, weight = found = Batch.of(batch)
        seen = fill_padding(~y.isnan(), y.shape[-2] if lengths is None else lengths, False)
        cells = (seen.sum(-2) - self.model._spec.rows_given).clamp(min=0).sum(-1)
        return Scores(-self._log_likelihoods(found), cells, weight)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Each sequence's log-likelihood, as from calling the module. `.model` forecasts."""
        return self._log_likelihoods(Batch.of(batch))

    def _with_regressors_named(self, metadata: dict[str, Any]) -> dict[str, Any]:
        if self.model.regressor_dim and "exog_names" in metadata:
            names = metadata.pop("exog_names")
            metadata["regressor_names"] = names[self.model.exog_dim :]
            if self.model.exog_dim:
                metadata["exog_names"] = names[: self.model.exog_dim]
        return metadata

    def on_train_start(self) -> None:
        """Initialises the model from a `SeriesDataModule`'s training rows."""
        super().on_train_start()
        data = self._data()
        if data is not None:
            if not data.standardize:
                self.model.metadata = self._with_regressors_named(dict(data._metadata))
            self._initialize(*data._training_rows())

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Or from another loader's first batch. Drawing one beforehand would disturb it."""
        if self.global_step == 0 and batch_idx == 0 and self._data() is None:
            self._initialize(*Batch.of(batch)[:3])

    def _initialize(self, y: Tensor, x: Tensor | None, lengths: Tensor | None) -> None:
        options = self.hparams
        if not (options["initialize"] and self.global_step == 0 and self.model._is_new()):
            return
        if (0 if x is None else x.shape[-1]) != self.model.exog_dim + self.model.regressor_dim:
            raise ValueError(
                f"The model has exog_dim={self.model.exog_dim} and regressor_dim="
                f"{self.model.regressor_dim}, whose sum is not the data's number of inputs."
            )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            initialize(self.model, y, lengths=lengths, **self._inputs(x))
        for warning in caught:  # a poor start is no fault, since training goes on from it
            logging.getLogger("torchvarma").warning("%s", warning.message)
        if self.trainer.world_size > 1:
            state = {key: value.cpu() for key, value in self.model.state_dict().items()}
            self.model.load_state_dict(self.trainer.strategy.broadcast(state))
