"""The file that holds a model: written atomically, and read without running code."""

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchvarma._checks import FilePath

FORMAT = "torchvarma.VARMA"
VERSION = 2


def _check_plain(name: str, value: Any) -> None:
    """Anything else would save, and then be refused by `load`."""
    if type(value) is dict:
        for key, each in value.items():
            _check_plain(f"A key of {name}", key)
            _check_plain(f"{name}[{key!r}]", each)
    elif type(value) in (list, tuple):
        for each in value:
            _check_plain(name, each)
    elif type(value) not in (str, int, float, bool, type(None)):
        raise ValueError(f"{name} is a {type(value).__name__}; use text, numbers, lists and dicts.")


def write(path: FilePath, contents: dict[str, Any]) -> None:
    """Either the old file stays whole, or the new one replaces it whole."""
    _check_plain("metadata", contents["metadata"])
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            torch.save({"format": FORMAT, "version": VERSION, **contents}, file)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"Cannot save the model: {error.strerror}", str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def read(path: FilePath) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:  # torch.load skips the checksums
                raise zipfile.BadZipFile
            file.seek(0)
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, damaged, or not a torchvarma model. "
                "Pass a file written by model.save()."
            ) from error
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(
            f"{path} is not a torchvarma model file. Open a state dict with load_state_dict(), "
            "and a Lightning checkpoint with load_from_checkpoint()."
        )
    version = contents.get("version")
    if not isinstance(version, int) or not 1 <= version <= VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads up to {VERSION}. "
            "It is from a newer release: upgrade torchvarma."
        )
    return contents
