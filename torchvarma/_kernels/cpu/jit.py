"""Compiles kernels, and keeps them on disk."""

import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

_PACKAGE = Path(__file__).parents[2]

# Full fastmath would assume that there is no NaN, and vectorise sums too short to gain from it.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}

_COMPILER_SETTINGS = (
    "BOUNDSCHECK",
    "OPT",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "DEBUGINFO_DEFAULT",
    "DEBUG_NRT",
    "DISABLE_INTEL_SVML",
)
"""Numba's settings that change the machine code, and that its own cache key leaves out."""


@cache
def _digest(module: str) -> str:
    """Of a kernel's file and what it imports, since Numba's cache sees edits to the first alone."""
    path = _PACKAGE.parent / f"{module.replace('.', '/')}.py"
    source = path.read_bytes()
    if module.startswith("torchvarma._kernels.cpu."):
        for imported in re.findall(rb"^from (torchvarma[\w.]+) import", source, re.MULTILINE):
            if imported != b"torchvarma._kernels.cpu":
                source += _digest(imported.decode()).encode()
    return hashlib.sha256(source).hexdigest()[:8]


@cache
def _announce_compiling() -> None:
    """Once a process. With logging not set up, this is one line on stderr."""
    logging.getLogger("torchvarma").warning(
        "torchvarma is compiling its CPU kernels for their first use, which takes some seconds."
    )


class _FileForEachKey(IndexDataCacheFile):
    """Names each kernel's file after its key, and stores the key in the file.

    Numba numbers the files as they come. Two processes that compile different signatures at once
    can then take the same number, and one's machine code is later run on the other's arrays.
    """

    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:12], 16))
        # If another process writes the index meanwhile, an entry is lost, which is only a miss.
        self._save_index(self._load_index() | {key: name})
        self._save_data(name, (key, data))

    def load(self, key: Any) -> Any:
        stored_key, data = super().load(key) or (None, None)
        return data if stored_key == key else None


class _DiskCache(FunctionCache):
    """A cache in which a damaged file, as from a full disk or a killed process, is a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _FileForEachKey(self._cache_path, self._impl.filename_base, stamp)

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        settings = [repr(getattr(numba.config, name, None)) for name in _COMPILER_SETTINGS]
        return *super()._index_key(signature, codegen), numba.__version__, *settings

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling arbitrary bytes can raise anything
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            _announce_compiling()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # the kernel works, whether or not it could be kept
            super().save_overload(signature, compiled)


class _NoCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce_compiling()


def has_cached_kernels() -> bool:
    try:
        folder = Path(_DiskCache(has_cached_kernels).cache_path)
    except RuntimeError:  # no folder is writable
        return False
    return any(any(each.rglob("*.nbi")) for each in _with_subpackages(folder))


def _with_subpackages(folder: Path) -> list[Path]:
    """The cache of this package, and that of `cascade`, as Numba lays them out in each place."""
    if folder.name == "__pycache__":
        return [folder.parent]
    return [folder, *folder.parent.glob("cascade_*")]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, for calls from Python; cached on disk where a folder is writable."""
    function.__qualname__ += f"_{_digest(function.__module__)}"
    dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        dispatcher._cache = _DiskCache(function)
    except RuntimeError:
        dispatcher._cache = _NoCache()
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile for calls from kernels alone, which is quicker.

    Numba would compile another copy for each constant that is passed, so constants lose that rank.
    """
    dispatcher = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    template_for = dispatcher.get_call_template

    def without_literals(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        return template_for(tuple(map(numba.types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = without_literals
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A few lines that are pasted into each caller."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def borrowing(dispatcher: Any) -> Any:
    """For a kernel or helper that makes no array. Its slices then need no reference counts, which
    cost more than a small model's arithmetic."""
    dispatcher.targetoptions["_nrt"] = False
    return dispatcher
