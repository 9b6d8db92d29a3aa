"""The Lightning classes' one implementation, as mixins that import neither Lightning package.

A Trainer of `lightning.pytorch` rejects a module of `pytorch_lightning`, and the reverse, and no
class can inherit from both. So each package gets thin classes that add its own base to these.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
else:
    Callback = LightningDataModule = LightningModule = object

__all__ = ["Callback", "LightningDataModule", "LightningModule"]
