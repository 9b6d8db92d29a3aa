"""`torchvarma train`."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import yaml
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torchvarma._progress import is_watched
from torchvarma.lightning._standalone import SeriesDataModule, _Module

_NOISE = (
    "LightningCLI's args parameter",
    "Starting from v1.9.0, `tensorboardX`",
    "Total length of `list` across ranks is zero",
    ".*does not have many workers",
    ".*LeafSpec",
)
"""Lightning's warnings about things that a user of this command cannot, or need not, change."""


class _Parser(LightningArgumentParser):
    def error(self, message: str, *others: Any) -> NoReturn:
        raise ValueError(message)


class _Command(LightningCLI):
    def init_parser(self, **options: Any) -> LightningArgumentParser:
        parser = _Parser(prog="torchvarma train", **options)
        parser.add_argument("-c", "--config", action="config", help="A YAML file of these options.")
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        parser.add_argument(
            "--import_path",
            help="A folder, relative to the config, that holds classes which it names.",
        )
        return parser


def _extend_import_path(arguments: Sequence[str]) -> None:
    """Before the config is parsed, since parsing imports its classes."""
    early = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    early.add_argument("-c", "--config", action="append", type=Path, default=[])
    early.add_argument("--import_path")
    known = early.parse_known_args(arguments)[0]
    if known.import_path:
        sys.path.append(known.import_path)
    for path in known.config:
        config = yaml.safe_load(path.read_bytes())
        if isinstance(config, dict) and config.get("import_path"):
            sys.path.append(str(path.resolve().parent / config["import_path"]))


def train(arguments: Sequence[str]) -> None:
    """Fit, write final.ckpt beside the other checkpoints, and test if there are test rows."""
    for message in _NOISE:
        warnings.filterwarnings("ignore", message)
    _extend_import_path(arguments)
    command = _Command(
        _Module,
        SeriesDataModule,
        subclass_mode_model=True,
        args=list(arguments),
        run=False,
        seed_everything_default=0,
        trainer_defaults={} if is_watched(sys.stdout) else {"enable_progress_bar": False},
        auto_configure_optimizers=False,
        save_config_kwargs={"overwrite": True},
    )
    data = command.datamodule
    resumed = command.config["ckpt_path"]
    if resumed is not None and Path(resumed).is_file():
        resumed = Path(resumed).absolute()  # Lightning takes a name that starts with http for a URL
    command.trainer.fit(command.model, datamodule=data, ckpt_path=resumed, weights_only=True)
    if folder := getattr(command.trainer.checkpoint_callback, "dirpath", None):
        command.trainer.save_checkpoint(f"{folder}/final.ckpt")
    if data.test_dataloader():
        command.trainer.test(command.model, datamodule=data)
