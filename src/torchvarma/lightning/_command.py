"""`torchvarma train`."""

from collections.abc import Sequence
from typing import Any, NoReturn

from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torchvarma.lightning._base import Trainable
from torchvarma.lightning._data import SeriesDataModule


class _Parser(LightningArgumentParser):
    def error(self, message: str, *others: Any) -> NoReturn:
        raise ValueError(message)


class _Command(LightningCLI):
    def init_parser(self, **options: Any) -> LightningArgumentParser:
        parser = _Parser(prog="torchvarma train", **options)
        parser.add_argument("-c", "--config", action="config", help="A YAML file of these options.")
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        return parser


def train(arguments: Sequence[str]) -> LightningCLI:
    """Fit, and then test if there are test rows."""
    command = _Command(
        Trainable,
        SeriesDataModule,
        subclass_mode_model=True,
        args=list(arguments),
        run=False,
        seed_everything_default=0,
        auto_configure_optimizers=False,
        save_config_kwargs={"overwrite": True},
    )
    data = command.datamodule
    command.trainer.fit(
        command.model, datamodule=data, ckpt_path=command.config["ckpt_path"], weights_only=True
    )
    if data.test_dataloader():
        command.trainer.test(command.model, datamodule=data)
    return command
