"""What the Lightning modules share: optimisers, the distributed loss, and checkpoints."""

import json
import math
import multiprocessing
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvarma._checks import check_choice, check_count
from torchvarma.lightning._shared import LightningModule
from torchvarma.lightning._shared.data import SeriesDataMixin

_CHECKPOINT_VERSION = 3
_HANDOVER = "_metadata_for_parent"


class Batch(NamedTuple):
    y: Tensor
    x: Tensor | None = None
    lengths: Tensor | None = None
    weight: Tensor | None = None

    @classmethod
    def of(cls, batch: Any) -> "Batch":
        """From the data module's dict, a tensor y, or a tuple (y,), (x, y) or (x, y, lengths)."""
        if isinstance(batch, Tensor):
            return cls(batch)
        if isinstance(batch, dict):
            found = cls(**{"y": None} | batch)  # type: ignore[arg-type]  # to predict, x is enough
        elif len(batch) == 3 and batch[2].dim() == 1 and not batch[2].is_floating_point():
            found = cls(batch[1], batch[0], batch[2])
        else:
            found = cls(*reversed(batch))
        return found if found.lengths is None else found._replace(lengths=found.lengths.long())


class Scores(NamedTuple):
    """Each is summed over a sequence, so that the logged means are over cells, however batched."""

    loss: Tensor
    cells: Tensor
    weight: Tensor | None = None
    metrics: dict[str, Tensor] | None = None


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


class Trainable(LightningModule):
    _adam_rate: float
    _hparams_initial: Any
    _random_state: Tensor | None = None
    _device_random_state: Tensor | None = None

    def _scores(self, batch: Any, training: bool) -> Scores:
        raise NotImplementedError

    def _get_metadata(self) -> dict[str, Any]:
        """What the module has learned of its data besides its weights, as plain values."""
        return {}

    def _set_metadata(self, metadata: dict[str, Any]) -> None:
        pass

    def _data(self) -> SeriesDataMixin | None:
        data = getattr(self._trainer, "datamodule", None)
        return data if isinstance(data, SeriesDataMixin) else None

    def _remember(self, options: dict[str, Any]) -> None:
        self.save_hyperparameters(options)
        for key in ("_class_path", "_instantiator"):  # LightningCLI's own record is not needed
            self.hparams.pop(key, None)
            self._hparams_initial.pop(key, None)

    def _step(self, batch: Any, stage: str) -> Tensor:
        training = stage == "train"
        scores = self._scores(batch, training)
        weight = 1 if scores.weight is None else scores.weight.to(scores.loss.dtype)
        total = (scores.loss * weight).sum()
        others = [scores.cells, *(scores.metrics or {}).values()]
        sums = torch.stack([total.detach(), *((x * weight).sum().to(total) for x in others)])
        if self._trainer is not None and self.trainer.world_size > 1:
            # DDP averages gradients but not values, and a line search must agree on both.
            sums = self.trainer.strategy.reduce(sums)
        cells = torch.where(sums[1] > 0, sums[1], 1)
        loss = (total - total.detach() + sums[0]) / cells
        if self._trainer is not None:
            size = 1 if training else max(int(sums[1]), 1)  # reading the count would stall a GPU
            options: dict[str, Any] = {"batch_size": size, "sync_dist": not training}
            self.log(f"{stage}_loss", loss, prog_bar=True, **options)
            for name, value in zip(scores.metrics or (), sums[2:], strict=True):
                self.log(f"{stage}_{name}", value / cells, **options)
        return loss

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """The loss for each observed cell."""
        return self._step(batch, "train")

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Logs `val_loss`, and the module's metrics."""
        return self._step(batch, "val")

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Logs `test_loss`, and the module's metrics."""
        return self._step(batch, "test")

    def _adam(self, rate: float) -> torch.optim.Optimizer:
        return torch.optim.Adam([p for p in self.parameters() if p.requires_grad], rate)

    def configure_optimizers(self) -> Any:
        """Adam, with a cosine decay if `decay_steps` is set; or L-BFGS with a line search."""
        options = self.hparams
        if options.get("optimizer") == "lbfgs":
            return torch.optim.LBFGS(
                [p for p in self.parameters() if p.requires_grad],
                options["lr"] or 1.0,
                tolerance_grad=1e-9,
                tolerance_change=1e-13,
                line_search_fn="strong_wolfe",
            )
        adam = self._adam(options["lr"] or self._adam_rate)
        steps = options["decay_steps"]
        if steps is None:
            return adam
        decay = torch.optim.lr_scheduler.LambdaLR(
            adam, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2
        )
        return {"optimizer": adam, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Adds the format version, the metadata, and the random states that dropout draws from."""
        checkpoint["torchvarma"] = {
            "version": _CHECKPOINT_VERSION,
            "metadata": self._get_metadata(),
            "random_state": torch.get_rng_state(),
        }
        if generator := _generator_of(self.device):
            checkpoint["torchvarma"]["device_random_state"] = {
                self.device.type: generator.get_rng_state(self.device)
            }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Takes the checkpoint's dtypes, where Lightning would round float64 to float32."""
        ours = checkpoint.get("torchvarma", {})
        if ours.get("version", 0) > _CHECKPOINT_VERSION:
            raise ValueError(
                f"The checkpoint has format version {ours['version']}, and this release reads up "
                f"to {_CHECKPOINT_VERSION}. It is from a newer release: upgrade torchvarma."
            )
        self._set_metadata(ours.get("metadata", {}))
        self._take_dtypes(checkpoint["state_dict"])
        if self._trainer is not None and self.trainer.world_size == 1:
            self._random_state = ours.get("random_state")
            kind = self.trainer.strategy.root_device.type
            self._device_random_state = ours.get("device_random_state", {}).get(kind)

    def _take_dtypes(self, stored: dict[str, Any]) -> None:
        """`to(dtype)` would make complex weights real, so they are cast apart."""
        tensors = {name: x for name, x in stored.items() if isinstance(x, Tensor)}
        real = next((x.dtype for x in tensors.values() if x.is_floating_point()), None)
        casts = {torch.float64: self.double, torch.float32: self.float, torch.float16: self.half}
        if real is not None:
            casts.get(real, self.bfloat16)()
        for name, own in self.state_dict(keep_vars=True).items():
            if name in tensors and tensors[name].is_complex():
                own.data = own.data.to(tensors[name].dtype)

    def on_train_start(self) -> None:
        """A resumed run draws the numbers that the unbroken one would have drawn."""
        if self._random_state is not None:
            torch.set_rng_state(self._random_state.cpu())
        if self._device_random_state is not None:
            _generator_of(self.device).set_rng_state(self._device_random_state.cpu(), self.device)
        self._random_state = None
        self._device_random_state = None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """A spawned process hands its parent just a state dict, so the metadata joins that."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        launcher = self._trainer and self.trainer.strategy.launcher
        is_spawned = launcher is not None and multiprocessing.parent_process() is not None
        if is_spawned and self.trainer.state.finished:
            text = json.dumps(self._get_metadata()).encode()
            destination[prefix + _HANDOVER] = torch.tensor(list(text), dtype=torch.uint8)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        if prefix + _HANDOVER in state:
            self._set_metadata(json.loads(bytes(state.pop(prefix + _HANDOVER).tolist())))
        super()._load_from_state_dict(state, prefix, *others)


def _generator_of(device: torch.device) -> Any:
    """torch's module for an accelerator, if that has a random state."""
    module = None if device.type == "cpu" else getattr(torch, device.type, None)
    return module if hasattr(module, "get_rng_state") else None
