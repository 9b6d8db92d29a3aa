"""Replaces a file whole, or leaves it as it was."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    if path.exists() and not path.is_file():  # a pipe or a device, which has no contents to lose
        yield path
        return
    target = path.resolve()
    # A folder of its own lets the draft keep the name, from which writers take the format.
    with tempfile.TemporaryDirectory(prefix=".", suffix=".tmp", dir=target.parent) as folder:
        draft = Path(folder) / path.name
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)


@contextmanager
def replacing(path: str | os.PathLike[str], what: str) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` if the block ends without error.

    Raises:
        OSError: With `path` as its file name, and `what` in its message, if the write fails.
    """
    try:
        with _draft_of(Path(path)) as draft:
            yield draft
    except (OSError, RuntimeError) as error:
        # torch reports a failed write as a RuntimeError, raised while it handles the OSError.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        reason = f"Cannot save {what}: {cause.strerror or cause}"
        raise OSError(cause.errno, reason, str(path)) from None
