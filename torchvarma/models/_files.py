"""The file that holds a model: written atomically, and read without running code."""

import zipfile
from typing import Any

import torch
from torch import nn

from torchvarma._checks import FilePath
from torchvarma._writing import replacing

FORMAT = "torchvarma.VARMA"
VERSION = 3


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


def _structure(model: nn.Module) -> dict[str, object]:
    """All that gives a state dict its meaning: its tensors' forms, and the maps that read them."""
    structure: dict[str, object] = {
        name: (value.shape, value.dtype) for name, value in model.state_dict().items()
    }
    for name, link in model.named_modules(remove_duplicate=False):
        if "." in name.partition("parametrizations.")[2]:
            structure[name] = (type(link), link.extra_repr())
    return structure


def _check_restorable(model: nn.Module, rebuilt: nn.Module) -> None:
    """Refuse a model that differs from `rebuilt`, the one that `load` would fill from its file."""
    actual = _structure(model)
    expected = _structure(rebuilt)
    changed = [name for name in actual | expected if actual.get(name) != expected.get(name)]
    if changed:
        raise ValueError(
            f"The model cannot be saved, because {changed[0]} was added, removed or changed after "
            "the model was built, and the file records the constructor's arguments alone. Keep its "
            "state_dict(), to load into a model that you change in the same way, or use "
            "torch.save(model, path)."
        )


def save(model: Any, kind: type[nn.Module], path: FilePath) -> None:
    """Either the old file stays whole, or the new one replaces it whole.

    `kind` is the public class that `load` will build from the model's config.
    """
    config = model._config()
    _check_restorable(model, kind(**config, dtype=model.cov.dtype, device="meta"))
    if not isinstance(model.metadata, dict):
        raise ValueError(f"metadata must be a dict, got {model.metadata!r}.")
    _check_plain("metadata", model.metadata)
    contents = {
        "kind": kind.__name__,
        "config": config,
        "state": {key: value.detach().cpu().clone() for key, value in model.state_dict().items()},
        "metadata": model.metadata,
    }
    with replacing(path, "the model") as draft, draft.open("wb") as file:
        torch.save({"format": FORMAT, "version": VERSION, **contents}, file)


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
