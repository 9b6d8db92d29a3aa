"""What the Lightning modules share: optimisers, the distributed loss, and checkpoints."""

import math
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor

from torchvarma._checks import check_choice, check_count

_CHECKPOINT_VERSION = 2


class Batch(NamedTuple):
    y: Tensor
    x: Tensor | None = None
    lengths: Tensor | None = None
    weight: Tensor | None = None

    @classmethod
    def of(cls, batch: Any) -> "Batch":
        """From the data module's dict, a tensor y, or a sequence (y,) or (x, y)."""
        if isinstance(batch, dict):
            found = cls(**batch)
            return found if found.lengths is None else found._replace(lengths=found.lengths.long())
        return cls(batch) if isinstance(batch, Tensor) else cls(*reversed(batch))


def optimizer_options(optimizer: str, lr: float | None, decay_steps: int | None) -> dict[str, Any]:
    """Checked, and as plain values: a NumPy number would save but not reload."""
    check_choice("optimizer", optimizer, ("adam", "lbfgs"))
    if lr is not None and not 0 < lr < math.inf:
        raise ValueError(f"lr must be positive, got {lr!r}.")
    steps = None if decay_steps is None else check_count("decay_steps", decay_steps, 1)
    return {
        "optimizer": str(optimizer),
        "lr": None if lr is None else float(lr),
        "decay_steps": steps,
    }


class Trainable(pl.LightningModule):
    """The base of the modules that `torchvarma train` accepts."""

    _adam_rate: float
    _hparams_initial: Any
    _random_state: Tensor | None = None

    def _losses(self, batch: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each sequence's summed loss, the cells that it counts, and the batch's weights."""
        raise NotImplementedError

    def _remember(self, options: dict[str, Any]) -> None:
        self.save_hyperparameters(options)
        for key in ("_class_path", "_instantiator"):  # LightningCLI's own record is not needed
            self.hparams.pop(key, None)
            self._hparams_initial.pop(key, None)

    def _loss(self, batch: Any, name: str) -> Tensor:
        losses, cells, weight = self._losses(batch)
        weight = torch.ones_like(losses) if weight is None else weight.to(losses.dtype)
        total = (losses * weight).sum()
        means = torch.stack([total.detach(), (cells * weight).sum()])
        if self._trainer is not None and self.trainer.world_size > 1:
            # DDP averages gradients but not values, and a line search must agree on both.
            means = self.trainer.strategy.reduce(means)
        loss = (total - total.detach() + means[0]) / torch.where(means[1] > 0, means[1], 1)
        if self._trainer is not None:
            training = name == "train_loss"  # reading the count would stall a GPU
            size = 1 if training else max(int(means[1]), 1)
            self.log(name, loss, prog_bar=True, batch_size=size, sync_dist=not training)
        return loss

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """The loss for each observed cell."""
        return self._loss(batch, "train_loss")

    def validation_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Logs `val_loss`."""
        return self._loss(batch, "val_loss")

    def test_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Logs `test_loss`."""
        return self._loss(batch, "test_loss")

    def configure_optimizers(self) -> Any:
        """Adam, with a cosine decay if `decay_steps` is set; or L-BFGS with a line search."""
        options, parameters = self.hparams, [p for p in self.parameters() if p.requires_grad]
        if options["optimizer"] == "lbfgs":
            return torch.optim.LBFGS(
                parameters,
                options["lr"] or 1.0,
                tolerance_grad=1e-9,
                tolerance_change=1e-13,
                line_search_fn="strong_wolfe",
            )
        adam, steps = (
            torch.optim.Adam(parameters, options["lr"] or self._adam_rate),
            options["decay_steps"],
        )
        if steps is None:
            return adam
        decay = torch.optim.lr_scheduler.LambdaLR(
            adam, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2
        )
        return {"optimizer": adam, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Adds the format version, and the random state that dropout draws from."""
        checkpoint["torchvarma"] = {
            "version": _CHECKPOINT_VERSION,
            "random_state": torch.get_rng_state(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Takes the checkpoint's dtype, where Lightning would round float64 to float32."""
        ours = checkpoint.get("torchvarma", {})
        if ours.get("version", 0) > _CHECKPOINT_VERSION:
            raise ValueError(
                f"The checkpoint has format version {ours['version']}, and this release "
                "reads up to "
                f"{_CHECKPOINT_VERSION}. It is from a newer release: upgrade torchvarma."
            )
        self.to(next(x.dtype for x in checkpoint["state_dict"].values() if x.is_floating_point()))
        if self._trainer is not None and self.trainer.world_size == 1:
            self._random_state = ours.get("random_state")

    def on_train_start(self) -> None:
        """A resumed run draws the numbers that the unbroken one would have drawn."""
        if self._random_state is not None:
            torch.set_rng_state(self._random_state.cpu())
            self._random_state = None
